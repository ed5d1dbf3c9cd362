"""A chain's parameters as arrays."""

import jax
import jax.numpy as jnp
import numpy as np

from .._types import PyTree


def as_parameters(params: PyTree) -> PyTree:
    """A pytree of parameters with float64 leaves."""
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, float)), params)
