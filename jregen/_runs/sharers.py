"""Pools that share a path, as values of `over` do, run and are evaluated side by side."""

from collections import defaultdict
from collections.abc import Iterable

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._engine.widths import shared_cpu_lanes
from .._jax import kernels
from .._statistics.evaluation import Evaluation, Evaluator
from .._tallies.columns import Table
from .paths import SamplePath
from .pool import Pool, evaluate_groups

MANY_VALUES = 32  # past this, what each value costs by itself begins to count
_EVALUATED_AT_ONCE = 16  # fixed, so that all rounds share a compilation


def _crowds(pools: Iterable[Pool]) -> list[list[Pool]]:
    by_path: dict[SamplePath, list[Pool]] = defaultdict(list)
    for pool in pools:
        by_path[pool.path].append(pool)
    return [sharers for sharers in by_path.values() if len(sharers) > MANY_VALUES]


def widen_shared(pools: Iterable[Pool]) -> None:
    for crowd in _crowds(pools):
        lanes = shared_cpu_lanes(crowd[0].path.program)
        for pool in crowd:
            pool.usual_lanes = max(pool.usual_lanes, lanes)


def _evaluate_each(
    evaluators: list[Evaluator], tables: tuple[list[Table], Array]
) -> list[Evaluation]:
    return lax.map(lambda own: evaluate_groups(evaluators, *own), tables)


def draft_shared(pools: Iterable[Pool]) -> None:
    """Prepare their drafts, in fewer calls than each would take alone."""
    for crowd in _crowds(pools):
        waiting = [pool for pool in crowd if pool.cycles and not pool.is_drafted]
        for low in range(0, len(waiting), _EVALUATED_AT_ONCE):
            some = waiting[low : low + _EVALUATED_AT_ONCE]
            padded = some + some[:1] * (_EVALUATED_AT_ONCE - len(some))
            each = [(pool.held.groups, pool.held.cycles) for pool in padded]
            tables = jax.tree.map(lambda *x: np.stack(x), *each)
            found = kernels.call(_evaluate_each, some[0].device, some[0].path.evaluators, tables)
            for row, pool in enumerate(some):
                pool.review(jax.tree.map(lambda x, row=row: x[row, ...], found))
