"""Segments up to the first hit of a target. Feature "a" is the hit, "b" the reward before it."""

import jax.numpy as jnp

from .pair_tally import PairTally
from .segment_tally import SegmentTally
from .tally import Table


class HittingTally(SegmentTally):
    @property
    def can_leap(self) -> bool:
        return False

    def _extend(self, running: Table, piece: Table) -> Table:
        return {
            name: jnp.where(running["a"] > 0, total, total + piece[name])
            for name, total in running.items()
        }


class HittingPairTally(HittingTally, PairTally):
    pass


class WeightedHittingTally(HittingTally):
    """Feature "b" sums log likelihood ratios, and a cycle reports its weight in their place."""

    def _close(self, totals: Table) -> Table:
        return {"a": totals["a"], "b": jnp.where(totals["a"] > 0, jnp.exp(totals["b"]), 0)}
