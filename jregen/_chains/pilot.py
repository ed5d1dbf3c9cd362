"""A short run that finds where a step model spends its time. Its data reaches no estimate.

The seed is fixed, so a chain's default return state is the same for every key.
"""

import functools
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64

from .._errors import Misstep, StepLimitError
from .._jax import streams
from .._jax.tracing import Traced
from .._types import PyTree, State
from .structures import flatten

Step: TypeAlias = Callable[[Array, State], tuple[State, Array]]  # a pytree, of bits and a state

SEED = streams.branch("pilot")
LANES = 64  # enough independent lanes for their spread to serve as a standard error
_BLOCK = 256  # steps a call; with one length, windows of every size share a compilation
_MOST_BLOCKS = 1024  # an unstable model never settles, so it must be refused at some point
_KEPT_BYTES = 2**27  # bounds a window's memory where the state is large
_MOST_KEPT_BLOCKS = 64  # a million states in all, which `_count` has to sort
_ENOUGH_ARRIVALS = 25  # a count this large is known to about a fifth, and is no coincidence
_MOST_FREQUENT = 64  # states kept; only the most visited are of use as regenerations
_SAMPLED_MOVES = 2**14  # kept with the chain, so a small part of a window
_DRIFT_ERRORS = 5  # standard errors; high, since every coordinate of every window is tested
_COUNTER_TICKS = 10  # fewer moves one way may be those of a slow but recurrent coordinate
_AWAY_CYCLES = 200  # a lane that stays away for this many mean cycles is suspect
_LEAST_AWAY_BLOCKS = 32  # where cycles are short, a long but ordinary excursion is no alarm
_RETURN_BLOCKS = 8  # all lanes come home within these only if cycles last under some 400 steps
_FROM_ALL = np.arange(_BLOCK * LANES)[::-31]  # rows of a block, from all lanes and steps


def drifts(earlier: np.ndarray, later: np.ndarray, least: np.ndarray | float = 0.0) -> bool:
    """Whether the lanes' averages, of shape (lanes, coordinates), moved the same way."""
    change = later - earlier
    margin = _DRIFT_ERRORS * change.std(0) / np.sqrt(len(change))
    return bool((np.abs(change.mean(0)) > np.maximum(margin, least)).any())


class Absence(NamedTuple):
    """`lanes` of a pilot's `total` did not come to its most visited state in `steps` steps."""

    lanes: int
    total: int
    steps: int


class Sample(NamedTuple):
    """Some moves of a step model, as pytrees with a leading axis."""

    state: State
    following: State
    duration: Float64[np.ndarray, " moves"]


class StepPilot(NamedTuple):
    sample: Sample
    frequent: State  # a pytree of the states that recur, the most visited first
    share: Float64[np.ndarray, " frequent"]
    leaving: float = 1.0  # the share of the visits to the first that do not merely stay put
    absence: Absence | None = None

    def state(self, rank: int) -> State:
        return jax.tree.map(lambda leaf: leaf[rank], self.frequent)


@jax.jit
def _block(
    move: Step, state: State, seeds: Array, block: Array
) -> tuple[State, tuple[State, Array]]:
    def step(state: State, words: Array) -> tuple[State, tuple[State, Array]]:
        following, duration = jax.vmap(move)(words, state)
        return following, (state, duration)

    return lax.scan(step, state, streams.bits(seeds, block, _BLOCK))


class _Window(NamedTuple):
    """A stretch of all lanes' paths. The leading axes are (steps, lanes)."""

    states: State
    durations: Float64[np.ndarray, "steps lanes"]
    coordinates: Float64[np.ndarray, "steps lanes coordinates"]

    def rows(self, index: np.ndarray | np.intp) -> State:
        return jax.tree.map(
            lambda leaf: leaf.reshape(self.durations.size, *leaf.shape[2:])[index], self.states
        )

    def moves(self, index: np.ndarray) -> Sample:
        return Sample(self.rows(index), self.rows(index + LANES), self.durations.ravel()[index])


