"""The average over all arrangements of the segments, for sequences that form a tree.

Calvin and Nakayama (1999), Theorem 2, summed over the children of each node. The work is
n log n in the number of sequences.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._chains.loops import take
from .._segments.tally import Table
from .rule import Moments, Rule, ratio


class PermutedRule(Rule):
    """Nodes are in depth-first order from the return state, which is its own parent."""

    loop: Any  # the kind of segment from each node to itself
    down: Any  # from its parent
    up: Any  # to its parent
    ancestors: Any  # 1, 2, 4, ... generations up
    subtree_end: Any

    @classmethod
    def on(cls, parent: Int[np.ndarray, " nodes"], kinds: Any = None) -> "PermutedRule":
        """`kinds` gives the loop, down and up kinds of each node, if not those of `Tree`."""
        nodes = np.arange(parent.size, dtype=np.int32)
        ancestors = [parent.astype(np.int32)]
        while 2 ** len(ancestors) < parent.size:
            ancestors.append(ancestors[-1][ancestors[-1]])
        end = nodes + 1
        for node in nodes[:0:-1]:
            end[parent[node]] = max(end[parent[node]], end[node])
        loop, down, up = (3 * nodes + offset for offset in range(3)) if kinds is None else kinds
        return cls(loop, down, up, np.array(ancestors), end)

    def faults(self, table: Table) -> Any:
        return table["n"][-1]

    def total(self, moments: Moments) -> Array:
        def sides(sums: Array) -> tuple[Array, Array, Array]:
            loop, down, up = (take(sums, kind) for kind in (self.loop, self.down, self.up))
            before = jnp.concatenate([jnp.zeros(1), jnp.cumsum(loop + down + up)])
            return down, up, take(before, self.subtree_end) - before[1:] + loop

        h = take(moments.n, self.down)
        u_down, u_up, u_beyond = sides(moments.u)
        v_down, v_up, v_beyond = sides(moments.v)
        across = (
            u_down * v_up + v_down * u_up + (u_down + u_up) * v_beyond + (v_down + v_up) * u_beyond
        )
        branch = (
            take(moments.uv, self.down)
            + take(moments.uv, self.up)
            + ratio(across, h)
            + 2 * u_beyond * v_beyond / (h + 1)
        )
        # The product of (h - 1) / (h + 1) from each node up to the root, by pointer jumping.
        weight = jnp.where(h > 0, (h - 1) / (h + 1), 1)
        for ancestor in self.ancestors:
            weight = weight * take(weight, ancestor)
        branches = jnp.where(h > 0, take(weight, self.ancestors[0]) * branch, 0)
        return (branches + weight * take(moments.uv, self.loop)).sum()
