"""Whether the future depends on which state of a regeneration set a lane begins in.

A false regeneration biases a mean over many short lanes, which all begin alike, and a gradient or a
variance at any length. It may do so while the cycles show hardly any correlation.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64

from .._chains.mover import Move, Mover, contents
from .._chains.structures import flatten
from .._jax import streams
from .._jax.tracing import Traced, trace
from .._types import PyTree, State
from .cycles import Cycles, Feature, blend
from .searches import key_of
from .steps import StepCycles, StepFeature

ROUNDING = 1e-4  # a step may work in 32 bits
_PAIRS = 4096
_HORIZONS = np.array([1, 4, 16, 64, 255])  # steps; twins may part before a gain is whole
_MOST_COORDINATES = 32
_SEED = streams.branch("head starts")


class HeadStarts(NamedTuple):
    """What a lane gains on a twin, which has its random numbers but begins in a later state of the
    same set. At true regenerations the mean of that is 0, whatever the two states."""

    gains: Float64[np.ndarray, "horizons pairs 2"]  # in reward and in time
    in_squares: Float64[np.ndarray, "sums pairs"]  # of the reward and the score, at each horizon
    order: Float64[np.ndarray, "pairs coordinates"]  # the signs of their states' differences


class Pairing(NamedTuple):
    all_levels: bool  # or only the set at which cycles begin
    with_extremes: bool  # or only typical states, whose mean gain is a run's bias


HeadStartsAt = Callable[[Mover | None, Pairing], HeadStarts | None]


def head_starts(
    cycles: Cycles, feature: Feature, score: Feature | None = None
) -> HeadStartsAt | None:
    if not (isinstance(cycles, StepCycles) and isinstance(feature, StepFeature)):
        return None
    is_split = cycles.chain.regeneration_chance is not None
    if not cycles.on_sets or cycles.are_batches or is_split or feature.shape:
        return None

    def observed(move: Move) -> Array:
        earned = feature.observer(move)
        scores = score.observer(move) if isinstance(score, StepFeature) else jnp.zeros(1)
        return jnp.array([earned, move.duration, earned**2, scores**2 @ blend(scores.size)])

    def step(word: Array, state: State, params: PyTree) -> tuple[State, Array]:
        following, duration = cycles.mover(word, state, params)
        return following, observed(Move(state, following, duration, word, params))

    twins = cache(partial(_twins, cycles))
    traced = cache(lambda: trace(step, np.uint64(0), cycles.origin, cycles.mover.params))
    key = cache(lambda: key_of(cycles, observed))

    def at(mover: Mover | None, pairing: Pairing) -> HeadStarts | None:
        own = mover or cycles.mover
        if not own.is_searched or (starts := twins(pairing)) is None:
            return None

        def run() -> HeadStarts:
            seeds = np.tile(streams.lane_seeds(_SEED, 0, _PAIRS), 2)
            first, later = np.split(np.asarray(_sums(traced(), starts, seeds, own.params)), 2, 1)
            order = np.sign(np.subtract(*np.split(np.asarray(flatten(starts, 1), float), 2)))
            squares = np.where(np.isclose(first, later, ROUNDING, 0), 0, first - later)[..., 2:]
            gains = (first - later)[..., :2], np.moveaxis(squares, -1, 0).reshape(-1, _PAIRS)
            return HeadStarts(*gains, order[:, order.any(axis=0)][:, :_MOST_COORDINATES])

        return own.kept((head_starts, *key(), *contents(starts)), run)

    return at


def _twins(cycles: StepCycles, pairing: Pairing) -> State | None:
    """The first states of all pairs, and then the later ones. None if each pair is alike."""
    first, marked = cycles.marked_states(pairing.all_levels)
    if all(jax.tree.leaves(jax.tree.map(np.array_equal, first, marked))):
        return None
    count = len(jax.tree.leaves(marked)[0])
    rows = np.linspace(count // 2, count - 1, _PAIRS).astype(int)
    if pairing.with_extremes:  # a rare regime would get too few pairs to be sure of
        offsets = np.asarray(flatten(marked, 1), float) - np.asarray(flatten(first, 1), float)
        offsets = offsets[:, offsets.any(axis=0)][:, :_MOST_COORDINATES]
        rows[::4] = np.resize([offsets.argmin(axis=0), offsets.argmax(axis=0)], rows[::4].size)
    return jax.tree.map(lambda x, y: np.concatenate([x[rows], y[rows]]), first, marked)


@jax.jit
def _sums(step: Traced, states: State, seeds: Array, params: PyTree) -> Array:
    """Without the first move, whose reward and time may well depend on the marked state."""
    move = lambda states, words: jax.vmap(step, (0, 0, None))(words, states, params)
    words = streams.bits(seeds, jnp.zeros(seeds.shape, int), 1 + int(_HORIZONS[-1]))
    earned = lax.scan(move, states, words)[1]
    return jnp.stack([earned[1 : 1 + steps].sum(axis=0) for steps in _HORIZONS])
