"""Whether the future depends on which state of a regeneration set a lane begins in.

All lanes begin alike, so a false regeneration biases a run of many short ones. It may do so before
their cycles show any correlation.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64

from .._chains.mover import Move, Mover, contents
from .._jax import streams
from .._jax.tracing import Traced, trace
from .._types import PyTree, State
from .cycles import Cycles, Feature
from .searches import key_of
from .steps import StepCycles, StepFeature

HeadStarts = Float64[np.ndarray, "horizons pairs 2"]  # in reward and in time
HeadStartsAt = Callable[[Mover | None], HeadStarts | None]

_PAIRS = 2048
_HORIZONS = np.array([4, 16, 64, 255])  # steps; twins may part by chance before a gain is whole
_FIRST_VISITS = 64  # to the set, which stand for those of lanes that begin outside it
_SEED = streams.branch("head starts")


def head_starts(cycles: Cycles, feature: Feature) -> HeadStartsAt | None:
    """What a lane gains on a twin, which has its random numbers but begins in a typical marked
    state. At true regenerations the mean of that is 0."""
    if not (isinstance(cycles, StepCycles) and isinstance(feature, StepFeature)):
        return None
    is_split = cycles.chain.regeneration_chance is not None
    if not cycles.on_sets or cycles.are_batches or is_split or feature.shape:
        return None

    def step(word: Array, state: State, params: PyTree) -> tuple[State, Array]:
        following, duration = cycles.mover(word, state, params)
        earned = feature.observer(Move(state, following, duration, word, params))
        return following, jnp.array([earned, duration])

    twins = cache(lambda: _twins(cycles))
    traced = cache(lambda: trace(step, np.uint64(0), cycles.origin, cycles.mover.params))

    def at(mover: Mover | None) -> HeadStarts | None:
        own = mover or cycles.mover
        if not own.is_searched or (starts := twins()) is None:
            return None
        seeds = np.tile(streams.lane_seeds(_SEED, 0, _PAIRS), 2)
        run = lambda: np.asarray(_sums(traced(), starts, seeds, own.params))
        sums = own.kept((head_starts, *key_of(cycles, feature.observer), *contents(starts)), run)
        return sums[:, :_PAIRS] - sums[:, _PAIRS:]

    return at


def _twins(cycles: StepCycles) -> State | None:
    """The first marked states of a pilot's lanes, and then later ones. None if all are alike."""
    marked = cycles.marked_states
    if all((leaf == leaf[:1]).all() for leaf in jax.tree.leaves(marked)):
        return None
    count = len(jax.tree.leaves(marked)[0])
    later = np.linspace(count // 2, count - 1, _PAIRS).astype(int)
    rows = np.append(np.arange(_PAIRS) % min(count, _FIRST_VISITS), later)
    return jax.tree.map(lambda leaf: leaf[rows], marked)


@jax.jit
def _sums(step: Traced, states: State, seeds: Array, params: PyTree) -> Array:
    """Without the first move, whose reward and time may well depend on the marked state."""
    move = lambda states, words: jax.vmap(step, (0, 0, None))(words, states, params)
    words = streams.bits(seeds, jnp.zeros(seeds.shape, int), 1 + int(_HORIZONS[-1]))
    earned = lax.scan(move, states, words)[1]
    return jnp.stack([earned[1 : 1 + steps].sum(axis=0) for steps in _HORIZONS])
