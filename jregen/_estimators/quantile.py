"""A steady-state quantile from a histogram of time.

The error bar is that of the distribution function at the quantile, which is a ratio of cycle
means, carried through the inverse of the distribution function.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._segments.tally import Table
from .estimator import Estimator
from .rule import ratio

_Z = 1.96


class HistogramQuantile(Estimator):
    level: Any = 0.5

    def value(self, table: Table, cycles: Array) -> Array:
        return _invert(table, self.level)[0]

    def linearised(self, table: Table, cycles: Array) -> Array:
        time = table["a"]
        below = lax.stop_gradient(_share_below(time, self.level))
        return (below * time).sum() / time.sum()

    def stderr(self, table: Table, cycles: Array, spread: Any) -> Array:
        margin = _Z * super().stderr(table, cycles, spread)[0]
        middle, is_atom = _invert(table, self.level)
        above = _invert(table, self.level + margin)[0] - middle
        below = middle - _invert(table, self.level - margin)[0]
        return jnp.where(is_atom, jnp.maximum(above, below), (above + below) / 2) / _Z


def _share_below(time: Array, level: Any) -> Array:
    """The part of each bin that lies below the quantile."""
    return jnp.clip(ratio(level * time.sum() - (jnp.cumsum(time) - time), time), 0, 1)


def _invert(table: Table, level: Any) -> tuple[Array, Array]:
    """The quantile, taking its bin's values as uniform with their own mean and variance."""
    time = table["a"]
    through = jnp.cumsum(time)
    wanted = jnp.clip(level, 1e-300, 1) * through[-1]
    index = jnp.argmax((through >= wanted) & (time > 0))
    mean, square = table["b"][index] / time[index], table["bb"][index] / time[index]
    is_atom = square - mean**2 <= 1e-10 * square
    width = jnp.sqrt(12 * jnp.where(is_atom, 0, square - mean**2))
    return mean + width * (0.5 - (through[index] - wanted) / time[index]), is_atom