class _Lanes:
    def __init__(self, move: Step, initial: State) -> None:
        self._move, self._seeds = move, streams.lane_seeds(SEED, 0, LANES)
        self._state = jax.tree.map(lambda x: np.broadcast_to(x, (LANES, *x.shape)), initial)
        coordinates = sum(leaf.size for leaf in jax.tree.leaves(initial))
        block_bytes = 8 * coordinates * LANES * _BLOCK
        self.most_kept = int(np.clip(_KEPT_BYTES // block_bytes, 1, _MOST_KEPT_BLOCKS))
        self.blocks = 0

    def run(self, blocks: int) -> _Window:
        """Take that many blocks, and keep as many of the last as memory allows."""
        kept: deque[tuple[State, Array]] = deque(maxlen=self.most_kept)
        for _ in range(blocks):
            number = np.full(LANES, self.blocks)
            self._state, seen = _block(self._move, self._state, self._seeds, number)
            kept.append(seen)
            self.blocks += 1
        states, durations = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
        leaves = [leaf.reshape(*durations.shape, -1) for leaf in jax.tree.leaves(states)]
        coordinates = np.concatenate(leaves, axis=2, dtype=float) + 0.0  # -0.0 is the state 0.0
        window, is_bad = (
            _Window(states, durations, coordinates),
            ~((durations >= 0) & (durations < np.inf)),
        )
        if is_bad.any() or np.isnan(coordinates).any():
            raise Misstep(window.rows(np.argmax(is_bad)))
        return window


def first_moves(move: Step, initial: State) -> Sample:
    """The start of a pilot run, which asks nothing of the model."""
    window = _Lanes(move, initial).run(2)
    return window.moves(np.arange(window.durations.size - LANES))


def step_pilot(move: Step, initial: State) -> StepPilot:
    """Run ever longer windows until the drift has stopped and some state recurs."""
    lanes, earlier = _Lanes(move, initial), None
    while True:
        window = lanes.run(max(lanes.blocks, 4))
        is_last = lanes.blocks >= _MOST_BLOCKS
        later = np.clip(window.coordinates, -1e100, 1e100).mean(axis=0)  # squares stay finite
        ticks = _one_way_moves(window)
        # A clock that wraps round is alike in all lanes, but moves its mean only by a little.
        least = (
            0.02
            * np.clip(window.coordinates[:, 0], -1e100, 1e100).std(axis=0)
            * (later.std(axis=0) < 1e-12)
        )
        is_counting = ticks.max() >= (_COUNTER_TICKS if is_last else 1)
        is_settled = earlier is not None and not drifts(earlier, later, least) and not is_counting
        if is_settled:
            pilot, home = _count(window)
            if pilot.share.size:
                return pilot._replace(absence=_absence(lanes, window, home, pilot.share[0]))
            if window.durations.size >= lanes.most_kept * LANES * _BLOCK:
                return pilot
        if is_last:
            raise StepLimitError(_unsettled(initial, ticks, lanes.blocks * _BLOCK))
        earlier = later


def _one_way_moves(window: _Window) -> np.ndarray:
    """For each coordinate that never turned back, the number of its moves."""
    before, after = window.coordinates[:-1], window.coordinates[1:]
    # NumPy counts one coordinate at a time many times faster than it sums over several axes.
    count = lambda moves: np.array([np.count_nonzero(x) for x in np.moveaxis(moves, 2, 0)])
    rises, falls = count(after > before), count(after < before)
    return (rises + falls) * (np.minimum(rises, falls) == 0)


def _unsettled(initial: State, ticks: np.ndarray, steps: int) -> str:
    message = (
        f"The state was still drifting at the pilot run's cap of {steps:,} steps a lane, so no "
        "return state was found. The model may be unstable (a queue with load above 1), or its "
        "state may hold a clock or a counter. If it is only slow, pass start."
    )
    if ticks.max() < _COUNTER_TICKS:
        return message
    names = [
        "state" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(initial)
        for index in np.ndindex(leaf.shape)
    ]
    return (
        f"{message} {names[np.argmax(ticks)]} only ever moves one way: take it out of the state, "
        "and count its events with a TransitionReward."
    )


def _count(window: _Window) -> tuple[StepPilot, np.ndarray]:
    """The states that recur, and the coordinates of the most visited one."""
    rows = window.coordinates.reshape(window.durations.size, -1)
    digest = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        digest = streams.mix(digest + column.view(np.uint64))
    # Staying put is no return: a rejected Metropolis proposal repeats a state that never recurs.
    arrives = np.append(np.ones(LANES, bool), digest[LANES:] != digest[:-LANES])
    distinct, arrivals = np.unique(digest[arrives], return_counts=True)
    recurs = arrivals >= _ENOUGH_ARRIVALS
    recurring = np.isin(digest, distinct[recurs])
    _, first, visits = np.unique(digest[recurring], return_index=True, return_counts=True)
    top = np.argsort(-visits, kind="stable")[:_MOST_FREQUENT]
    frequent = np.flatnonzero(recurring)[first[top]]
    sampled = np.random.default_rng(SEED).integers(len(rows) - LANES, size=_SAMPLED_MOVES)
    leaving = float(arrivals[recurs][top[0]] / visits[top[0]]) if top.size else 1.0
    pilot = StepPilot(
        window.moves(sampled), window.rows(frequent), visits[top] / len(rows), leaving
    )
    return pilot, rows[frequent[:1]]


def _misses(coordinates: np.ndarray, home: np.ndarray) -> np.ndarray:
    """By lane, whether it is never at `home`."""
    return ~functools.reduce(np.logical_and, np.moveaxis(coordinates == home, 2, 0)).any(axis=0)


def returning(move: Step, initial: State, home: State) -> State | None:
    """Some states of the lanes, if each is soon at `home` again. Far cheaper than a pilot."""
    lanes, away = _Lanes(move, initial), np.ones(LANES, bool)
    point = np.asarray(flatten(home))
    while lanes.blocks < _RETURN_BLOCKS:
        skipped, window = 0 if lanes.blocks else _BLOCK // 2, lanes.run(1)
        away &= _misses(window.coordinates[skipped:], point)
        if not away.any():
            return window.rows(_FROM_ALL)
    return None


@jax.jit
def returning_at_once(
    step: Traced, values: PyTree, initial: State, home: State
) -> tuple[Array, State]:
    """By params along a first axis: whether `returning` succeeds in one block, and its result."""
    lanes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (LANES, *leaf.shape)), initial)
    seeds, first = streams.lane_seeds(SEED, 0, LANES), np.zeros(LANES, int)

    def screened(params: PyTree) -> tuple[Array, State]:
        move = jax.tree_util.Partial(lambda word, state: step.verbatim(word, state, params))
        states, durations = _block(move, lanes, seeds, first)[1]
        points = flatten(states, 2)
        is_back = (points[_BLOCK // 2 :] == flatten(home)).all(axis=2).any(axis=0).all()
        is_sound = ((durations >= 0) & (durations < np.inf)).all() & ~jnp.isnan(points).any()
        sampled = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[_FROM_ALL], states)
        return is_back & is_sound, sampled

    return jax.vmap(screened)(values)


def _absence(lanes: _Lanes, window: _Window, home: np.ndarray, share: float) -> Absence | None:
    """Follow the lanes that have not been `home`, until all have or that becomes suspect."""
    away, blocks = _misses(window.coordinates, home), len(window.durations) // _BLOCK
    enough = np.clip(_AWAY_CYCLES / share / _BLOCK, _LEAST_AWAY_BLOCKS, _MOST_BLOCKS)
    while away.any() and blocks < enough:
        away &= _misses(lanes.run(1).coordinates, home)
        blocks += 1
    return Absence(int(away.sum()), LANES, blocks * _BLOCK) if away.any() else None
