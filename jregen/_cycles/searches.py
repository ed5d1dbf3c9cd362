"""Which searches along the rates serve a run, and at which params. Each is made when a run is
first reviewed, and is kept with the chain.

A `mover` holds the params, since the values of `over` share their cycles. None means the cycles'
own.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._chains.mover import Move, Mover, contents
from .._chains.pilot import first_moves, step_pilot
from .._chains.rates import RateChain
from .._chains.rewards import Target
from .._chains.step import cast_like
from .._chains.structures import Structure
from .._errors import StepLimitError
from .._jax.loops import select
from .._jax.tracing import trace
from .._statistics.regions import Regions
from .._types import PyTree, State
from . import traps
from .cycles import Accrual, Cycles
from .finite import FiniteCycles
from .rare_stays import StayFinder
from .scout import Scout
from .second_mode import second_mode
from .steps import StepCycles, StepFeature

RegionsAt = Callable[[Mover | None], Regions | None]

_MOST_WORK = 2000  # events times coordinates or entries, which sets the cost of seeking regions


def region_search(
    cycles: Cycles, accrual: Accrual, until: Target | None = None
) -> RegionsAt | None:
    """For the regions that a run may miss, where they are known or can be sought at little cost."""
    if accrual.regions is not None:
        return lambda mover: accrual.regions
    if isinstance(cycles, FiniteCycles):
        solved = cache(lambda: cycles.rich_moves(accrual, until))
        return lambda mover: solved()
    if not (isinstance(cycles, StepCycles) and cycles.searches):
        return None
    chain, feature = cycles.chain, accrual.feature
    assert isinstance(chain, RateChain)
    if chain.events.are_random or np.all(accrual.constant) or not isinstance(feature, StepFeature):
        return None
    size = max(Structure.of(chain.first).size, math.prod(feature.shape))
    return None if chain.events.count * size > _MOST_WORK else _RegionSearch(cycles, feature)


class _RegionSearch:
    def __init__(self, cycles: StepCycles, feature: StepFeature) -> None:
        self._cycles, self._feature = cycles, feature

    def __call__(self, mover: Mover | None) -> Regions | None:
        own = mover or self._cycles.mover
        search = lambda: self._scout.regions(_usual_states(self._cycles, own), own.params)
        return own.kept((Scout, *self._key), search) if own.is_searched else None

    @cached_property
    def _key(self) -> tuple[bytes, ...]:
        return key_of(self._cycles, self._feature.observer)

    @cached_property
    def _scout(self) -> Scout:
        assert isinstance(chain := self._cycles.chain, RateChain)
        no_control = lambda *given: jnp.zeros(math.prod(self._feature.shape))
        return Scout(self._cycles, partial(rates_in, chain, self._feature, no_control))


def found_unseen(
    cycles: Cycles, mover: Mover | None, steps: float, longest: float, carriers: float
) -> str | None:
    """A warning of a second mode that the run has missed, or of long stays that no pilot sought."""
    if not (isinstance(cycles, StepCycles) and cycles.searches):
        return None
    chain, own = cycles.chain, mover or cycles.mover
    assert isinstance(chain, RateChain)
    if cycles.discount or not own.is_searched:  # a discount cuts any stay short
        return None
    if cycles.goal is not None or cycles.looks_around:
        find = lambda: StayFinder(chain, own.params, cycles.goal)
        around = lambda: find().around(_usual_states(cycles, own), own.params)
        stays = own.kept((StayFinder, *key_of(cycles)), around).missed_by(steps)
        if stays or cycles.goal is not None:
            return stays
    search = lambda: second_mode(chain, own.params, _usual_states(cycles, own))
    mode = own.kept((second_mode, type(cycles), contents(cycles.origin)), search)
    return traps.in_second_mode(mode, longest * (not cycles.are_batches), carriers)


def _usual_states(cycles: StepCycles, mover: Mover) -> State:
    if cycles.looks_around:
        return _around(mover, jax.tree.map(np.asarray, cycles.origin))
    if cycles.goal is None and not cycles.discount:
        return (cycles.sample if mover is cycles.mover else mover.sample).state

    def restarting(word: Array, state: State) -> tuple[State, Array]:
        following, duration = mover(word, state, mover.params)
        restarts = cycles.restarts(Move(state, following, duration, word, mover.params))
        assert restarts is not None
        return select(restarts, cycles.origin, following), duration

    def sampled() -> State:
        first = jax.tree.map(np.asarray, cycles.origin)
        states = first_moves(trace(restarting, np.uint64(0), first), first).state
        return jax.tree.map(lambda leaf: leaf[::127], states)  # from all lanes and steps

    return mover.kept((first_moves, *key_of(cycles)), sampled)


def _around(mover: Mover, start: State) -> State:
    """By a pilot from `start`, since the initial state may lie in another closed class."""

    def sampled() -> State:
        try:
            return step_pilot(mover.as_pytree(), start).sample.state
        except StepLimitError:
            return first_moves(mover.as_pytree(), start).state

    return mover.kept((_around, contents(start)), sampled)


def key_of(
    cycles: StepCycles, observer: Callable[[Move], Array | None] = lambda move: None
) -> tuple[bytes, ...]:
    """Equal where the start, the target, the discount and what is observed are."""

    def observed(state: State, following: State, duration: Array, word: Array) -> PyTree:
        move = Move(state, following, duration, word, cycles.mover.params)
        return observer(move), cycles.goal and cycles.goal(following, move.params)

    example = cycles.origin, cycles.origin, np.float64(1), np.uint64(0)
    return trace(observed, *example).fingerprint(), *contents((cycles.origin, cycles.discount))


def rates_in(
    chain: RateChain,
    feature: StepFeature,
    drift: Callable[[State, PyTree], Array],
    state: State,
    params: PyTree,
) -> Array:
    """The reward's expected rates, above the control's."""
    frequencies = chain.frequencies(state, params)[:, None]
    after = cast_like(chain.events.successors(state, params), state)

    def earned(following: State, event: Array) -> Array:
        move = Move(state, following, 1 / frequencies.sum(), jnp.uint64(0), params, event)
        return feature.observer(move).ravel()

    by_event = frequencies * jax.vmap(earned)(after, jnp.arange(chain.events.count))
    return jnp.stack([jnp.where(frequencies > 0, by_event, 0).sum(axis=0), drift(state, params)])
