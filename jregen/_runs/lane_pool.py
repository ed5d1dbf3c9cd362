"""Independent lanes as batches. They go on from round to round, so they lengthen with the budget.

Many short lanes would put a tiny error bar around a biased value. A lane's bias falls with its
length n, and the standard error with the root of n times the lanes. So the lanes' number grows at
most as n does, and on a GPU too.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._cycles.coins import BatchCycles
from .._engine import host
from .._engine.program import Jobs
from .._estimator import Estimator
from .._jax import kernels, streams
from .._results import checks
from .._results.draft import Draft
from .._statistics.evaluation import Evaluation
from .._tallies.clock import Budget, Clock
from .._tallies.columns import Table
from .._types import PyTree, State
from .pool import TABLE_BYTES, OutOfSteps, Pool, evaluate_groups
from .saved import Pooled

_GROUPS = 128
_SLOW_WARM_UP = 2**14  # steps; past this, half the groups halve the least that a run costs
_LANES_A_WARM_UP = 256  # for each warm-up's length that a lane goes on to measure
_MOST_CPU_LANES, _MOST_WIDE_LANES = 1024, 2**17
_LEAST_BATCHES = 8  # in a round of a lane that is cut into batches; its last is left out
_LEAST_SHARERS = 3  # lanes, in effect
_SURE = 5  # standard errors


class Ends(NamedTuple):
    """Users pickle these with their estimates."""

    states: State
    earlier: Pooled | None  # what they had measured about half-way


@jax.tree_util.Partial
def _with_state(tables: list[Table], cycles: Array, state: State) -> tuple[list[Table], State]:
    return tables, state


def groups_for(cycles: BatchCycles) -> int:
    return _GROUPS // (1 + (cycles.settled.warm_up > _SLOW_WARM_UP))


class LanePool(Pool):
    warm_up = 0  # steps, if more than its own pilot asks for

    @property
    def _model(self) -> BatchCycles:
        assert isinstance(self.path.cycles, BatchCycles)
        return self.path.cycles

    def usual_groups(self) -> int:
        return groups_for(self._model)

    def grow(self, cycles: int, room: float, exactly: bool, enough: float = np.inf) -> None:
        self.lengthen(cycles * self.cycle_steps, room)

    def lengthen(self, steps: float, room: float = np.inf) -> None:
        """Measure about that many more steps."""
        held, model = self.held, self._model
        warm_up = max(self.warm_up, model.settled.warm_up)
        states, earlier = held.ends or Ends(None, None)
        old = len(jax.tree.leaves(states)[0]) if held.ends else 0
        lanes = max(old, self._lanes_for(held.steps + steps, warm_up))
        length = max(int(np.ceil(steps / lanes)), 1)
        if model.dependent:
            length = max(length, int(_LEAST_BATCHES * model.mean_steps))
        if old and (lanes - old) * warm_up + lanes * length > room:
            lanes, length = old, int(np.ceil(length * lanes / old))
            if lanes * length > room:
                raise OutOfSteps
        if lanes > old:
            seeds = streams.lane_seeds(self.path.seed, held.lanes, lanes - old)
            fresh = self._advance(seeds, model.starts(seeds), warm_up)[1][1]
            states = jax.tree.map(lambda *x: np.concatenate(x), states, fresh) if old else fresh
            held = held._replace(lanes=held.lanes + seeds.size)
        # A round that is most of the run stops half-way, for the check of the lanes' memory.
        halves = not model.dependent and length >= 2 * warm_up and lanes * length > held.steps
        for part in [length // 2, length - length // 2] if halves else [length]:
            if halves or earlier is None:
                earlier = held._replace(ends=None) if held.steps >= lanes * warm_up else None
            seeds = streams.lane_seeds(self.path.seed, held.lanes, lanes)
            clock, (tables, states) = self._advance(seeds, states, part)
            held = held.with_lanes(clock, tables)
        self.held = held._replace(ends=Ends(states, earlier))

    def _lanes_for(self, steps: float, warm_up: int) -> int:
        least_length = max(warm_up, _LEAST_BATCHES * self._model.mean_steps)
        most = _MOST_WIDE_LANES if self.is_wide else _MOST_CPU_LANES
        most = min(most, TABLE_BYTES // self.path.table_bytes)
        wanted = min(
            np.sqrt(_LANES_A_WARM_UP * steps / least_length), steps / least_length / 8, most
        )
        return self.least_lanes * 2 ** int(np.log2(max(wanted / self.least_lanes, 1)))

    def _advance(self, seeds: np.ndarray, states: State, steps: int) -> tuple[Clock, PyTree]:
        rows = lambda x: np.broadcast_to(x, (seeds.size, *np.shape(x)))
        jobs = Jobs(
            seeds, Budget(limit=steps), params=jax.tree.map(rows, self.params), start=states
        )
        program = replace(self.path.program, goes_on=True)

        def watch(progress: host.Progress) -> None:
            self.spent += progress.steps
            self._bar.update(progress.steps)

        with self._model.explaining():
            width = None if self.is_wide else min(self.usual_lanes, self.least_lanes // 2)
            return host.run(program, jobs, _with_state, self._engine, watch, width)

    def drafts(self) -> dict[Estimator, Draft]:
        drafts, held = super().drafts(), self.held
        if self._model.dependent:
            return drafts
        lanes = len(jax.tree.leaves(held.ends.states)[0])
        doubts = (checks.STILL_DRIFTING,) * self._remembers(held.ends.earlier, lanes)
        return {x: y._replace(cycles=lanes, doubts=doubts + y.doubts) for x, y in drafts.items()}

    def _remembers(self, earlier: Pooled | None, lanes: int) -> bool:
        """Whether the run's two halves, each longer than the warm-up, are tied or differ."""
        held = self.held
        if earlier is None or held.steps - earlier.steps < lanes * self._model.settled.warm_up:
            return False
        earlier = earlier.merged(held.cycles.size)
        first = earlier.groups, earlier.cycles
        second = jax.tree.map(np.subtract, (held.groups, held.cycles), first)
        evaluate = lambda half: kernels.call(
            evaluate_groups, self.device, self.path.evaluators, *half
        )
        return any(map(_are_tied, evaluate(first), evaluate(second)))


def _are_tied(first: Evaluation, second: Evaluation) -> bool:
    before, after = np.asarray(first.deviations), np.asarray(second.deviations)
    with np.errstate(all="ignore"):
        products = before * after / np.linalg.norm(before, axis=0) / np.linalg.norm(after, axis=0)
        # One long excursion across the middle is no memory.
        is_shared = products.sum(axis=0) ** 2 > _LEAST_SHARERS * (products**2).sum(axis=0)
        is_tied = is_shared & (products.sum(axis=0) * np.sqrt(len(products)) > _SURE - 0.5)
        gap = np.abs(first.value - second.value) / np.hypot(first.stderr, second.stderr)
    has_moved = (np.ravel(gap) > _SURE) & (np.ravel(first.stderr * second.stderr) > 0)
    return bool((is_tied | (has_moved & (second.carriers >= _LEAST_SHARERS**2))).any())


def pool_kind(cycles: object) -> type[Pool]:
    return LanePool if isinstance(cycles, BatchCycles) else Pool
