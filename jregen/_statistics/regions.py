"""What seldom visited regions add to a mean, and whether an error bar can hide it.

A region is a level set: the states in which some feature is at least, or at most, some level.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int
from scipy import sparse

LEVELS = 128
_RARE = 1e-5  # entries a step; the pilot sees too little of such a region to fit it
_MARGIN = 3  # the noise kept over theirs, so that to miss them costs under a standard error
_SURELY_SEEN = 5  # entries due in a run


class Flows(NamedTuple):
    """States by their shares of the time, and moves from them by how often they are made."""

    levels: Int[np.ndarray, "states features"]
    time: Float64[np.ndarray, " states"]
    reward: Float64[np.ndarray, "states entries"]  # rates
    control: Float64[np.ndarray, "states entries"]
    source: Int[np.ndarray, " moves"]
    after: Int[np.ndarray, "moves features"]  # levels
    frequency: Float64[np.ndarray, " moves"]  # a step


class Regions(NamedTuple):
    """`reward` and `control` are what each region adds to their means."""

    frequency: Float64[np.ndarray, " regions"]  # entries a step
    reward: Float64[np.ndarray, "regions entries"]
    control: Float64[np.ndarray, "regions entries"]

    def noise(self) -> np.ndarray:
        """The standard error times the root of the steps, below which rare ones would mislead."""
        is_rare = self.frequency < _RARE
        spread = np.abs(self.reward + self.control) / np.sqrt(self.frequency)[:, None]
        return _MARGIN * spread[is_rare].max(axis=0, initial=0)

    def missed(self, steps: float) -> np.ndarray:
        """How far a run of that many steps may be off, for a region that it never entered."""
        is_missed = self.frequency * steps < _SURELY_SEEN
        return np.abs(self.reward + self.control)[is_missed].max(axis=0, initial=0)


def residual_units(reward: np.ndarray, control: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The controlled reward's usual value and spread in some typical states, above its rounding."""
    residual = reward + control
    spread = residual.std(axis=0) + 1e-9 * np.abs(reward).max(axis=0)
    return np.median(residual, axis=0), np.where(spread > 0, spread, 1e-9)


def regions_of(flows: Flows, growth: float = 1.0) -> Regions:
    """Flows that have not settled enter a long stay more often than they leave it. Its weight is
    raised until they balance, by a factor of at most `growth`."""
    rates = np.hstack([flows.reward, flows.control])
    added = flows.time[:, None] * (rates - flows.time @ rates)
    found = []
    for levels, after in zip(flows.levels.T, flows.after.T, strict=True):
        for own, later in ((levels, after), (LEVELS - 1 - levels, LEVELS - 1 - after)):
            entering = _crossing(flows.frequency, own[flows.source], later)
            leaving = _crossing(flows.frequency, later, own[flows.source])
            crossing = np.maximum(entering, leaving)
            is_outer = (crossing > 0) & (_from_each_level(own, flows.time) < 0.5)
            factor = crossing[is_outer] / np.maximum(leaving, crossing / growth)[is_outer]
            sums = _from_each_level(own, added)[is_outer] * factor[:, None]
            found.append(np.column_stack([crossing[is_outer], sums]))
    table = np.concatenate(found)
    return Regions(table[:, 0], *np.hsplit(table[:, 1:], 2))


def _from_each_level(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sums over that level and those above it, from the top down so that small ones survive."""
    rows = np.arange(levels.size + 1)
    by_level = sparse.csc_array((np.ones(levels.size), levels, rows), (LEVELS, levels.size))
    return np.cumsum((by_level @ values)[::-1], axis=0)[::-1]


def _crossing(frequency: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Of the moves with low < level <= high."""
    rises = np.flatnonzero(high > low)
    reached, begun = (_from_each_level(x[rises], frequency[rises]) for x in (high, low))
    return np.where(reached - begun > 1e-12 * reached, reached - begun, 0)
