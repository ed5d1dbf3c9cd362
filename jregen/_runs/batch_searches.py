"""Which values of a large batch are searched along the rates. One search can outlast a value's run.

A rare state misleads in a band of values: where it still matters, but is no longer seen. So a few
values are searched at first, and then the neighbours of any that looks amiss.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from .._chains.mover import Mover
from .._chains.rates import is_searchable
from .._chains.structures import flatten
from .pool import Pool

MOST_SEARCHED = 32  # values, up to which all are
_MOST_FOLLOWED = 128  # further searches, for each path
_MOST_AXES = 4
_HIDDEN = 0.01  # of a standard error; so much can matter to the gap between two values
_JUMP = 3  # between the standard errors of neighbours, where one saw what the other did not


def _place(mover: Mover) -> list[float]:
    return flatten(mover.params).tolist()


def limit_searches(movers: list[Mover]) -> None:
    """Among many values, to the middle one and the ends of a curve, or the corners of a grid."""
    if len(movers) <= MOST_SEARCHED:
        return
    ordered = sorted(movers, key=_place)
    points = _varying(ordered)
    scaled = points / np.ptp(points, axis=0)
    directions = itertools.product((-1, 1), repeat=points.shape[1])
    chosen = {0, len(movers) // 2, len(movers) - 1, *((scaled @ x).argmax() for x in directions)}
    for rank, mover in enumerate(ordered):
        mover.is_searched = mover.stands_for_others = rank in chosen


def _varying(movers: list[Mover]) -> np.ndarray:
    """By value, the first few params that are not the same for all."""
    points = np.array([_place(mover) for mover in movers])
    return points[:, np.ptp(points, axis=0) > 0][:, :_MOST_AXES]


def search_near_doubts(pools: Iterable[Pool]) -> None:
    """`pools` are those of one path or term, at each value."""
    placed = [(x.mover, x) for x in pools if x.cycles and x.mover and is_searchable(x.mover.chain)]
    if all(pool.is_searched for _, pool in placed):
        return
    around = defaultdict(list)
    for row, beside, are_near in _neighbours(_varying([mover for mover, _ in placed])):
        around[placed[row][1]].append((placed[beside][1], are_near))
    waiting, left = list(around), _MOST_FOLLOWED
    for pool in waiting:  # each that is searched joins them again
        for other, are_near in around[pool]:
            if left and not other.is_searched and _is_suspect(other, pool, are_near):
                other.search()
                waiting.append(other)
                left -= 1


def _neighbours(points: np.ndarray) -> Iterator[tuple[int, int, bool]]:
    """Rows that follow each other along an axis of a grid, both ways round, and whether they are
    near: where a param falls, a line of the grid has ended."""
    for axis in range(points.shape[1]):
        for low, high in itertools.pairwise(np.lexsort(np.roll(points.T, -axis, axis=0))):
            are_near = bool((points[low] <= points[high]).all())
            yield from ((low, high, are_near), (high, low, are_near))


def _is_suspect(pool: Pool, neighbour: Pool, are_near: bool) -> bool:
    for own, other in zip(pool.drafts().values(), neighbour.drafts().values(), strict=True):
        jumps = are_near and np.any((other.stderr > _JUMP * own.stderr) & (own.stderr > 0))
        hides = other.unseen is not None and np.any(
            abs(other.unseen[0]) > _HIDDEN * other.stderr.ravel()
        )
        if not own.doubts and (other.doubts or jumps or hides):
            return True
    return False
