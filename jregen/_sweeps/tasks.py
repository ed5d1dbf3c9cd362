"""One piece of one cell, as work that can run here or on another machine."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from .._chains.finite import FiniteChain
from .._chains.rewards import TransitionReward
from .._engine.resources import Engine
from .._errors import ReliabilityWarning
from .._files import specs
from .._verbs.exact import exact
from .._verbs.measures import CycleMean, HittingReward
from .._verbs.replicate import replicate
from .config import Cell
from .store import environment

_MOST_SOLVED = 20_000  # states


class Outcome(NamedTuple):
    estimates: dict[str, Any]
    exact: dict[str, float]
    environment: dict[str, Any]


class Task(NamedTuple):
    chain: Any
    measures: dict[str, Any]
    arguments: dict[str, Any]
    exact: dict[str, float]

    def run(self, piece: range, engine: Engine | None = None) -> Outcome:
        with warnings.catch_warnings(
            action="ignore", category=ReliabilityWarning
        ):  # they are stored
            estimates = replicate(
                self.chain,
                self.measures,
                first=piece.start,
                replications=len(piece),
                engine=engine,
                **self.arguments,
            )
        return Outcome(estimates, self.exact, environment())


class TaskMaker:
    """Keeps the latest model, which neighbouring cells often share."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._latest: tuple[Any, Any] = (None, None)

    def __call__(self, cell: Cell) -> Task:
        settings = cell.settings
        if self._latest[0] != (settings.model, settings.params):
            builder = specs.model_builder(settings.model, self._folder)
            self._latest = (
                (settings.model, settings.params),
                specs.build_model(builder, settings.params),
            )
        chain, start = self._latest[1], settings.start
        measures = settings.measures(lambda reward: specs.reward_from(reward, chain, self._folder))
        cycles = settings.cycles
        if settings.mean_steps is not None:
            if not isinstance(chain, FiniteChain):
                raise ValueError("mean_steps needs a finite chain; give cycles or steps.")
            first = next(iter(measures.values()))
            origin = chain.initial if start is None and isinstance(first, HittingReward) else start
            cycles = max(
                1,
                round(
                    settings.mean_steps / exact(chain, CycleMean(TransitionReward(1)), start=origin)
                ),
            )
        solvable = isinstance(chain, FiniteChain) and len(chain.states) <= _MOST_SOLVED
        arguments = {"key": cell.key, "start": start, "cycles": cycles} | settings.model_dump(
            include={"steps", "stderr", "max_steps"}
        )
        return Task(
            chain, measures, arguments, exact(chain, measures, start=start) if solvable else {}
        )
