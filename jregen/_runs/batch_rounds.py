"""Grow the pools of all values of `over` in the same rounds.

Lane i has the same random stream at every value, and goes to the same group, so the groups show
the covariance. Lanes also stop at the same step where they can, which keeps their paths alike.
"""

from collections import defaultdict
from collections.abc import Hashable

import jax
import numpy as np

from .._cycles.coins import BatchCycles
from .._engine.host import progress_bar
from .._engine.resources import Engine
from .._errors import StepLimitError
from .._results.draft import combine
from .._tallies.clock import Budget
from .batch_plans import Plan
from .batch_searches import search_near_doubts
from .lane_pool import LanePool, groups_for, pool_kind
from .pool import TABLE_BYTES, Pool, evenly
from .rounds import (
    INTERRUPTED,
    LARGEST_ROUND,
    Outcome,
    check_goes_on,
    is_out_of_reach,
    short_of_goal,
)
from .saved import Earlier
from .sharers import MANY_VALUES, draft_shared, widen_shared
from .stopping import Goal

_FIRST_ROUND = 16  # cycles a value
_LEAST_GROUPS = 32
_LEAST_LANE = 64  # steps
_SMALL_ROUND = 2**20  # steps a value
_COMPANY = 4  # a value that has met its goal goes on with the others for up to this times as long

Result = Outcome | StepLimitError | float


class _Member:
    """One value's pool, or the two of a ratio."""

    def __init__(self, pools: list[Pool], pilot_steps: int) -> None:
        self.pools, self.pilot_steps = pools, pilot_steps
        self.notes: tuple[str, ...] = ()
        self.stopped: str | None = None
        self.failure: StepLimitError | None = None


def run_batch(
    plans: list[Plan | StepLimitError],
    goal: Goal,
    engine: Engine,
    is_capped: bool,
    earlier: Earlier,
) -> list[dict[Hashable, Result]]:
    """By value: each measure's outcome, its known answer, or why it failed."""
    sound = {place: plan for place, plan in enumerate(plans) if isinstance(plan, Plan)}
    groups = _group_count(list(sound.values()))
    patience = int(goal.cap) // groups if is_capped else 0
    members: dict[tuple[int, Hashable], _Member] = {}
    runs: dict[tuple[Hashable, ...], list[_Member]] = defaultdict(list)
    with progress_bar(engine, goal.steps and goal.steps * len(sound), " steps") as bar:
        for place, (experiment, mover) in sound.items():
            for cycles, names in experiment.sharers.items():
                paths = [experiment.paths[one] for one in cycles]
                pools = [
                    pool_kind(x.cycles)(x, engine, patience, bar, earlier, mover, groups)
                    for x in paths
                ]
                member = _Member(pools, sum(x.pilot_steps for x in experiment.terms[names[0]]))
                runs[tuple(names)].append(member)
                members |= {(place, name): member for name in names}
        every = [pool for run in runs.values() for member in run for pool in member.pools]
        _align_warm_ups(every)
        widen_shared(every)
        earlier.check_all_taken()
        check_goes_on(goal, [member.pools for member in members.values()], earlier)
        for run in runs.values():
            _warm_up([x for x in run if not all(pool.cycles for pool in x.pools)], goal)
        _finish(list(runs.values()), goal)
    unharmed = [member for run in runs.values() for member in run if member.failure is None]
    draft_shared(pool for member in unharmed for pool in member.pools)
    for run in runs.values():
        for term in zip(*(x.pools for x in run if x.failure is None), strict=True):
            search_near_doubts(term)

    def results(place: int, plan: Plan) -> dict[Hashable, Result]:
        found: dict[Hashable, Result] = dict(plan.experiment.known)
        for name, terms in plan.experiment.terms.items():
            member = members[place, name]
            if member.failure is not None:
                found[name] = member.failure
                continue
            draft = combine([x.drafts()[term] for x, term in zip(member.pools, terms, strict=True)])
            draft = draft._replace(steps=draft.steps + member.pilot_steps)
            kept = tuple(pool.held for pool in member.pools)
            found[name] = Outcome(draft, member.notes, member.stopped, kept)
        return found

    def failed(error: StepLimitError) -> dict[Hashable, Result]:
        return defaultdict(lambda: error)

    return [
        results(place, x) if isinstance(x, Plan) else failed(x) for place, x in enumerate(plans)
    ]


