"""Fit the control variates of a chain of events on a pilot run, whose data reaches no estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chains.events import pick
from .._chains.rates import RateChain
from .._chains.rewards import Reward
from .._chains.step import Move, cast_like
from .._chains.structures import flatten
from .._errors import Misstep
from .._jax import streams
from .._jax.tracing import Traced, trace
from .._statistics.regression import (
    BLOCK,
    BLOCKS,
    LANES,
    SEED,
    Fit,
    PilotSums,
    check_size,
    fit,
    shrunk,
)
from .._types import PyTree, State
from .bases import Basis, OwnBasis, Quadratic
from .cycles import Accrual
from .step_functions import step_reward
from .steps import StepCycles, StepFeature

_PROBED_BLOCKS = 16


@jax.jit
def _block(move: Traced, summed: Traced, state: State, number: Array) -> tuple[State, PyTree]:
    def step(state: State, words: Array) -> tuple[State, tuple[State, State, Array, Array]]:
        following, duration = jax.vmap(move)(words, state)
        return following, (state, following, duration, words)

    words = streams.bits(
        jnp.asarray(streams.lane_seeds(SEED, 0, LANES)), jnp.full(LANES, number), BLOCK
    )
    state, moves = lax.scan(step, state, words)
    return state, jax.vmap(summed, 1)(*moves)


def run_blocks(
    cycles: StepCycles,
    move: Callable[[Array, State], PyTree],
    summed: Callable[[Move], PyTree],
    blocks: int,
) -> PyTree:
    """`summed` of each lane's moves in each block, from the return state. It gives time first."""
    first, params = cycles.origin, cycles.mover.params
    rows = lambda count: jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), first)
    examples = rows(BLOCK), rows(BLOCK), np.ones(BLOCK), np.zeros(BLOCK, np.uint64)
    of_block = trace(lambda x, y, time, word: summed(Move(x, y, time, word, params)), *examples)
    state, found = rows(LANES), []
    for number in range(blocks):
        state, sums = _block(move, of_block, state, np.int64(number))
        found.append(sums)
    sums = jax.tree.map(lambda *parts: np.stack(parts), *found)
    for lane in np.flatnonzero(np.isnan(sums[0][-1]).reshape(LANES, -1).any(axis=1))[:1]:
        raise Misstep(jax.tree.map(lambda leaf, lane=lane: np.asarray(leaf)[lane], state))
    return sums


def each_move(function: Callable[[Move], Array], moves: Move) -> Array:
    axes = Move(0, 0, 0, 0, None, None)  # type: ignore[arg-type]
    return jax.vmap(function, (axes,))(moves).reshape(BLOCK, -1)


class Controls(NamedTuple):
    accrual: Accrual
    gain: float  # the least among the entries, by the pilot


def default_basis(cycles: StepCycles) -> Quadratic:
    assert isinstance(chain := cycles.chain, RateChain)
    make = lambda: Quadratic(chain, np.asarray(flatten(cycles.sample.state, 1)))
    return cycles.mover.kept(Quadratic, make)


def controlled_steps(cycles: StepCycles, accrual: Accrual, given: Reward | None) -> Controls:
    chain, mover, feature = cycles.chain, cycles.mover, accrual.feature
    assert isinstance(feature, StepFeature) and isinstance(chain, RateChain)
    if chain.events.are_random:
        raise ValueError("This model's synchronised choices are too many for ControlVariates.")
    example = cycles.origin, cycles.origin, np.float64(1), np.uint64(0)
    moved = lambda x, y, time, word: Move(x, y, time, word, mover.params)
    version = lambda observer: trace(lambda *x: observer(moved(*x)), *example).fingerprint()
    key = [version(feature.observer), trace(lambda: cycles.origin).fingerprint()]
    make: Callable[[], Basis] = lambda: default_basis(cycles)
    if given is not None:
        function, _, structure, *_ = step_reward(chain, given, lumps=False, wide=True)
        check_size(structure.size if structure else 1)
        key.append(version(lambda move: function(move.state, move.params)))
        make = lambda: OwnBasis(chain, function)
    mover.is_fitted = True
    basis, found = mover.kept(tuple(key), lambda: _fit_steps(cycles, feature, make()))
    drift = basis.drift(found.weights)

    def earned(move: Move) -> Array:
        control = drift(move.state, move.params).reshape(feature.shape)
        return feature.observer(move) + control * move.duration

    steadier = accrual._replace(feature=replace(feature, observer=earned, held=None))
    return Controls(steadier, float(found.gain.min()))


def _fit_steps(cycles: StepCycles, feature: StepFeature, basis: Basis) -> tuple[Basis, Fit]:
    def summed(moves: Move) -> PilotSums:
        time, reward = moves.duration.sum()[None], each_move(feature.observer, moves).sum(axis=0)
        return PilotSums(time, reward, basis.summed(moves.state, moves.duration, moves.params))  # type: ignore[arg-type]

    sums = run_blocks(cycles, cycles.mover.as_pytree(), summed, BLOCKS + BLOCKS // 4)
    if not all(np.isfinite(column).all() for column in sums):
        raise ValueError("The reward or the basis is not finite in a state that the chain visits.")
    found = fit(PilotSums(*(column[-BLOCKS:] for column in sums)))
    return basis, shrunk(found, lambda: _is_exact_afar(cycles, feature, basis.drift(found.weights)))


def _is_exact_afar(
    cycles: StepCycles, feature: StepFeature, drift: Callable[[State, PyTree], Array]
) -> np.ndarray:
    """Whether the controlled reward is constant on a walk that takes all possible events equally
    often, and so goes where the chain seldom does."""
    chain, params = cycles.chain, cycles.mover.params
    assert isinstance(chain, RateChain)

    def wander(word: Array, state: State) -> tuple[State, Array]:
        event, possible = pick((chain.events.rates(state, params) > 0) * 1.0, word)
        event = jnp.where(possible > 0, event, chain.events.count)
        return cast_like(chain.events.following(state, event, word, params), state), jnp.ones(())

    def extremes(moves: Move) -> tuple[Array, Array, Array, Array]:
        plain = each_move(feature.observer, moves)
        left = plain + each_move(lambda move: drift(move.state, params), moves)
        return moves.duration.sum(), jnp.abs(plain).max(axis=0), left.min(axis=0), left.max(axis=0)

    walk = trace(wander, np.uint64(0), cycles.origin)
    _, size, low, high = run_blocks(cycles, walk, extremes, _PROBED_BLOCKS)
    return high.max(axis=(0, 1)) - low.min(axis=(0, 1)) <= 1e-6 * size.max(axis=(0, 1))
