"""A source cuts one chain's or record's path into the cycles that each measure needs.

Measures that need the same cycles get the same object, and so share a path.

Where regenerations are a set of states, the future is the same from each of them, but which was
reached belongs to the past. In discrete time it is enough to pay each state's reward on entering
it. A holding time or a transition reward, though, can depend both on the state left and on the
next. The path is then cut later, after the move out of the set, and each cycle's covariance with
its neighbour is counted.
"""

import abc
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple, cast

from .._chains.chain import checked_chain
from .._chains.finite import FiniteChain
from .._chains.mover import Mover
from .._chains.rewards import Reward, Target
from .._chains.step import StepChain
from .._chains.targets import find_target
from .._logs.traces import Trace
from .._types import State
from .coins import BatchCycles, SplitCycles
from .cycles import Cycles, SimulatedCycles
from .discounting import DiscountedFiniteCycles, DiscountedRecordedCycles, DiscountedStepCycles
from .finite import FiniteCycles
from .recorded import RecordedCycles
from .step_functions import is_state
from .step_path import Step
from .steps import StepCycles

NEEDS_A_MODEL = (
    "Splitting, ImportanceSampling and independent=True need a model, not a recorded path: use "
    "estimate."
)


class Passage(NamedTuple):
    """The way from the start to a target."""

    answer: float | None  # where it needs no cycles
    key: Hashable
    make: Callable[[], Cycles]


class Source(abc.ABC):
    """`start` is the user's, and `return_state` is that or the one that a method names.

    With `common_paths`, a replication's path depends on the measures as little as it can.
    """

    def __init__(
        self, start: State, return_state: State, seed: int = 0, common_paths: bool = True
    ) -> None:
        self.start, self.return_state = start, return_state
        self.seed, self.common_paths = seed, common_paths
        self.siblings: dict[type, Source] = {}
        self._made: dict[Hashable, Cycles] = {}

    @abc.abstractmethod
    def _returning(self, dependent: bool) -> Cycles: ...

    @abc.abstractmethod
    def passage(self, target: Target, reward: Reward, goes_on: bool) -> Passage:
        """With `goes_on`, the path should continue after a hit if it can, rather than restart."""

    @abc.abstractmethod
    def discounted(self, factor: float) -> Cycles:
        """The cycles of discounting.py, from the start of a passage."""

    def shared(self, key: Hashable, make: Callable[[], Cycles]) -> Cycles:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @property
    def home(self) -> Cycles:
        """The cycles between visits to the return state."""
        return self.shared("home", lambda: self._returning(dependent=False))

    @property
    def late(self) -> Cycles:
        """The same, with the later cut."""
        return self.shared("late", lambda: self._returning(dependent=True))

    def is_home(self, cycles: Cycles) -> bool:
        return cycles is self._made.get("home")

    def straddles(self, rewards: list[Reward]) -> bool:
        """Whether one step's earnings can belong to two of the home cycles."""
        home = self.home
        ties = home.on_sets and (home.continuous or any(map(home.has_lumps, rewards)))
        return ties and not home.sets_are_states

    def term(self, passage: Passage, stream: str | None = None) -> Cycles:
        """Cycles for one term of a ratio, on the main random stream or a named one."""
        # `estimate` sizes each term by itself, so there a term shares its cycles with nothing.
        key = passage.key if stream is None else (passage.key, stream)
        cycles = self.shared(key, passage.make) if self.common_paths else passage.make()
        if not isinstance(cycles, SimulatedCycles):
            raise ValueError(NEEDS_A_MODEL)
        cycles.stream = stream
        return cycles


