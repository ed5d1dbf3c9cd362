"""The law φ by which a chain leaves an artificial atom, and that atom's mass."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from .._types import PyTree
from .step import cast_like
from .structures import Structure, flatten

_MOST_CORRELATED = 100  # dimensions; beyond them φ has independent coordinates
_SURE = 5  # standard errors


class Reentry(eqx.Module):
    """A normal law on the flattened position."""

    mean: np.ndarray
    root: np.ndarray  # of the covariance: a matrix, or its diagonal
    inverse: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray) -> "Reentry":
        if not (scale := points.std(axis=0)).all():
            raise ValueError(
                "The kernel never moved some coordinate of the position. Lower its step size, and "
                "begin where logdensity is finite."
            )
        if (points % 1 == 0).all(axis=0).any():
            raise ValueError(
                "A coordinate of the position is a whole number, and from_mcmc needs a density. "
                "Use from_step(step, position): estimate then finds cycles or takes batch means."
            )
        if scale.size > _MOST_CORRELATED:
            return cls(points.mean(axis=0), scale, 1 / scale)
        correlation = np.atleast_2d(np.corrcoef(points, rowvar=False)) + 1e-10 * np.eye(scale.size)
        root = scale[:, None] * np.linalg.cholesky(correlation)
        return cls(points.mean(axis=0), root, np.linalg.inv(root))

    def point(self, normal: Array) -> Array:
        return self.mean + (self.root @ normal if self.root.ndim > 1 else self.root * normal)

    def log_density(self, point: Array) -> Array:
        """Up to a constant, which the atom's mass takes in."""
        away = point - self.mean
        normal = self.inverse @ away if self.root.ndim > 1 else self.inverse * away
        return -(normal**2).sum() / 2


class Weigher(NamedTuple):
    logdensity: Callable[[PyTree], ArrayLike]
    reentry: Reentry
    like: PyTree

    def proposal(self, key: Array) -> PyTree:
        point = self.reentry.point(jax.random.normal(key, self.reentry.mean.shape, float))
        return cast_like(Structure.of(self.like).restore(point), self.like)

    def log_weight(self, position: PyTree) -> Array:
        """Of π over φ. NaN, as outside the support, counts as no weight."""
        weight = self.logdensity(position) - self.reentry.log_density(
            jnp.asarray(flatten(position))
        )
        return jnp.where(jnp.isnan(weight), -jnp.inf, weight)


def tuned(of_target: np.ndarray, of_reentry: np.ndarray) -> tuple[float, float]:
    """The log mass that makes cycles shortest, from the log weights of draws from π and from φ,
    and their mean steps."""
    masses = np.quantile(of_target, np.linspace(0.002, 0.998, 100), method="lower")[:, None]
    entering = np.exp(np.minimum(masses - of_target, 0)).mean(axis=1)
    leaving = np.exp(np.minimum(of_reentry - masses, 0)).mean(axis=1)
    steps = 1 / entering + 1 / np.maximum(leaving, 1e-300)
    return float(masses[np.argmin(steps), 0]), float(steps.min())


def disagree(of_target: np.ndarray, of_reentry: np.ndarray) -> bool:
    """If the kernel keeps π, the flows into and out of the atom give one normalising constant at
    any mass. Both arrays have a column for each independent lane."""
    masses = np.quantile(of_target, [0.25, 0.75], method="lower")[:, None, None]
    flows = np.exp(np.minimum([masses - of_target, of_reentry - masses], 0)).mean(axis=2)
    means, signs = flows.mean(axis=-1, keepdims=True), np.array([[-1, 1], [1, -1]])[..., None]
    if means.min() < 0.02:  # too few draws carry it
        return False
    gap = abs((signs * np.log(means)).sum() + masses[0, 0, 0] - masses[1, 0, 0])
    error = (signs * flows / means).sum(axis=(0, 1)).std() / np.sqrt(flows.shape[-1])
    return bool(gap > max(_SURE * error, 0.02))
