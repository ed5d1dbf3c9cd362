"""Plain totals of features over all steps, whatever the cycles."""

from collections import OrderedDict
from collections.abc import Mapping

import equinox as eqx
import jax

from .._jax.loops import masked, tight_scan
from .._types import PyTree
from .probes import Probe
from .tally import Block, Carry, Entries, Tally


class RunningTally(Tally):
    features: Mapping[str, Probe] = eqx.field(converter=OrderedDict)  # JAX sorts a plain dict

    @property
    def kinds(self) -> int:
        return 1

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: probe.shape for name, probe in self.features.items()}

    def entries(self, pending: PyTree, block: Block) -> tuple[PyTree, Entries]:
        values = {name: probe(block.steps) for name, probe in self.features.items()}
        return pending, Entries(None, block.active, masked(block.active, values))

    def add(self, carry: Carry, block: Block, given: object = None) -> Carry:
        step = lambda sums, row: (jax.tree.map(lambda x, y: x + y[:, None], sums, row), None)
        return Carry(None, tight_scan(step, carry.sums, self.entries(None, block)[1].values)[0])
