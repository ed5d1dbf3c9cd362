"""The method that `estimate` takes where the user names none, given what the goal will cost."""

from dataclasses import replace

import numpy as np

from .._chains.rates import RateChain
from .._chains.step import Move
from .._cycles.controls import each_move, run_blocks
from .._cycles.cycles import Accrual
from .._cycles.sources import Source, StepSource
from .._cycles.steps import StepCycles, StepFeature
from .._measures.measure import Measure
from .._methods.control_variates import ControlVariates, saves_time
from .._methods.method import Form, Method
from .stopping import Goal

_GLANCE = 8  # blocks of a pilot that only sizes the run


def with_default(measure: Measure, source: Source, goal: Goal, earlier: object) -> Measure:
    """`earlier` is the method of the run that is resumed, if any is."""
    if measure.method is not None or measure.form is not Form.RATIO:
        return measure
    if earlier is not None:
        is_kept = isinstance(earlier, ControlVariates) and earlier.basis is None
    else:
        is_kept = _controls_pay(measure, source, goal)
    return _with(measure, ControlVariates()) if is_kept else measure


def _with(measure: Measure, method: Method) -> Measure:
    return replace(measure, method=method)  # type: ignore[type-var]


def _controls_pay(measure: Measure, source: Source, goal: Goal) -> bool:
    if not (isinstance(source, StepSource) and isinstance(source.chain, RateChain)):
        return False
    cycles = source.home
    assert isinstance(cycles, StepCycles)
    above = measure.threshold_at(0)
    accrual = cycles.accrual(measure.rewards[0], True, above, wide=above is None)
    if source.chain.events.are_random or accrual.structure is not None or accrual.constant:
        return False
    steps = (
        goal.steps or (goal.cycles or 0) * cycles.mean_steps or _steps_for(goal, cycles, accrual)
    )
    return saves_time(cycles, accrual, steps)


def _steps_for(goal: Goal, cycles: StepCycles, accrual: Accrual) -> float:
    """Roughly, those that a tolerance takes without controls."""
    assert isinstance(feature := accrual.feature, StepFeature)

    def summed(moves: Move) -> tuple[object, object, float]:
        return moves.duration.sum(), each_move(feature.observer, moves).sum(), moves.duration.size

    with cycles.explaining():
        blocks = run_blocks(cycles, cycles.mover.as_pytree(), summed, _GLANCE)
    time, reward, steps = (column.sum(axis=0) for column in blocks)
    mean = reward.sum() / time.sum()
    margin = 2 * np.linalg.norm(reward - mean * time) / time.sum()
    allowed = max(goal.atol, goal.rtol * abs(mean + float(accrual.offset)))
    return float(steps.sum() * (margin / allowed) ** 2) if allowed else np.inf