def _group_count(plans: list[Plan]) -> int:
    every = [cycles for plan in plans for cycles in plan.experiment.paths]
    if batched := [groups_for(x) for x in every if isinstance(x, BatchCycles)]:
        return min(batched)
    size = sum(path.table_bytes for plan in plans for path in plan.experiment.paths.values())
    most = 128 if len(plans) > MANY_VALUES else 512  # fewer groups keep lanes long, and so cheap
    return int(np.clip(TABLE_BYTES // max(size, 1), _LEAST_GROUPS, most))


def _align_warm_ups(pools: list[Pool]) -> None:
    """Lanes that share their random numbers from the start then stay alike."""
    cycles = [pool.path.cycles for pool in pools]
    lengths = [
        x.settled.warm_up for x in cycles if isinstance(x, BatchCycles) and not x.settled.warning
    ]
    for pool in pools:
        if isinstance(pool, LanePool):
            pool.warm_up = max(lengths, default=0)


def _warm_up(members: list[_Member], goal: Goal) -> None:
    """A first small round, which finds most unstable values cheaply."""
    terms = len(members[0].pools) if members else 0
    for term in range(terms):
        cycles = min(_FIRST_ROUND, max((goal.cycles or np.inf) // terms, 1))
        _grow(members, term, Budget(cycles=np.ones(int(cycles), int)), int(cycles))


def _finish(runs: list[list[_Member]], goal: Goal) -> None:
    try:
        for index, run in enumerate(runs):
            while run:
                runs[index] = run = _round(run, goal)
    except KeyboardInterrupt:
        for member in (member for run in runs for member in run):
            member.notes, member.stopped = (INTERRUPTED,), "interrupted"


def _round(members: list[_Member], goal: Goal) -> list[_Member]:
    """Grow those that have to go on, and return them."""
    members = [member for member in members if member.failure is None]
    if not members:
        return []
    lacking = np.array([goal.shortfall(x.pools, x.pilot_steps) for x in members])
    lengths = np.array([[pool.cycle_steps for pool in x.pools] for x in members])
    have = np.array([[pool.steps for pool in x.pools] for x in members])
    room = np.array([goal.cap - x.pilot_steps - sum(p.spent for p in x.pools) for x in members])
    needed = lacking * lengths
    for row, member in enumerate(members):
        need = needed[row].sum()
        if need and is_out_of_reach(need, room[row], goal.cap, lengths[row].max()):
            member.notes, member.stopped = (short_of_goal(need, goal.cap),), "max_steps"
            needed[row] = 0
    goes_on = needed.any(axis=1)
    if not goes_on.any():
        return []
    if goal.cycles is None and goal.steps is None:
        is_near = (have + needed).sum(axis=1)[goes_on].max() <= _COMPANY * have.sum(axis=1)
        has_room = needed.sum(axis=1).max() < room
        goes_on |= is_near & has_room & [member.stopped is None for member in members]
    members = [member for member, x in zip(members, goes_on, strict=True) if x]
    for term in range(needed.shape[1]):
        pool, most = members[0].pools[term], LARGEST_ROUND / len(members)
        if goal.steps is None:  # early error bars and cycle lengths are rough
            most = min(most, 3 * have[goes_on, term].max())
        most = min(max(most, _SMALL_ROUND), 0.75 * room[goes_on].min() / needed.shape[1])
        steps = min(needed[goes_on, term].max(), most)
        if not steps > 0:
            continue
        if goal.cycles is None:
            lanes = _lane_count(pool, steps, len(members))
            _grow(members, term, Budget(steps=int(np.ceil(steps / lanes))), lanes, steps)
        else:
            share = max(most / lengths[goes_on, term].max(), pool.least_lanes)
            _grow_exactly(
                members, term, np.minimum(lacking[goes_on, term], share).astype(int), steps
            )
    return members


def _grow_exactly(members: list[_Member], term: int, counts: np.ndarray, steps: float) -> None:
    """By those numbers of cycles."""
    pool = members[0].pools[term]
    wanted = max(_lane_count(pool, steps, len(members)), pool.least_lanes)
    least_each = 4 if pool.path.cycles.dependent else 1  # a lane has to hold pairs of neighbours
    for count in np.unique(counts[counts > 0]):
        lanes = int(np.clip(count // least_each, 1, wanted))
        alike = [x for x, own in zip(members, counts, strict=True) if own == count]
        _grow(alike, term, Budget(cycles=evenly(count, lanes)), lanes, steps)


def _lane_count(pool: Pool, steps: float, values: int) -> int:
    """For one value."""
    groups = pool.least_lanes
    spare = min(steps // 1024, 2**20 // values) if pool.is_wide else steps // 2**17
    spare = min(spare, TABLE_BYTES // pool.path.table_bytes // values)
    return int(min(max(groups, spare // groups * groups), max(steps // _LEAST_LANE, 1)))


def _grow(members: list[_Member], term: int, budget: Budget, lanes: int, steps: float = 0) -> None:
    """Give each that many more lanes, of about those `steps` in all. Sharers of a path run
    side by side."""
    by_path: dict[int, list[_Member]] = defaultdict(list)
    for member in members:
        if isinstance(pool := member.pools[term], LanePool):
            pool.lengthen(steps)
        elif member.failure is None:
            by_path[id(member.pools[term].path)].append(member)
    for sharers in by_path.values():
        pools = [member.pools[term] for member in sharers]
        jobs = jax.tree.map(lambda *x: np.concatenate(x), *(x.jobs(lanes, budget) for x in pools))
        results = pools[0].run(jobs, steps * len(members), lambda progress: None)
        for index, (member, pool) in enumerate(zip(sharers, pools, strict=True)):
            own = slice(index * lanes, (index + 1) * lanes)
            clock, tables = jax.tree.map(lambda x, own=own: x[own], results)
            pool.spent += int(clock.steps.sum())
            if clock.met.all():
                pool.add(clock, tables)
            else:
                member.failure = StepLimitError(pool.path.stall_message(pool.patience))
