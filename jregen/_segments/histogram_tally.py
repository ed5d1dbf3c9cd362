"""The time that a value spends in each of a fixed number of bins."""

from typing import Any

import equinox as eqx

from .._chains.loops import masked
from .probes import Probe
from .tally import Block, Entries, Tally


class HistogramTally(Tally):
    """Keeps time ("a") and the first two moments of the value ("b", "bb"), which reveal atoms."""

    bin: Probe
    value: Probe
    duration: Probe
    bins: int = eqx.field(static=True)

    @property
    def kinds(self) -> int:
        return self.bins

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {"a": (), "b": (), "bb": ()}

    def entries(self, pending: Any, block: Block) -> tuple[Any, Entries]:
        time, value = self.duration(block.steps), self.value(block.steps)
        values = {"a": time, "b": time * value, "bb": time * value**2}
        return pending, Entries(self.bin(block.steps), block.active, masked(block.active, values))
