"""Look for a second mode of a chain of events: push lanes away, and see whether they come back.

Each lane is pushed by its own random factors on the rates. That says nothing of a mode's weight.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chains.pilot import Absence
from .._chains.rates import RateChain
from .._chains.step import cast_like
from .._chains.structures import flatten
from .._jax import streams
from .._jax.tracing import Traced, trace
from .._types import PyTree, State

_SEED = streams.branch("second mode")
_LANES, _BLOCK = 64, 256
_PUSH = 8  # steps for each unit of the widest coordinate's usual range
_MOST_PUSHED = 16  # blocks
_JUDGED_AFTER = 512, 1024, 2048, 4096  # blocks; a wide mode takes long to show its bounds
_WINDOWS = 16


class SecondMode(NamedTuple):
    state: State
    absence: Absence


@jax.jit
def _block(move: Traced, states: State, factors: Array, number: Array) -> tuple[State, Array]:
    seeds = jnp.asarray(streams.lane_seeds(_SEED, 0, _LANES))
    words = streams.bits(seeds, jnp.full(_LANES, number), _BLOCK)
    step = lambda lanes, row: (jax.vmap(move)(row, lanes[0], factors), None)
    return lax.scan(step, (states, jnp.ones(_LANES, bool)), words)[0]


def second_mode(
    chain: RateChain,
    params: PyTree,
    usual: State,
    far: State = None,
    restart: Callable[[State], State] = lambda state: state,
) -> SecondMode | None:
    """`usual` holds a pilot's states, along a first axis. Lanes that begin in `far` ones need no
    push. `restart` replaces the state that a move reaches."""
    events, points = chain.events, np.asarray(flatten(usual, 1))
    low, high = points[::2].min(axis=0), points[::2].max(axis=0)
    gap_of = lambda places: np.abs(places - places.clip(low, high)).sum(axis=1)
    usual_gap = gap_of(points[1::2]).max()  # among many coordinates, some are always outside

    def move(word: Array, state: State, factors: Array) -> tuple[State, Array]:
        following, _, is_sound = events.jump(state, params, word, factors)
        return restart(cast_like(following, state)), is_sound

    factors = np.random.default_rng(_SEED).lognormal(size=(_LANES, events.count))
    traced = trace(move, np.uint64(0), chain.first, factors[0])
    pushed = int(np.clip(np.ceil(_PUSH * (high - low).max() / _BLOCK), 2, _MOST_PUSHED))
    states, pushed = (usual, pushed) if far is None else (far, 0)
    states = jax.tree.map(lambda leaf: leaf[np.arange(_LANES) % len(leaf)], states)
    away, gaps = np.ones(_LANES, bool), []
    for number in range(pushed + _JUDGED_AFTER[-1]):
        own = factors if number < pushed else np.ones_like(factors)
        states, is_sound = jax.tree.map(np.asarray, _block(traced, states, own, np.int64(number)))
        if number < pushed:
            continue
        gaps.append(gap_of(np.asarray(flatten(states, 1))))
        away &= is_sound & (gaps[-1] > usual_gap)
        if not away.any():
            break
        if len(gaps) in _JUDGED_AFTER:
            held = np.flatnonzero(away)[_stays_away(np.array(gaps[len(gaps) // 2 :])[:, away])]
            if held.size:
                state = jax.tree.map(operator.itemgetter(held[0]), states)
                return SecondMode(state, Absence(held.size, _LANES, len(gaps) * _BLOCK))
    return None


def _stays_away(gaps: np.ndarray) -> np.ndarray:
    """By lane, whether its distance holds steady or keeps growing. A queue in heavy traffic also
    takes long to come back, but wanders: it varies far more in all than within a window."""
    windows = gaps.clip(0, 1e100).reshape(_WINDOWS, -1, gaps.shape[1])
    means, spreads = windows.mean(axis=1), windows.std(axis=1)
    is_held = means.var(axis=0) <= (spreads**2).mean(axis=0) / 2
    return is_held | (np.diff(means, axis=0) > spreads[:-1]).all(axis=0)
