"""Plan a call's measures at each value of `over`. Values that can share a plan do."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from .._chains.chain import Chain
from .._chains.finite import FiniteChain
from .._chains.matrices import rebuilt
from .._chains.mover import SCREENED_AT_ONCE, Mover, contents, screen_together
from .._chains.rates import is_searchable
from .._chains.step import StepChain
from .._chains.structures import flatten
from .._chains.variants import Variants
from .._cycles.rare_stays import StayFinder
from .._cycles.sources import FiniteSource, StepSource
from .._errors import StepLimitError
from .._measures.measure import Measure
from .._types import PyTree, State
from .batch_searches import MOST_SEARCHED, limit_searches
from .paths import Experiment, return_state
from .sharers import MANY_VALUES

_MOST_COORDINATES = 16


class Plan(NamedTuple):
    experiment: Experiment
    mover: Mover | None  # it holds the params of its lanes, unless the experiment does


def plan_each(
    chain: Chain,
    variants: Variants,
    measures: Mapping[Hashable, Measure],
    start: State,
    seeds: tuple[int, int],
    borrows: bool,
) -> list[Plan | StepLimitError]:
    """`seeds` are those of the plans and of the lanes. An unstable value gets its error.

    With `borrows`, a value needs no pilot if its lanes return to an earlier value's state.
    """
    how = start, return_state(measures.values(), start), seeds[0], False
    if isinstance(chain, FiniteChain):
        experiment = lambda own: Experiment(FiniteSource(own, *how), measures, seeds[1])
        plan = lambda place: Plan(experiment(rebuilt(chain, variants.params[place])), None)
    else:
        assert isinstance(chain, StepChain)
        lead = _with_types_of(chain, variants.params[0])

        def experiment_with(mover: Mover) -> Experiment:
            source = StepSource(lead, *how)
            source.mover = mover
            experiment = Experiment(source, measures, seeds[1])
            for cycles in experiment.paths:
                getattr(cycles, "settled", None)  # an unstable value fails here, and alone
            return experiment

        # Searches need a pilot anyway.
        borrows &= not (is_searchable(chain) and len(variants.params) <= MOST_SEARCHED)
        plan = _SharedPlans(Mover(lead).each(variants.params), experiment_with, borrows).plan
    plans: list[Plan | StepLimitError] = []
    for place in range(len(variants.params)):
        try:
            plans.append(plan(place))
        except StepLimitError as error:
            plans.append(error)
        except ValueError as error:
            raise ValueError(f"At {variants.describe([place])}: {error}") from error
    limit_searches([x.mover for x in plans if isinstance(x, Plan) and x.mover is not None])
    return plans


def _with_types_of(chain: StepChain, params: PyTree) -> StepChain:
    """The chain itself, which keeps its pilots, unless `over` turns whole numbers into floats."""
    types = lambda tree: [np.asarray(leaf).dtype for leaf in jax.tree.leaves(tree)]
    return chain if types(chain.params) == types(params) else replace(chain, params=params)


class _SharedPlans:
    """A step model's params are inputs of its lanes, so one plan serves all the values that have
    its return state."""

    def __init__(
        self, movers: list[Mover], experiment: Callable[[Mover], Experiment], borrows: bool
    ) -> None:
        self._movers, self._experiment, self._borrows = movers, experiment, borrows
        self._home: State = None  # the latest return state that a pilot chose
        # Screening values together takes one more compilation, and room for all their paths.
        is_small = flatten(movers[0].chain.first).size <= _MOST_COORDINATES
        self._screens = borrows and is_small and len(movers) > MANY_VALUES
        self._first: Mover | None = None  # it shows what a plan takes from the pilot
        self._stays = StayFinder(movers[0].chain, movers[0].params)
        self._shared: dict[Hashable, Experiment] = {}

    def plan(self, place: int) -> Plan:
        mover = self._movers[place]
        if self._screens and self._home is not None and place % SCREENED_AT_ONCE == 1:
            screen_together(self._movers[place : place + SCREENED_AT_ONCE], self._home)
        if self._first is None:
            experiment, self._first = self._experiment(mover), mover
            self._shared[key := self._key(mover)] = experiment
        elif (key := self._key(mover)) not in self._shared:
            self._shared[key] = self._experiment(mover)
        return Plan(self._shared[key], mover)

    def _key(self, mover: Mover) -> Hashable:
        assert self._first is not None
        return self._kinship(mover), *(bool(holds(mover.params)) for holds in self._first.premises)

    def _kinship(self, mover: Mover) -> Hashable:
        assert self._first is not None
        if self._first.is_fitted:
            return mover
        if not self._first.has_chosen:
            return None
        can_borrow = self._borrows and self._home is not None
        if (states := mover.returning(self._home) if can_borrow else None) is None:
            pilot = mover.pilot
            if pilot.absence is not None or not pilot.share.size:
                return mover
            self._home, states = pilot.state(0), pilot.sample.state
        # A shared plan checks only its first value, so one that may need a warning has its own.
        is_doubtful = self._stays.around(states, mover.params).can_be_missed
        return mover if is_doubtful else contents(self._home)
