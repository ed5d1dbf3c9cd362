"""When every state is a regeneration, a segment is one edge, and counting edges is enough."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._chains.loops import masked, widen
from .segment_tally import multiply
from .tally import Block, Carry, Entries, Table, Tally


class EdgeTally(Tally):
    """Counts of edges, with sums ("h") and squares ("hh") of unit holding times if `sampled`."""

    edges: int = eqx.field(static=True)
    sampled: bool = eqx.field(static=True)

    @property
    def kinds(self) -> int:
        return self.edges + 1  # an empty last row stands in for edges that do not exist

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(["h", "hh", "n"] if self.sampled else ["n"], ())

    @property
    def can_leap(self) -> bool:
        return not self.sampled

    def entries(self, pending: Any, block: Block) -> tuple[Any, Entries]:
        values = masked(block.active, self._values(block))
        return pending, Entries(block.steps.edge, block.active, values)

    def add(self, carry: Carry, block: Block, given: Any = None) -> Carry:
        # Idle steps go to the last row, which saves masking each column.
        kind = jnp.where(block.active, block.steps.edge, self.edges)
        return Carry(None, self._add(carry.sums, Entries(kind, block.active, self._values(block))))

    def table(self, carry: Carry) -> Table:
        return {name: sums.at[-1].set(0) for name, sums in carry.sums.items()}

    def _values(self, block: Block) -> Table:
        held = {"h": block.steps.holding, "hh": block.steps.holding**2} if self.sampled else {}
        return {"n": jnp.ones(block.active.shape), **held}

    def summarise(self, block: Block) -> Array:
        return block.steps.edge

    def absorb(self, table: Table, summary: Array, path_counts: Array) -> Table:
        counts = table["n"]
        for edges in summary:
            counts = counts.at[edges].add(path_counts, mode="promise_in_bounds")
        return {"n": counts}


class EdgeFeatures(eqx.Module):
    """Turns edge counts into the table that a `SegmentTally` would have kept.

    On each edge a feature is `lump`, plus `mean` times the unit holding time if that is sampled.
    """

    lump: Table
    mean: Table
    products: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, counts: Table) -> Table:
        def terms(name: str) -> list[tuple[Array, str]]:
            held = [(self.mean[name], "h")] if name in self.mean else []
            return [(self.lump[name], ""), *held]

        table = {"n": counts["n"]}
        for name in self.lump:
            table[name] = sum(x * widen(counts[h or "n"], x.ndim) for x, h in terms(name))
        for first, second in map(tuple, self.products):
            table[first + second] = sum(
                multiply([x, y, counts[g + h or "n"]])
                for x, g in terms(first)
                for y, h in terms(second)
            )
        return table
