"""The pooled cycles of many lanes, grown round by round.

Every lane finishes each cycle that it starts: dropping unfinished ones would favour short cycles,
however many lanes there were (Glynn and Heidelberger, 1991). A round counts whole or not at all.
"""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._chains.mover import Mover
from .._cycles.finite import FiniteCycles
from .._engine import host
from .._engine.program import Jobs, Program
from .._engine.resources import Engine, worker_devices
from .._engine.widths import pooled_cpu_lanes
from .._errors import StepLimitError
from .._estimator import Estimator
from .._jax import kernels, streams
from .._jax.policy import policy_of
from .._jax.tracing import digest
from .._results.draft import Draft
from .._statistics.evaluation import Evaluation, Evaluator
from .._tallies.clock import Budget, Clock
from .._tallies.columns import Table
from .paths import SamplePath
from .review import reviewed_drafts
from .saved import Earlier, Pooled

TABLE_BYTES = 2**28  # for all groups, which limits their number where a table is large
_LEAP_FROM = 2**25  # steps in a round; below this the extra compilation does not pay
_LONG_CYCLE = 1000  # steps; a round of such cycles ends with a long wait for its last lanes


class OutOfSteps(Exception):
    """A round was given up because it used all the steps that were left."""


@jax.tree_util.Partial
def _tables(tables: list[Table], cycles: Array, context: None) -> list[Table]:
    return tables


def evaluate_groups(
    evaluators: list[Evaluator], groups: list[Table], cycles: Array
) -> list[Evaluation]:
    return [evaluator.pool(groups[evaluator.tally], cycles) for evaluator in evaluators]


def evenly(cycles: int, lanes: int) -> np.ndarray:
    return cycles // lanes + (np.arange(lanes) < cycles % lanes)


