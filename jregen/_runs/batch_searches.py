"""Which values of a large batch are searched along the rates. One search can outlast a value's run.

A rare state misleads in a band of values: where it still matters, but is no longer seen. So a few
values are searched at first, and then the neighbours of any that looks amiss.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from .._chains.mover import Mover
from .._chains.rates import is_searchable
from .._chains.structures import flatten
from .pool import Pool

MOST_SEARCHED = 32  # values, up to which all are
_MOST_FOLLOWED = 128  # further searches, for each path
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
    pairs = list(itertools.pairwise(sorted(placed, key=lambda x: _place(x[0]))))
    waiting = {pool for _, pool in placed if not pool.is_searched}
    enough = max(len(waiting) - _MOST_FOLLOWED, 0)
    for order in (pairs[::-1], pairs):  # so that a finding spreads either way
        for (low, lower), (high, higher) in order:
            # Where a param falls, a row of a grid has ended.
            are_near = bool((flatten(low.params) <= flatten(high.params)).all())
            for pool, other in ((lower, higher), (higher, lower)):
                if len(waiting) > enough and pool in waiting and _is_suspect(pool, other, are_near):
                    waiting.remove(pool)
                    pool.search()


def _is_suspect(pool: Pool, neighbour: Pool, are_near: bool) -> bool:
    for own, other in zip(pool.drafts().values(), neighbour.drafts().values(), strict=True):
        jumps = are_near and np.any((other.stderr > _JUMP * own.stderr) & (own.stderr > 0))
        if not own.doubts and (other.doubts or jumps):
            return True
    return False
