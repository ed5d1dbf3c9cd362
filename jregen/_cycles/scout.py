"""Follow a chain of events with weighted walkers, into regions that a run may never see."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._chains.rates import RateChain
from .._chains.step import cast_like
from .._chains.structures import flatten
from .._jax import streams
from .._jax.arrays import AnyArray
from .._jax.loops import select
from .._jax.tracing import Traced, trace
from .._statistics.regions import LEVELS, Flows, LevelSets, Regions, residual_units
from .._types import PyTree, State
from .rare_stays import at_each_state
from .second_mode import second_mode
from .step_functions import same
from .steps import StepCycles
from .walkers import WALKERS, Fork, two_events, walk

_RICH = 1000  # usual spreads of the reward
_FINE_LEVELS = 32  # of the reward, in half spreads, where few features are followed
_LONGEST_STAY = 1e6  # jumps, in any level but that of a slow switch
_DEEPEST_STAY = 1e12  # where lanes are seen to be held
_RUNS = 1e5, 1e7, 1e9  # steps, of the runs for which the two are compared
_SEED = streams.branch("scout")


class _Setting(NamedTuple):
    """The params, and what is usual under them."""

    params: PyTree
    centre: AnyArray  # by coordinate
    width: AnyArray
    usual: AnyArray  # by entry of the controlled reward
    unit: AnyArray
    is_followed: AnyArray  # by feature: whether its rare levels are given walkers


class Scout:
    """It serves any params of the types of the cycles' own, and is traced once for them all.

    `rates_of` gives the reward's rates in a state, above the control's.
    """

    def __init__(self, cycles: StepCycles, rates_of: Callable[[State, PyTree], Array]) -> None:
        assert isinstance(cycles.chain, RateChain)
        self._chain, self._origin, self._goal = cycles.chain, cycles.origin, cycles.goal
        self._discount = cycles.discount
        self._rates = trace(rates_of, cycles.origin, cycles.mover.params)
        self._traced: tuple[Traced, Traced] | None = None

    def regions(self, usual: State, params: PyTree) -> Regions:
        """`usual` holds typical states, along a first axis."""
        flows, far = self._flows(usual, params)
        if not flows.time.size:  # the first move always hits the target
            return Regions(np.zeros(0), flows.reward, flows.control)
        level_sets = LevelSets(flows, as_shares=self._goal is not None)
        found = self._weighed(level_sets, usual, far, params)
        if (feature := _leading_to_riches(flows, level_sets)) is None:
            return found
        # Spread over many coordinates, walkers find such a region, but mostly underrate it.
        followed = [feature, flows.levels.shape[1] - 1]
        closer = LevelSets(self._flows(usual, params, followed)[0], found.are_shares)
        return found.with_closer_look(closer.regions(_LONGEST_STAY, followed))

    def _weighed(self, level_sets: LevelSets, usual: State, far: State, params: PyTree) -> Regions:
        found = level_sets.regions(_LONGEST_STAY)
        if self._discount:
            return found
        # Levels can make a well of what is none, so lanes must show that they are held in it.
        deep = level_sets.regions(_DEEPEST_STAY)
        if not any((deep.missed(steps) > 2 * found.missed(steps)).any() for steps in _RUNS):
            return found
        restart = partial(self._restarted, params=params)
        return deep if second_mode(self._chain, params, usual, far, restart) else found

    def _restarted(self, state: State, params: PyTree) -> State:
        goal = self._goal
        return state if goal is None else select(goal(state, params), self._origin, state)

    def _flows(
        self, usual: State, params: PyTree, followed: list[int] | None = None
    ) -> tuple[Flows, State]:
        """And some of the last walkers. By default all features are followed."""
        states = jax.tree.map(lambda x: x[np.arange(WALKERS) % len(x)], usual)
        points = np.asarray(flatten(states, 1), float)
        rates = np.asarray(at_each_state(self._rates, states, params))
        spread = points.mean(axis=0).round(), np.maximum(points.std(axis=0) / 2, 1)
        features = np.arange(points.shape[1] + 2)
        is_followed = np.isin(features, features if followed is None else followed)
        setting = _Setting(params, *spread, *residual_units(rates[:, 0], rates[:, 1]), is_followed)
        self._traced = self._traced or (
            trace(self._fork, np.uint64(0), self._origin, setting),
            trace(self._described, self._origin, setting),
        )
        (last, _), walked = walk(
            *self._traced, states, streams.lane_seeds(_SEED, 0, WALKERS), setting
        )
        flat = jax.tree.map(lambda x: np.reshape(np.asarray(x), (-1, *x.shape[2:])), walked)
        weight, chances, after, steps, (before, holding, rates) = flat
        with np.errstate(all="ignore"):
            time = weight * steps * holding
        kept = np.flatnonzero((time > 0) & (time < np.inf) & np.isfinite(rates).all(axis=(1, 2)))
        flows = Flows(
            before[kept],
            time[kept] / time[kept].sum(),
            rates[kept, 0],
            rates[kept, 1],
            source=np.repeat(np.arange(kept.size), 2),
            after=after[kept].reshape(-1, after.shape[-1]),
            frequency=(weight[kept, None] * chances[kept]).ravel() / (weight[kept] @ steps[kept]),
        )
        return flows, jax.tree.map(lambda leaf: np.asarray(leaf)[::4], last)

    def _fork(self, word: Array, state: State, setting: _Setting) -> Fork:
        events, params = self._chain.events, setting.params
        after = cast_like(events.successors(state, params), state)
        after = jax.vmap(self._restarted, (0, None))(after, params)
        rates = events.rates(state, params)
        # A faulty state is for a run to report, if it gets there.
        is_sound = events.are_sound(state, params, rates) & (rates.sum() < np.inf)
        if self._discount:
            after = jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), after, self._origin)
            unit = 1 if self._chain.continuous else rates.sum() / (1 - self._discount)
            rates = jnp.append(rates, self._discount * unit)
        leaving = jnp.where(is_sound & ~same(state, after), rates, 0)
        moves = leaving.sum() > 0
        taken, chances = two_events(jnp.where(moves, leaving / leaving.sum(), 0), word)
        children = jax.tree.map(lambda leaf: leaf[taken], after)
        levels = jax.vmap(self._levels, (0, None))(children, setting)
        return Fork(children, chances, levels, jnp.where(moves, rates.sum() / leaving.sum(), 0))

    def _described(self, state: State, setting: _Setting) -> tuple[Array, Array, Array]:
        holding = 1 / self._chain.frequencies(state, setting.params).sum()
        return self._levels(state, setting), holding, self._rates.verbatim(state, setting.params)

    def _levels(self, state: State, setting: _Setting) -> Array:
        """One for each coordinate, one for how many are off centre, as where all spares are down,
        and one for the controlled reward."""
        offsets = (jnp.asarray(flatten(state)) - setting.centre) / setting.width
        reward = self._rates.verbatim(state, setting.params).sum(axis=0)
        size = jnp.nan_to_num(jnp.abs((reward - setting.usual) / setting.unit).max())
        fine = jnp.where(setting.is_followed.all(), 0, jnp.minimum(2 * size, _FINE_LEVELS))
        joint = jnp.array([(jnp.abs(offsets) >= 1).sum(), jnp.log2(1 + size) + fine])
        levels = jnp.append(offsets + LEVELS // 2, joint)
        return jnp.clip(levels, 0, LEVELS - 1).astype(jnp.float32)


def _leading_to_riches(flows: Flows, level_sets: LevelSets) -> int | None:
    """If some states earn far more than is usual, the feature whose rare levels hold most of it."""
    features = range(flows.levels.shape[1] - 1)  # without the reward's own
    if len(features) <= 2:  # one coordinate has the walkers to itself
        return None
    usual, unit = residual_units(flows.reward[:WALKERS], 0 * flows.control[:WALKERS])
    is_rich = np.abs(flows.reward - usual).max(axis=0) > _RICH * unit
    if not is_rich.any():
        return None
    held = np.array([level_sets.regions(_LONGEST_STAY, [x]).missed(_RUNS[0]) for x in features])
    return int((held / (held.max(axis=0) + 1e-300))[:, is_rich].sum(axis=1).argmax())


def scouted(cycles: StepCycles, rates_of: Callable[[State, PyTree], Array]) -> Regions:
    return Scout(cycles, rates_of).regions(cycles.sample.state, cycles.mover.params)