class Pool:
    """Lanes add into a fixed number of independent groups, whose spread gives the error bar.

    `mover` holds the params of its lanes, where the path serves several.
    """

    def __init__(
        self,
        path: SamplePath,
        engine: Engine,
        patience: int,
        bar: tqdm,
        earlier: Earlier,
        mover: Mover | None = None,
        groups: int | None = None,
    ) -> None:
        self.path, self.mover, self._bar = path, mover, bar
        self.params = params = None if mover is None else mover.params
        self.spent = 0  # steps, with those of the rounds that were given up
        self.patience = max(patience, path.model.patience)
        self._engine, self.device = engine, worker_devices(engine)[0]
        self.is_wide = policy_of(self.device).is_wide
        self._most_lanes = max(16, TABLE_BYTES // path.table_bytes)
        self.least_lanes = groups or min(self.usual_groups(), self._most_lanes)
        self.usual_lanes = self._most_lanes
        if not self.is_wide:
            share = self.least_lanes // len(worker_devices(engine))
            self.usual_lanes = pooled_cpu_lanes(path.program, share, lambda: path.model.mean_steps)
        fingerprint = f"{path.fingerprint} {path.model.stream} {digest(params)} {groups}"
        # Replaced whole, so that Ctrl-C leaves the pool consistent.
        self.held = earlier.take(fingerprint) or Pooled(fingerprint, [], np.zeros(self.least_lanes))
        self._drafts: dict[Estimator, Draft] = {}
        self._drafted: Pooled | None = None  # what they were made from
        self.is_searched = mover is None or mover.is_searched

    def usual_groups(self) -> int:
        return 512 if isinstance(self.path.cycles, FiniteCycles) else 1024

    @property
    def cycles(self) -> int:
        return int(self.held.cycles.sum())

    @property
    def steps(self) -> int:
        return self.held.steps

    @property
    def cycle_steps(self) -> float:
        return self.steps / self.cycles if self.cycles else self.path.model.mean_steps

    def grow(self, cycles: int, room: float, exactly: bool, enough: float = np.inf) -> None:
        """Add about that many cycles, or `exactly` that many, in at most `room` steps.

        Given `enough` steps, it adds cycles until they hold those.
        """
        groups, steps = self.least_lanes, cycles * self.cycle_steps
        # A CPU gains from more lanes than groups only while they stay long; a GPU needs them all.
        spare = min(cycles // 8, 2**20) if self.is_wide else steps // 2**17
        lanes = int(min(cycles, max(groups, min(spare, self._most_lanes) // groups * groups)))
        if self.path.cycles.dependent:  # each lane has to hold pairs of neighbours
            lanes = min(lanes, max(cycles // 4, 1))
        if exactly or cycles < 512 * lanes:
            each = self._shared_out(cycles, lanes, has_reserve=enough < np.inf)
            lanes, budget = each.size, Budget(cycles=each)
        else:  # lanes that stop by the step count finish together
            budget, enough = Budget(steps=int(np.ceil(steps / lanes))), np.inf
        deadline = self.spent + room

        def watch(progress: host.Progress) -> None:
            self.spent += progress.steps
            if progress.is_stalled:
                raise StepLimitError(self.path.stall_message(self.patience))
            if self.spent > deadline:
                raise OutOfSteps

        self.add(*self.run(self.jobs(lanes, budget), steps, watch, enough))

    def jobs(self, lanes: int, budget: Budget) -> Jobs:
        """For its next lanes, with a row for each."""
        rows = lambda x: np.broadcast_to(x, (lanes, *np.shape(x)))
        budget = Budget(
            *(np.broadcast_to(x, lanes) for x in budget._replace(patience=self.patience))
        )
        seeds = streams.lane_seeds(self.path.seed, self.held.lanes, lanes)
        return Jobs(seeds, budget, params=jax.tree.map(rows, self.params))

    def run(
        self, jobs: Jobs, steps: float, watch: host.Watch, enough: float = np.inf
    ) -> tuple[Clock, list[Table]]:
        """Run any jobs on its path, which will take about that many `steps`."""

        def shown(progress: host.Progress) -> None:
            self._bar.update(progress.steps)
            watch(progress)

        program = self._leaping if steps >= _LEAP_FROM else self.path.program
        with self.path.model.explaining():
            return host.run(program, jobs, _tables, self._engine, shown, self.usual_lanes, enough)

    def add(self, clock: Clock, tables: list[Table]) -> None:
        """The results of its next lanes."""
        self.held = self.held.with_lanes(clock, tables)

    def _shared_out(self, cycles: int, lanes: int, has_reserve: bool) -> np.ndarray:
        """Each lane's cycles. A reserve of as many again can spare a further round."""
        if self.is_wide:
            return evenly(cycles, lanes)
        is_tapered = self.cycle_steps > _LONG_CYCLE and not self.path.cycles.dependent
        if not (is_tapered and cycles >= 2 * lanes and 12 * lanes <= self._most_lanes):
            return np.tile(evenly(cycles, lanes), 1 + has_reserve)
        # The last quarter goes in short lanes, so that none is left running long alone.
        last = evenly(cycles // 4, min(cycles // 4, 2 * lanes))
        return np.concatenate(
            [evenly(cycles - cycles // 4, lanes), *[last] * (1 + 4 * has_reserve)]
        )

    @property
    def is_drafted(self) -> bool:
        return self._drafted is self.held

    def drafts(self) -> dict[Estimator, Draft]:
        if not self.is_drafted:
            tables = self.held.groups, self.held.cycles
            self.review(kernels.call(evaluate_groups, self.device, self.path.evaluators, *tables))
        return self._drafts

    def search(self) -> None:
        """Have its value searched along the rates after all."""
        assert self.mover is not None
        self.is_searched = self.mover.is_searched = self.mover.stands_for_others = True
        self._drafted = None

    def review(self, found: list[Evaluation]) -> None:
        """Make its drafts from the evaluations of what it holds."""
        held = self.held
        counts = self.cycles, held.steps, held.cycles, held.longest, self.mover, held.lanes
        self._drafts, self._drafted = reviewed_drafts(self.path, found, *counts), held

    @cached_property
    def _leaping(self) -> Program:
        return host.leaping(self.path.program, self._engine)
