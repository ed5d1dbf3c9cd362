"""Targets of a finite chain, and the hitting rewards that need no computation."""

from typing import NamedTuple

import numpy as np

from .._types import State
from .finite import FiniteChain
from .rewards import Reward, Target


class FiniteTarget(NamedTuple):
    start: int
    goal: np.ndarray
    answer: float | None  # where the chain's structure alone settles it


def find_target(chain: FiniteChain, target: Target, reward: Reward, start: State) -> FiniteTarget:
    states, moves = chain.vocabulary.states, chain.moves
    root = chain.initial_index if start is None else states.index(start, "start")
    goal = chain.vocabulary.subset(target, "The target")
    if not goal.any():
        raise ValueError("The target is empty, or holds no state of the chain, so it is never hit.")
    rate, lump = chain.edge_reward(reward)
    if goal[root]:
        return FiniteTarget(root, goal, 0.0)
    trapped = moves.reachable(root, ~goal[moves.source]) & ~moves.leads_to(goal)
    if not trapped.any():
        return FiniteTarget(root, goal, None)
    forever = (trapped & (moves.closed_class >= 0))[moves.source]
    earned = (rate * chain.mean_holding)[moves.source] + (0 if lump is None else lump)
    if earned[forever].min() >= 0 and earned[forever].max() > 0:
        return FiniteTarget(root, goal, np.inf)
    raise ValueError(
        f"From {states.label(root)!r} the target may never be hit: it is unreachable from "
        f"{states.describe(np.flatnonzero(trapped))}. Add those states to the target."
    )
