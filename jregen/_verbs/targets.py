"""Targets of a finite chain, and the hitting rewards that need no computation."""

from typing import Any, NamedTuple

import numpy as np

from .._chains.finite import FiniteChain
from .measures import HittingReward


class Target(NamedTuple):
    start: int
    goal: np.ndarray
    answer: float | None  # where the chain's structure alone settles it


def find_target(chain: FiniteChain, measure: HittingReward, start: Any) -> Target:
    states, moves = chain._names.states, chain._moves
    root = chain._initial if start is None else states.index(start, "start")
    goal = chain._names.subset(measure.target, "The target")
    if not goal.any():
        raise ValueError("The target is empty, so it is never hit. Name at least one state.")
    rate, lump = chain._reward(measure.reward)
    if goal[root]:
        return Target(root, goal, 0.0)
    trapped = moves.reachable(root, ~goal[moves.source]) & ~moves.leads_to(goal)
    if not trapped.any():
        return Target(root, goal, None)
    forever = (trapped & (moves.closed_class >= 0))[moves.source]
    earned = (rate * chain._mean_holding)[moves.source] + (0 if lump is None else lump)
    if earned[forever].min() >= 0 and earned[forever].max() > 0:
        return Target(root, goal, np.inf)
    raise ValueError(
        f"From {states.label(root)!r} the target may never be hit: it is unreachable from "
        f"{states.describe(np.flatnonzero(trapped))}. Add those states to the target."
    )
