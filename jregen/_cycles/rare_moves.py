"""Moves that a run may never make, though they leave states that it knows well.

One may earn a great reward. Or its chance may be small but its slope not, and then it adds as much
to a gradient as a common move does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float64

from .._chains.jumps import JumpChain
from .._chains.structures import flatten
from .._statistics.regions import Regions
from .._types import PyTree, State

_ENOUGH = 10  # moves that carry a score's variance, in effect
_WELL_KNOWN = 100  # visits to a state
_ROUNDING = 1e-9  # of a score, against the slope of the exit rate that was taken from it
_NEVER = 1e-18  # uses a step
_SPREAD = 1000  # the greatest reward over the least, below which none can hide


class ScoreMoments(NamedTuple):
    """The second and fourth, by state, each in a unit that suits its parameter."""

    visits: Float64[np.ndarray, " states"]  # a step
    second: Float64[np.ndarray, "states parameters"]
    fourth: Float64[np.ndarray, "states parameters"]
    begins: np.ndarray  # by parameter, whether a move has the chance 0 but not the slope

    @classmethod
    def of(
        cls,
        visits: np.ndarray,
        chance: np.ndarray,
        score: np.ndarray,
        exit: np.ndarray,
        by_state: Callable[[np.ndarray], np.ndarray],
    ) -> "ScoreMoments":
        """From moves. `by_state` sums over those that leave each state."""
        score = np.where(np.abs(score) > _ROUNDING * np.abs(exit), score, 0)
        size = np.abs(score).reshape(-1, score.shape[-1]).max(axis=0)
        squares = (score / np.where(size > 0, size, 1)) ** 2
        second, fourth = (by_state(chance[..., None] * x) for x in (squares, squares**2))
        return cls(visits / visits.sum(), second, fourth, np.zeros(size.size, bool))

    def are_missed(self, steps: float) -> np.ndarray:
        """By parameter, whether too few moves of such a run carry its score."""
        visits = self.visits * steps * (self.visits * steps >= _WELL_KNOWN)
        return (visits @ self.second) ** 2 < _ENOUGH * (visits @ self.fourth)


def _unlike(size: int) -> np.ndarray:
    """Weights of which no whole multiples cancel, as those of `blend` can."""
    return np.sqrt(np.arange(size) + np.pi)


def distinct(states: State, most: int) -> tuple[State, np.ndarray]:
    """`most` of these states and their counts. If there are fewer, the rest have the count 0."""
    points = np.asarray(flatten(states, 1))
    digests = points @ _unlike(points.shape[1])
    _, rows, counts = np.unique(digests, return_index=True, return_counts=True)
    if rows.size > most:
        rows, counts = np.linspace(0, len(points) - 1, most).astype(int), np.ones(most, int)
    rows, counts = np.resize(rows, most), np.pad(counts, (0, most - counts.size))
    return jax.tree.map(lambda leaf: leaf[rows], states), counts


def slopes_at_zero(chain: JumpChain, states: State, params: PyTree) -> Array:
    """By parameter, a number that is 0 unless it would begin a move from one of these states."""

    def of_impossible(params: PyTree) -> Array:
        weights = chain.weights_in(states, params)
        return jnp.where(weights == 0, weights * _unlike(weights.shape[-1]), 0).sum()

    slopes = jax.grad(of_impossible)(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params))
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(slopes)])


def are_uneven(earned: np.ndarray, time: np.ndarray) -> bool:
    """Whether some edges earn at a far greater rate than others, in any entry."""
    rates = np.abs(earned) / time[:, None]
    least = rates.min(axis=0, where=rates > 0, initial=np.inf)
    return bool((rates.max(axis=0, initial=0) > _SPREAD * least).any())


def richest(
    frequency: np.ndarray,
    added: np.ndarray,
    are_shares: bool,
    entries: Callable[[np.ndarray], float] | None = None,
) -> Regions:
    """The edge that earns most, the two that do, and so on. `added` is by edge and entry.

    `entries` gives how often a stretch of some edges begins. Without it, each use counts as one.
    """
    sizes = np.abs(added)
    order = np.argsort(-(sizes / (frequency @ sizes + 1e-300)).max(axis=1))
    sums, uses = (
        np.cumsum(frequency[order, None] * added[order], axis=0),
        np.cumsum(frequency[order]),
    )
    if entries is not None:
        # The largest set at each order of magnitude stands for the others.
        octaves = np.floor(np.log2(np.maximum(uses, _NEVER)))
        ends = np.flatnonzero((np.diff(octaves, append=np.inf) > 0) & (uses < 0.5))
        sums, uses = sums[ends], np.array([entries(order[: end + 1]) for end in ends])
    return Regions(uses, sums, np.zeros_like(sums), are_shares)
