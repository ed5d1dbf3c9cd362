"""`exact`: the true value of a measure on a finite chain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._chains.finite import FiniteChain
from .._chains.pilot import finite_visits
from .._chains.tracing import unflattener
from .._estimators.joint import joint_covariance
from . import measures
from .courses import check_chain, steady_start
from .exact_cycle import ExactCycle
from .methods import Splitting
from .space import weighted_quantile
from .splitting import split
from .targets import find_target


def exact(chain: Any, measure: Any, *, start: Any = None) -> Any:
    """The true value of `measure`, or of a dict of measures, on a finite chain.

    A float, except for `JointCovariance` (a matrix) and `Gradient` (a pytree). The method matters
    only where `Splitting` changes what a cycle is.
    """
    named = measures.by_name(measure)
    solution = _Solution(chain, start, steady_start(named, start))
    return measures.like(measure, {name: solution.of(item) for name, item in named.items()})


class _Solution:
    def __init__(self, chain: Any, start: Any, cycle_start: Any) -> None:
        check_chain(chain)
        if not isinstance(chain, FiniteChain):
            raise ValueError("exact needs a finite chain (dtmc, ctmc or load); here use estimate.")
        self.chain, self.start, self.cycle_start = chain, start, cycle_start

    def of(self, measure: Any) -> Any:
        if isinstance(measure, measures.HittingReward):
            return self._hitting(measure)
        self.chain._return_state(self.cycle_start)
        match measure:
            case measures.Mean():
                return sum(self.centred(measure.reward)[1:])
            case measures.TailProbability():
                return float(self._occupancy @ (self._rates(measure.reward) > measure.threshold))
            case measures.Quantile():
                level = measure.p * (1 - 1e-12)  # a share that meets p exactly counts
                return float(weighted_quantile(self._rates(measure.reward), self._occupancy, level))
            case measures.VarianceConstant():
                return self._variance(measure.reward)
            case measures.Gradient():
                return self._gradient(measure.reward)
        cycle = self.cycle(measure.method)
        if isinstance(measure, measures.CycleMean):
            return cycle.mean(cycle.feature(measure.reward))
        if isinstance(measure, measures.CycleProduct):
            return cycle.moment(cycle.feature(measure.u), cycle.feature(measure.v), 1, 1)
        return self.joint(cycle, measure.reward)

    def cycle(self, method: Any) -> ExactCycle:
        chain = self.chain
        if not isinstance(method, Splitting):
            return ExactCycle.at(chain, chain._return_state(self.cycle_start))
        coin = split(chain, method.row)
        return ExactCycle(chain, chain._moves, chain._recurrent, coin.distribution, coin.by_edge)

    def centred(self, reward: Any) -> tuple[Any, float, float]:
        """The reward less its mean as a feature, and that mean as the sum of two terms."""
        steady = self._steady
        offset = float(self.chain._reward(reward).rate @ steady.initial)
        accrued, lump = steady.feature(reward, offset)
        rest = steady.mean((accrued, lump)) / steady.mean(steady.time)
        return (accrued - rest * steady.time[0], lump), offset, rest

    def joint(self, cycle: ExactCycle, reward: Any) -> np.ndarray:
        centred, known = self.centred(reward)[0], {}  # type: ignore[var-annotated]
        if not self._variance(reward) > 0:
            raise ValueError("JointCovariance needs a positive variance constant, and this is 0.")
        return np.array(
            joint_covariance(lambda i, j: cycle.moment(cycle.time, centred, i, j, known))
        )

    @cached_property
    def _steady(self) -> ExactCycle:
        """Cycles at a frequent state, which keep the linear systems well conditioned."""
        return ExactCycle.at(self.chain, self.chain._return_state(None))

    @cached_property
    def _occupancy(self) -> np.ndarray:
        time = np.maximum(self.chain._moves.row_sums(self._steady.flow * self._steady.time[0]), 0)
        return time / time.sum()

    def _rates(self, reward: Any) -> np.ndarray:
        return self.chain._reward(reward).state_rates()

    def _surprise(self, reward: Any) -> tuple[np.ndarray, np.ndarray]:
        """By edge: the centred accrual, and the martingale increment of the Poisson equation."""
        (accrued, lump), moves = self.centred(reward)[0], self.chain._moves
        to_go = self._steady.to_go(accrued + lump)
        return accrued, accrued + lump + self._steady.after(to_go) - to_go[moves.source]

    def _variance(self, reward: Any) -> float:
        accrued, surprise = self._surprise(reward)
        squares = surprise**2 + accrued**2 * self.chain.continuous
        return float(self._steady.flow @ squares) / self._steady.mean(self._steady.time)

    def _gradient(self, reward: Any) -> Any:
        (move, exit), (accrued, surprise) = self.chain._scores, self._surprise(reward)
        total = (self._steady.flow * surprise) @ move - (self._steady.flow * accrued) @ exit
        return unflattener(self.chain.params)(total / self._steady.mean(self._steady.time))

    def _hitting(self, measure: measures.HittingReward) -> float:
        """Cycles end at a hit or at a frequent state, so a rare target costs no accuracy."""
        chain, moves = self.chain, self.chain._moves
        root, goal, answer = find_target(chain, measure, self.start)
        if answer is not None:
            return answer
        restarted = chain._restarted(goal, root)
        among = restarted.reachable(root)
        hub = int(np.argmax(finite_visits(restarted, among)))
        hits = goal[moves.target] * 1.0
        cycle = ExactCycle(chain, moves, among, np.zeros(0), np.maximum(hits, moves.target == hub))
        reward, chance = cycle.to_go(sum(cycle.feature(measure.reward))), cycle.to_go(hits)
        reaches_hub = cycle.to_go(moves.target == hub)[root]
        with np.errstate(divide="ignore", over="ignore"):
            return float(reward[root] + reaches_hub * reward[hub] / chance[hub])


@dataclass(frozen=True)
class SplittingGain:
    """What splitting on a state's row gains over returning to that state.

    `chances` holds the largest λ of each state. `difference` is the standard D[1, 1] less that of
    splitting, by Theorem 2 of Andradóttir, Calvin and Glynn (1995).
    """

    chances: np.ndarray
    standard_cycle: float
    splitting_cycle: float
    standard: np.ndarray
    splitting: np.ndarray
    difference: float


def splitting_gain(chain: Any, reward: Any, row: Any) -> SplittingGain:
    """Compare `Splitting(row)` with `Standard()` at the state `row`, exactly, in discrete time."""
    solution = _Solution(chain, row, row)
    if chain.continuous or chain._reward(reward).lump is not None:
        raise ValueError(
            "splitting_gain needs discrete time and a reward on states; otherwise compare "
            "exact(chain, JointCovariance(reward, method))."
        )
    standard, splitting = solution.cycle(None), solution.cycle(Splitting(row))
    centred = solution.centred(reward)[0][0]
    # Moments of a splitting cycle's reward, on the event that it misses the state.
    ends_by_miss = splitting.ends * (1 - standard.initial[chain._moves.source])
    zeroth = splitting.to_go(ends_by_miss)
    first = splitting.to_go(centred * (ends_by_miss + splitting.after(zeroth)))
    second = splitting.to_go(
        centred**2 * (ends_by_miss + splitting.after(zeroth)) + 2 * centred * splitting.after(first)
    )
    hit = splitting.initial @ splitting.to_go(splitting.ends - ends_by_miss)
    mean, square = (splitting.initial @ moment / hit for moment in (first, second))
    return SplittingGain(
        split(chain, row).by_state,
        standard.mean(standard.time),
        splitting.mean(splitting.time),
        solution.joint(standard, reward),
        solution.joint(splitting, reward),
        float(square + mean**2),
    )
