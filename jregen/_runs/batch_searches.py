"""Which values of a large batch are searched along the rates. One search can outlast a value's run.

A rare state misleads in a band of values: where it still matters, but is no longer seen. So a few
values are searched at first, and then the neighbours of any that looks amiss.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from .._chains.mover import Mover
from .._chains.rates import is_searchable
from .._chains.structures import flatten
from .pool import Pool

MOST_SEARCHED = 32  # values, up to which all are
_MOST_FOLLOWED = 128  # further searches, for each path
_MOST_AXES = 4
_JUMP = 3  # between the standard errors of neighbours, where one saw what the other did not


def _place(mover: Mover) -> list[float]:
    return flatten(mover.params).tolist()


def limit_searches(movers: list[Mover]) -> None:
    """Among many values, to the least, the middle one and the greatest."""
    if len(movers) <= MOST_SEARCHED:
        return
    for rank, mover in enumerate(sorted(movers, key=_place)):
        is_chosen = rank in (0, len(movers) // 2, len(movers) - 1)
        mover.is_searched = mover.stands_for_others = is_chosen


def search_near_doubts(pools: Iterable[Pool]) -> None:
    """`pools` are those of one path or term, at each value."""
    placed = [(x.mover, x) for x in pools if x.cycles and x.mover and is_searchable(x.mover.chain)]
    if all(pool.is_searched for _, pool in placed):
        return
    points = np.array([_place(mover) for mover, _ in placed])
    pairs = [(placed[i][1], placed[j][1], are_near) for i, j, are_near in _neighbours(points)]
    for _ in range(_MOST_FOLLOWED):
        suspects = (pair[0] for pair in pairs if not pair[0].is_searched and _is_suspect(*pair))
        if (pool := next(suspects, None)) is None:
            return
        pool.search()


def _neighbours(points: np.ndarray) -> Iterator[tuple[int, int, bool]]:
    """Rows that follow each other along an axis of a grid, both ways round, and whether they are
    near: where a param falls, a line of the grid has ended."""
    points = points[:, np.ptp(points, axis=0) > 0]
    for axis in range(min(points.shape[1], _MOST_AXES)):
        for low, high in itertools.pairwise(np.lexsort(np.roll(points.T, -axis, axis=0))):
            are_near = bool((points[low] <= points[high]).all())
            yield from ((low, high, are_near), (high, low, are_near))


def _is_suspect(pool: Pool, neighbour: Pool, are_near: bool) -> bool:
    for own, other in zip(pool.drafts().values(), neighbour.drafts().values(), strict=True):
        jumps = are_near and np.any((other.stderr > _JUMP * own.stderr) & (own.stderr > 0))
        if not own.doubts and (other.doubts or jumps):
            return True
    return False
