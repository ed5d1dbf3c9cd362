"""From readings to estimates, with a warning wherever an interval should not be trusted."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import ReliabilityWarning, warn
from .._estimators.readout import Reading
from .methods import ImportanceSampling, Standard
from .plans import Meaning, Plan
from .results import Estimate
from .space import broken_tree

_FEW = 30  # cycles, or hits
_FEW_CARRIERS = 3
_FEW_CYCLES = (
    f"Too few cycles (under {_FEW}) for a valid interval. Run longer, or choose a start that "
    "recurs more often."
)
_NEVER_VARIED = (
    "The reward never varied from cycle to cycle: what it measures may be too rare to have been "
    "seen. No error bar can be given. Run longer."
)


class Finding(NamedTuple):
    """A reading in the user's units. Its numbers may have a leading axis of replications."""

    value: Any
    stderr: Any
    evidence: Any
    freedom: Any
    carriers: Any
    cycles: Any
    steps: Any
    meaning: Meaning
    start: Any

    @property
    def is_flat(self) -> Any:
        """Whether the run saw no variation, though the model may hold some."""
        negligible = self.stderr <= 1e-12 * np.abs(self.value - self.meaning.offset)
        axes = tuple(range(np.ndim(self.cycles), np.ndim(self.value)))
        return np.all(negligible, axis=axes) & (not self.meaning.certain)


def finding(plan: Plan, index: int, reading: Reading, cycles: Any, steps: Any) -> Finding:
    meaning = plan.meanings[index]
    if np.any(reading.faults):
        raise broken_tree("a segment of the path")
    value = np.asarray(reading.value, float)
    defined = np.isfinite(value).reshape(*np.shape(cycles), -1).all(axis=-1)
    if np.any(~defined & (reading.evidence > 0) & (cycles > 1)):
        raise ValueError(
            "The result is not finite. A reward, score or weight was NaN or infinite in some "
            "state, a reward table has no entry for a visited state, or no time passed."
        )
    return Finding(
        value * meaning.scale + meaning.offset,
        np.asarray(reading.stderr, float) * meaning.scale * (not plan.space.deterministic),
        reading.evidence,
        reading.freedom,
        reading.carriers,
        cycles,
        steps,
        meaning,
        plan.space.start,
    )


def combine(parts: list[Finding]) -> Finding:
    """The one finding, or the ratio of two independent ones."""
    if len(parts) == 1:
        return parts[0]
    reward, chance = parts
    with np.errstate(all="ignore"):
        value = reward.value / chance.value
        shares = error_shares(parts)
        stderr = np.hypot(*shares)
        # Welch's degrees of freedom; the count of carriers pools in the same way.
        weights = [np.nan_to_num(share / stderr, nan=0.5**0.5) ** 4 for share in shares]
        pooled = lambda first, second: 1 / (weights[0] / first + weights[1] / second)
        freedom, carriers = (
            pooled(reward.freedom, chance.freedom),
            pooled(reward.carriers, chance.carriers),
        )
    certain = reward.meaning.certain and chance.meaning.certain
    return Finding(
        value,
        stderr,
        chance.evidence,
        freedom,
        carriers,
        reward.cycles + chance.cycles,
        reward.steps + chance.steps,
        chance.meaning._replace(certain=certain),
        reward.start,
    )


def error_shares(parts: list[Finding]) -> list[Any]:
    """What each part adds to the standard error of their combination, in quadrature."""
    if len(parts) == 1:
        return [parts[0].stderr]
    reward, chance = parts
    with np.errstate(all="ignore"):
        return [
            reward.stderr / chance.value,
            np.abs(reward.value / chance.value) * (chance.stderr / chance.value),
        ]


def settled(answer: float, shape: tuple[int, ...] = ()) -> Estimate:
    """An answer that needed no simulation."""
    fill = lambda value: np.full(shape, value) if shape else value
    return Estimate(fill(answer), fill(0.0), fill(0), fill(0), method=Standard())


def report(
    name: Any,
    found: Finding,
    notes: tuple[str, ...] = (),
    stopped: str | None = None,
    has_stderr: bool = True,
) -> Estimate:
    """The user's estimate. Issues its warnings."""
    value, stderr = np.array(found.value), np.array(found.stderr)
    messages = list(notes)
    for fails, message in _doubts(found, has_stderr):
        if np.any(fails):
            count = (
                f"In {np.sum(fails):,} of {np.size(fails):,} replications: "
                if np.ndim(fails)
                else ""
            )
            messages.append(count + message)
    if has_stderr:
        stderr[found.is_flat] = np.inf
        stderr[np.isnan(stderr) | ~np.isfinite(value)] = np.inf
    else:
        stderr[...] = np.nan
    for message in messages:
        warn(message if name is None else f"{name}: {message}", ReliabilityWarning)
    restore = found.meaning.restore or (lambda x: x if x.ndim else float(x))
    count_of = lambda x: np.asarray(x, np.int64) if np.ndim(x) else int(x)
    return Estimate(
        restore(value),
        restore(stderr),
        count_of(found.cycles),
        count_of(found.steps),
        messages,
        found.meaning.method,
        found.start,
        stopped,
        np.asarray(found.freedom, float)[()],
    )


def _doubts(found: Finding, has_stderr: bool) -> list[tuple[Any, str]]:
    """Each warning, with whether it applies."""
    hits = found.meaning.counts_hits
    if isinstance(found.meaning.method, ImportanceSampling):
        more_hits = "Use a proposal that reaches it more often."
        dominated = "A few importance weights dominate the variance. Improve the proposal."
    else:
        more_hits = "Run longer, or for a rare target use method=ImportanceSampling()."
        dominated = "A few cycles dominate the variance, so the interval may be far too narrow."
        dominated += " Run longer."
    if not has_stderr:
        no_hit = hits & (found.evidence == 0) & (found.cycles > 0)
        return [
            (found.cycles == 0, "No cycle was completed, so the value is NaN. Allow more steps."),
            (no_hit, f"No cycle hit the target. {more_hits}"),
        ]
    few_cycles = np.less(found.cycles, _FEW)
    few_hits = hits & (found.evidence < _FEW) & ~few_cycles
    has_spread = ~few_cycles & ~few_hits & ~found.is_flat & np.any(found.stderr != 0)
    return [
        (few_cycles, _FEW_CYCLES),
        (few_hits, f"Too few cycles (under {_FEW}) hit the target. {more_hits}"),
        (found.is_flat & ~few_hits, _NEVER_VARIED),
        (has_spread & (found.carriers < _FEW_CARRIERS), dominated),
    ]
