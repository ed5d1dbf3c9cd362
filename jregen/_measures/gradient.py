"""The likelihood-ratio gradient of a steady-state mean."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array

from .._chains.finite import FiniteChain
from .._chains.rewards import EdgeReward, Reward
from .._chains.structures import Structure
from .._chains.wide_rewards import reward_slopes
from .._cycles.cycles import Cycles
from .._estimator import Estimator, sum_up, time_and, witness_for
from .._exact.solution import DIGITS, Solution
from .._exact.solvers import OutOfRange
from .._methods.best import best_for_products
from .._methods.method import Form, Method
from .._statistics.statistic import Statistic, centred, mean_rate
from .._tallies.columns import REWARD, SCORE, TIME, Table, involves
from .._types import PyTree
from .mean import Mean
from .measure import Measure

# Derivatives with the random numbers held fixed: the reward's, and a duration's with no density.
REWARD_SLOPE, TIME_SLOPE = "reward_slope", "time_slope"


@dataclass(frozen=True, eq=False)
class Gradient(Measure):
    """The gradient of `Mean(reward)` by the chain's `params`, as a pytree like them.

    One run gives all its entries, by likelihood ratios (Glynn, 1990). A step model needs
    `log_prob`.

    Args:
        reward: As for `Mean`, but one number. If it depends on the parameters, it must take them:
            `reward(state, params)`.
        method: As for `VarianceConstant`, but not `Splitting`.

    Example:
        >>> matrix = lambda p: jnp.array([[1 - p["fail"], p["fail"]], [0.5, 0.5]])
        >>> machine = jg.dtmc(matrix, params={"fail": 0.5})
        >>> round(float(jg.exact(machine, jg.Gradient([1, 0]))["fail"]), 6)
        -0.5
    """

    reward: Reward
    method: Method | None = None

    form = Form.SCORE
    is_scalar = False

    def estimator(self, cycles: Cycles) -> Estimator:
        return gradient_estimator(cycles, self.method or best_for_products(cycles), self.reward)

    def solve(self, solution: Solution) -> PyTree:
        chain = solution.chain
        total = self._through_the_law(solution)
        slopes = reward_slopes(
            chain.vocabulary, self.reward, chain.moves.source, chain.moves.target
        )
        if slopes is not None and slopes.lump is not None:
            by_parameter = zip(slopes.rate.T, slopes.lump.T, strict=True)
            total += [Mean(EdgeReward(*slope)).solve(solution) for slope in by_parameter]
        return Structure.of(chain.params).restore(total)

    def _through_the_law(self, solution: Solution) -> np.ndarray:
        chain = solution.chain
        move, exit = chain.scores
        try:
            steady, (accrued, increment, rounding) = (
                solution.steady,
                solution.increments(self.reward),
            )
            total = (steady.flow * increment) @ move - (steady.flow * accrued) @ exit
            scale = np.abs(total) + steady.flow @ np.abs(accrued)[:, None] * np.abs(move).max(0)
            if ((steady.flow * rounding) @ np.abs(move) <= DIGITS * scale).all():
                return total / steady.mean(steady.time)
        except OutOfRange:
            pass
        by_parameter = zip(move.T, exit.T, strict=True)
        return np.array([self._difference(chain, *scores) for scores in by_parameter])

    def _difference(self, chain: FiniteChain, move: np.ndarray, exit: np.ndarray) -> float:
        """A derivative by central differences, for wells too deep for the Poisson equation."""
        moves = chain.moves
        # A well's weight is a product of as many chances as there are states.
        size = 1e-3 / moves.size / max(np.abs(move).max(), np.abs(exit).max(), 1e-300)

        def mean(shift: float) -> float:
            weight = moves.chance * np.exp(shift * move)
            chance = weight / moves.row_sums(weight)[moves.source]
            nudged = replace(chain, moves=replace(moves, chance=chance))
            if chain.continuous:
                rates = np.exp(shift * exit[moves.offsets[:-1]]) / chain.mean_holding
                nudged = replace(nudged, exit_rates=rates)
            return Mean(self.reward).solve(Solution(nudged))

        return (mean(size) - mean(-size)) / (2 * size)


def gradient_estimator(
    cycles: Cycles, method: Method, reward: Reward, above: float | None = None
) -> Estimator:
    accrual = cycles.accrual(reward, centre=True, above=above)
    scores = cycles.scores(reward, accrual, above)
    slopes = {REWARD_SLOPE: scores.reward_slope, TIME_SLOPE: scores.time_slope}
    features = time_and(cycles, accrual) | {SCORE: scores.score}
    features |= {name: slope for name, slope in slopes.items() if slope is not None}
    sums = sum_up(cycles, method, features, ((TIME, SCORE), (REWARD, SCORE)))
    return Estimator(
        cycles,
        method,
        sums,
        LikelihoodRatio(rule=sums.rule),
        accrual.scale,
        structure=scores.structure,
        certain=accrual.constant and scores.reward_slope is None,
        witness=witness_for(cycles, reward, above),
    )


class LikelihoodRatio(Statistic):
    degree: ClassVar[int] = 2

    def value(self, table: Table, cycles: Array) -> Array:
        def by_one_parameter(table: Table) -> Array:
            return self.rule.process_product(table, centred(table), {SCORE: 1.0})

        axes = {name: -1 if involves(name, SCORE) else None for name in table}
        total = jax.vmap(by_one_parameter, in_axes=(axes,))(table)
        for name, weight in ((REWARD_SLOPE, 1), (TIME_SLOPE, -mean_rate(table))):
            if name in table:
                total += weight * table[name].sum(axis=0)
        return total / table[TIME].sum()
