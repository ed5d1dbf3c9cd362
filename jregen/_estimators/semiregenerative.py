"""The plug-in estimator on the chain embedded at the marked states.

The method is that of Calvin, Glynn and Nakayama (2006). State 0 is the return state.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .rule import Moments, Rule


class SemiRegenerativeRule(Rule):
    origin: Any  # of each kind of segment
    end: Any
    size: int = eqx.field(static=True)

    def total(self, moments: Moments) -> Array:
        counts = jnp.zeros((self.size, self.size)).at[self.origin, self.end].add(moments.n)
        visits = counts.sum(axis=1)
        system = jnp.diag(jnp.where(visits > 0, visits, 1)) - counts.at[:, 0].set(0)
        sums = jnp.stack([moments.u, moments.v], axis=1)
        # What the rest of a cycle earns, on average, from each marked state.
        to_go = _solve(system, jnp.zeros((self.size, 2)).at[self.origin].add(sums))
        later = to_go.at[0].set(0)[self.end]
        return (moments.uv + moments.u * later[:, 1] + moments.v * later[:, 0]).sum()


def _solve(system: Array, sums: Array) -> Array:
    """Gauss-Jordan elimination, which needs no pivoting on this diagonally dominant matrix.

    `jnp.linalg.solve` can deadlock a CPU's thread pool when batched solves run side by side.
    """
    index = jnp.arange(len(system))

    def eliminate(pivot: Array, matrix: Array) -> Array:
        row = jnp.where(index == pivot, 1, matrix[pivot]) / matrix[pivot, pivot]
        rest = jnp.where(index == pivot, 0, matrix) - jnp.outer(matrix[:, pivot], row)
        return jnp.where(index[:, None] == pivot, row, rest)

    inverse = lax.fori_loop(0, len(system), eliminate, lax.stop_gradient(system))
    solve, transposed = (lambda _, b: inverse @ b), (lambda _, b: inverse.T @ b)
    return lax.custom_linear_solve(lambda x: system @ x, sums, solve, transposed)
