"""What an estimate keeps of its run, so that `resume` can go on from it.

Users pickle these with their estimates, so their names and fields must stay.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._errors import InputWarning, warn
from .._jax.tracing import CALLS_BACK
from .._results.estimate import Estimate
from .._tallies.clock import Clock
from .._tallies.columns import Table
from .._types import PyTree

_KEPT_BYTES = 2**21  # of tables; past this, groups are merged
_LEAST_GROUPS = 128  # as many as the checks need


class Pooled(NamedTuple):
    """A pool's contents. Lane i has gone to group i, modulo their number."""

    fingerprint: str
    groups: list[dict[str, np.ndarray]]  # each tally's table, by group
    cycles: np.ndarray  # by group
    steps: int = 0  # in those cycles
    longest: int = 0
    lanes: int = 0  # the random streams that have been used
    ends: PyTree = None  # for batch means: what the lanes go on from

    def with_lanes(self, clock: Clock, tables: list[Table]) -> "Pooled":
        added, counted = jax.tree.map(self._grouped, (tables, clock.cycles))
        return self._replace(
            groups=jax.tree.map(np.add, self.groups, added) if self.groups else added,
            cycles=self.cycles + counted,
            steps=self.steps + int(clock.steps_in_cycles.sum()),
            longest=max(self.longest, int(clock.longest.max())),
            lanes=self.lanes + clock.cycles.size,
        )

    def _grouped(self, by_lane: np.ndarray) -> np.ndarray:
        groups = self.cycles.size
        total = np.zeros((groups, *by_lane.shape[1:]))
        for low in range(-(self.lanes % groups), len(by_lane), groups):
            part, first = by_lane[max(low, 0) : low + groups], max(-low, 0)
            total[first : first + len(part)] += part
        return total

    def merged(self, count: int) -> "Pooled":
        """Into that many groups, which must divide their number."""
        merge = lambda x: x.reshape(-1, count, *x.shape[1:]).sum(axis=0)
        return self._replace(groups=jax.tree.map(merge, self.groups), cycles=merge(self.cycles))

    def compact(self) -> "Pooled":
        count = self.cycles.size
        each = sum(leaf.nbytes for leaf in jax.tree.leaves(self.groups)) // count
        while count * each > _KEPT_BYTES and count >= 2 * _LEAST_GROUPS and not count % 2:
            count //= 2
        return self if count == self.cycles.size else self.merged(count)


class Saved(NamedTuple):
    seed: int  # that the run was planned with
    pools: tuple[Pooled, ...]
    borrows: bool = False  # whether values of `over` took each other's return states


class Earlier:
    """The pools that a run may go on from, and how that run was planned."""

    def __init__(
        self, estimates: Mapping[Hashable, object] | None, seed: int, borrows: bool = False
    ) -> None:
        self.is_given, self.seed, self.borrows = estimates is not None, seed, borrows
        self._pools: dict[str, Pooled] = {}
        self._taken: set[str] = set()
        for estimate in (estimates or {}).values():
            saved = estimate._saved if isinstance(estimate, Estimate) else None
            if not isinstance(saved, Saved):
                raise ValueError(
                    "resume takes what estimate returned. The results of replicate, analyze and "
                    "apply hold no run, nor do those of a release without resume."
                )
            self.seed, self.borrows = saved.seed, saved.borrows
            for pool in saved.pools:
                if pool.lanes >= self._pools.get(pool.fingerprint, pool).lanes:
                    self._pools[pool.fingerprint] = pool

    def take(self, fingerprint: str) -> Pooled | None:
        self._taken.add(fingerprint)
        return self._pools.get(fingerprint)

    def check_all_taken(self) -> None:
        if not self._taken.issuperset(self._pools):
            raise ValueError(
                "resume holds a run of another model or measure. Pass the same chain, params, "
                "measure or dict of measures, start and over, under the same versions of jregen "
                "and JAX."
            )
        if any(CALLS_BACK in fingerprint for fingerprint in self._pools):
            warn("resume cannot see into a callback, and takes it to be unchanged.", InputWarning)
