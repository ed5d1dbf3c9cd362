"""JAX loops and lookups in the forms that compile well."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array


def tight_scan(step: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan`, which a CPU runs as one kernel instead of several kernels a step.

    XLA gives this mark to very small loops itself. `step` may not scatter, sort or call a library.
    """

    @jax.jit
    def loop(carry: Any, inputs: Any) -> Any:
        # XLA aborts on a marked call that ignores an argument, so touch them all.
        touched = [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(inputs)]
        return lax.scan(step, carry, inputs), touched

    def marked(carry: Any, inputs: Any) -> Any:
        return set_xla_metadata(loop(carry, inputs), xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(carry, inputs, cpu=marked, default=loop)[0]


def take(table: Any, index: Array) -> Array:
    """`table[index]` for indices known to be in range."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_by_lane(table: Array, rows: Array, values: Array) -> Array:
    """Add `values[t, lane]` to `table[lane, rows[t, lane]]`, in the order of t."""
    lanes, size = table.shape[:2]
    wide = jnp.int32 if lanes * size < 2**31 else jnp.int64
    index = (rows.astype(wide) + size * jnp.arange(lanes, dtype=wide)).ravel()
    flat = table.reshape(lanes * size, *table.shape[2:])
    flat = flat.at[index].add(
        values.reshape(index.size, *table.shape[2:]),
        mode="promise_in_bounds",
        wrap_negative_indices=False,
    )
    return flat.reshape(table.shape)


def widen(array: Array, ndim: int) -> Array:
    """Append axes of length one, so that `array` broadcasts from the left."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def select(mask: Array, chosen: Any, other: Any) -> Any:
    """`where` over pytrees whose leading axes are those of `mask`."""
    return jax.tree.map(lambda a, b: jnp.where(widen(mask, a.ndim), a, b), chosen, other)


def masked(mask: Array, values: Any) -> Any:
    return jax.tree.map(lambda value: jnp.where(widen(mask, value.ndim), value, 0), values)