class FiniteSource(Source):
    def __init__(
        self, chain: FiniteChain, start: State, return_state: State, seed: int, common_paths: bool
    ) -> None:
        super().__init__(start, return_state, seed, common_paths)
        self.chain = chain

    def _returning(self, dependent: bool) -> Cycles:
        return FiniteCycles(self.chain, self.chain.return_state(self.return_state))

    def passage(self, target: Target, reward: Reward, goes_on: bool) -> Passage:
        root, goal, answer = find_target(self.chain, target, reward, self.start)
        recurs = self.chain.moves.closed_class[root] >= 0
        restart = None if recurs and (goes_on or self.common_paths) else goal
        key = (root, None if restart is None else restart.tobytes())
        return Passage(answer, key, lambda: FiniteCycles(self.chain, root, restart))

    def discounted(self, factor: float) -> Cycles:
        return DiscountedFiniteCycles(self.chain, self.chain.first_index(self.start), factor)


class StepSource(Source):
    def __init__(
        self, chain: StepChain, start: State, return_state: State, seed: int, common_paths: bool
    ) -> None:
        super().__init__(start, return_state, seed, common_paths)
        self.chain = chain

    @cached_property
    def mover(self) -> Mover:
        return Mover(self.chain)

    def sibling(self, kind: type["StepSource"], return_state: State) -> "StepSource":
        """A source of that `kind` on the same chain. All measures that ask get the same one."""
        if kind not in self.siblings:
            source = kind(self.chain, self.start, return_state, self.seed, self.common_paths)
            source.mover, self.siblings[kind] = self.mover, source
        return cast(StepSource, self.siblings[kind])

    def _returning(self, dependent: bool) -> Cycles:
        if self.chain.regeneration_chance is not None and self.return_state is None:
            return SplitCycles(self.chain, self.mover, dependent)
        cycles = StepCycles(self.chain, self.mover, self.return_state, dependent=dependent)
        # A sweep's many cells give `replicate` their start, and could not afford a search each.
        cycles.looks_around = self.return_state is not None and not self.common_paths
        return cycles

    def from_start(self, restart: Target | None = None, proposal: Step | None = None) -> StepCycles:
        """Cycles that all begin at the very start of a passage."""
        return StepCycles(self.chain, self.mover, self._first, restart, proposal, exactly=True)

    @property
    def _first(self) -> State:
        return self.chain.conform(self.chain.first if self.start is None else self.start, "start")

    def discounted(self, factor: float) -> Cycles:
        return DiscountedStepCycles(self.chain, self.mover, self._first, factor)

    def passage(self, target: Target, reward: Reward, goes_on: bool) -> Passage:
        answer = 0.0 if self.from_start().starts_in(target) else None
        # Only a start that the user gave is taken to recur after a hit.
        restart = None if goes_on and self.start is not None else target
        return Passage(answer, ("hit", id(restart)), lambda: self.from_start(restart))


class BatchSource(StepSource):
    """`home` has a cycle for each step, and `late` the long batches of `BatchCycles`."""

    def _returning(self, dependent: bool) -> Cycles:
        is_given = self.start is not None and is_state(self.chain, self.start)
        return BatchCycles(
            self.chain, self.mover, self.start if is_given else self.chain.first, dependent
        )


class RecordedSource(Source):
    def __init__(self, trace: Trace, start: State, return_state: State) -> None:
        super().__init__(start, return_state)
        self._trace = trace

    def _returning(self, dependent: bool) -> Cycles:
        return RecordedCycles(self._trace, self.return_state, dependent=dependent)

    def passage(self, target: Target, reward: Reward, goes_on: bool) -> Passage:
        cycles = RecordedCycles(self._trace, self._first, target, restarts=not goes_on)
        key = ("hit", id(target), goes_on)
        return Passage(0.0 if cycles.starts_in_goal else None, key, lambda: cycles)

    @property
    def _first(self) -> State:
        trace = self._trace
        return trace.states.label(trace.paths[0][0]) if self.start is None else self.start

    def discounted(self, factor: float) -> Cycles:
        return DiscountedRecordedCycles(self._trace, self._first, factor)


def source_of(
    chain: object, start: State, return_state: State, seed: int, common_paths: bool
) -> Source:
    if isinstance(checked := checked_chain(chain), FiniteChain):
        return FiniteSource(checked, start, return_state, seed, common_paths)
    assert isinstance(checked, StepChain)
    return StepSource(checked, start, return_state, seed, common_paths)
