"""Recorded paths, cut to their complete cycles. Each step is an edge of its own."""

import numbers
from collections.abc import Iterable

import numpy as np

from .._chains.rewards import Reward, Target, Vocabulary
from .._logs.traces import Trace
from .._tallies.probes import Probe, Signal
from .._types import State
from .cycles import Accrual, Bins, Feature, Scores, UnitTime
from .edges import EdgeCycles, EdgeFeature

_ENOUGH_RETURNS = 30  # as many as an interval needs


class NoCompleteCycle(ValueError):
    pass


def _default_start(trace: Trace) -> State:
    """The most frequent state that the paths leave and come back to."""
    size = len(trace.states)
    count = lambda parts: np.bincount(np.concatenate(list(parts)), minlength=size)
    entered = [path[np.diff(path, prepend=-1) != 0] for path in trace.paths]
    returns = count(entered) - count(map(np.unique, entered))
    if returns.max() == 0 and size > 1:
        raise NoCompleteCycle(
            "The path has no complete cycle: it never comes back to a state that it has left. "
            "Staying put, as a Metropolis sampler does, is no return. If the process regenerates "
            "on a set of states, pass start=predicate; if it never does, use BatchMeans()."
        )
    recurs = returns >= min(_ENOUGH_RETURNS, returns.max() / 2)
    return trace.states.label(np.argmax(count(trace.paths) * recurs))


class RecordedCycles(EdgeCycles):
    """On the way to a `goal`, a cycle is paid from the state that opens it, and with `restarts` it
    ends there too. `dependent` takes the later cut of sources.py."""

    is_unbounded = True

    def __init__(
        self,
        trace: Trace,
        start: State,
        goal: Target | None = None,
        restarts: bool = False,
        dependent: bool = False,
    ) -> None:
        self.names = Vocabulary(trace.states, partial=True)
        size, self.continuous = len(trace.states), trace.durations[0] is not None
        start = _default_start(trace) if start is None else start
        if callable(start):
            opens, self.start = self.names.subset(start, "start"), None
        else:
            opens, self.start = np.arange(size) == trace.states.index(start, "start"), start
        hitting = goal is not None
        in_goal = self.names.subset(goal, "The target") if hitting else np.zeros(size, bool)
        self.starts_in_goal = bool(opens.any() and in_goal[opens].all())
        if not self.starts_in_goal:
            opens = opens & ~in_goal  # no way to the goal begins in it
        self._opens, self.on_sets = opens, bool(opens.sum() > 1)
        self.dependent = dependent or (hitting and self.on_sets)
        if self.on_sets and not (self.continuous or self.dependent):
            self.paid = "target"
        closes = opens | (in_goal & restarts)
        late = lambda marks: np.append(False, marks[:-1]) if dependent else marks
        spans = [_complete(late(opens[path]), late(closes[path])) for path in trace.paths]

        def kept(parts: Iterable[np.ndarray]) -> np.ndarray:
            return np.concatenate([part[span] for part, span in zip(parts, spans, strict=True)])

        self.source = kept(path[:-1] for path in trace.paths)
        self.target = kept(path[1:] for path in trace.paths)
        self.duration = (
            kept(x for x in trace.durations if x is not None) if self.continuous else None
        )
        self._spans, self._durations, self._is_hitting = spans, trace.durations, hitting
        if not self.source.size:
            raise ValueError(
                f"The path has no complete cycle: it never returns to start ({start!r}). "
                "Record a longer one, or choose a start that recurs."
            )
        self.root = int(self.source[0])
        self.recurrent = self.visits > 0
        self.ends = closes[self.source if dependent else self.target]
        self.openings = np.flatnonzero(np.append(True, self.ends[:-1]))
        if size > 1 and not hitting:
            self.leaving = 1 - (self.ends & (self.source == self.target)).sum() / self.ends.sum()
        self.signals: list[np.ndarray] = []
        self.regenerates = self.lookup(self.ends)

    @property
    def visits(self) -> np.ndarray:
        return np.bincount(self.source, minlength=len(self.names.states))

    @property
    def is_tree(self) -> bool:
        # A recorded value may not be the whole state, so only `start` is known to regenerate.
        return False

    @property
    def has_second_sequence(self) -> bool:
        return False

    def lookup(self, values: np.ndarray, by: str = "edge") -> Probe:
        self.signals.append(values if by == "edge" else values[getattr(self, by)])
        return Signal(len(self.signals) - 1, values.shape[1:])

    def accrual(
        self, reward: Reward, centre: bool, above: float | None = None, wide: bool = False
    ) -> Accrual:
        constant = centre and isinstance(reward, numbers.Real)
        return super().accrual(reward, centre, above, wide)._replace(constant=constant)

    def varies_in_sets(self, reward: Reward) -> bool:
        rate, lump = self._resolve_wide(reward)[0]
        return lump is not None or bool(np.ptp(rate[self._opens], axis=0).any())

    def bins(self, reward: Reward, levels: np.ndarray) -> Bins:
        # Values may lie beyond the record.
        return super().bins(reward, levels)._replace(extremes=(-1, -1))

    def scores(self, reward: Reward, accrual: Accrual, above: float | None) -> Scores:
        raise ValueError("Gradient needs a model with params; a recorded path has none.")

    def cycle_sums(self, feature: Feature) -> np.ndarray:
        return np.add.reduceat(self.by_edge(feature), self.openings)

    def left_out(self) -> tuple[float, float]:
        """What lies outside the cycles at the paths' ends: its share of the steps or of the time,
        whichever is larger, and its length over that of the longest cycle."""
        # Waiting for the start to come round again biases no hitting reward.
        after_the_last = lambda span: ~np.logical_or.accumulate(span[::-1])[::-1]
        outside = [after_the_last(span) if self._is_hitting else ~span for span in self._spans]
        clocks: list[tuple[float, Feature]] = [(sum(x.sum() for x in outside), UnitTime())]
        if self.continuous:
            pairs = zip(self._durations, outside, strict=True)
            held = EdgeFeature(self, self.duration)
            clocks.append((sum(x[where].sum() for x, where in pairs if x is not None), held))
        lengths = [(dropped, self.cycle_sums(clock)) for dropped, clock in clocks]
        return max((x / (x + kept.sum()), x / kept.max()) for x, kept in lengths if kept.any())


def _complete(opens: np.ndarray, closes: np.ndarray) -> np.ndarray:
    """Which steps of a path lie in a cycle that both opens and closes on it."""
    position = np.arange(opens.size)
    latest = np.maximum.accumulate(np.where(closes, position, -1))
    return ((latest >= 0) & opens[latest] & (position < latest[-1]))[:-1]
