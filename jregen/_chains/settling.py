"""How long a chain takes to forget its start, judged by the drift and the spread of its lanes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import StepLimitError
from .._jax import streams
from .._types import PyTree, State
from .blocks import BLOCK, BlockLanes, each_move
from .mover import Move, Mover
from .structures import flatten

_SEED = streams.branch("settling")
LANES = 64
_MEMORIES = 8  # in a window that shows the lanes to have mixed
_DRIFT_ERRORS = 4  # standard errors; a false alarm only doubles the pilot
_LEAST_DRIFT = 0.02  # standard deviations; a clock that wraps round moves its mean by less
_PATIENT_BLOCKS, _MOST_BLOCKS = 512, 2048  # in a window, for lanes that drift and that do not
_MOST_WATCHED = 64  # coordinates
_KEPT_STATES, _KEPT_BYTES = 2**14, 2**25

UNMIXED = (
    "The lanes have not forgotten their start: after {:,} steps each, their averages still differ "
    "as if they did not mix. The result may depend on that start. The model may have several "
    "closed classes or deep wells, or no steady state."
)


class Settled(NamedTuple):
    states: State  # stacked: some that the lanes were in at the end
    memory: float  # the longest integrated autocorrelation time, in steps
    warm_up: int  # steps after which a lane has forgotten which of those it began in
    warning: str | None


class _Window(NamedTuple):
    """The moments are by block, lane and watched quantity."""

    means: np.ndarray
    variances: np.ndarray
    states: State

    @property
    def spread(self) -> np.ndarray:
        return np.sqrt(self.variances.mean(axis=(0, 1)) + self.means.var(axis=(0, 1)))

    @property
    def memory(self) -> float:
        with np.errstate(all="ignore"):
            is_varying = self.spread > 1e-12 * np.abs(self.means).max(axis=(0, 1))
            shares = self.means.mean(axis=0).var(axis=0, ddof=1) / self.spread**2
        return float(np.max(shares, where=is_varying, initial=0)) * len(self.means) * BLOCK

    def drifted_from(self, earlier: "_Window") -> bool:
        """In level, or in distance from that level."""
        centre = self.means.mean(axis=(0, 1))
        distance = lambda x: np.sqrt((x.variances + (x.means - centre) ** 2).mean(axis=0))
        level = lambda x: x.means.mean(axis=0)
        change = np.stack([view(self) - view(earlier) for view in (level, distance)])
        margin = _DRIFT_ERRORS * change.std(axis=1) / np.sqrt(LANES)
        least = np.maximum(_LEAST_DRIFT * self.spread, 1e-12 * np.abs(centre))
        return bool((np.abs(change.mean(axis=1)) > np.maximum(margin, least)).any())


def settle(
    mover: Mover, first: State, observe: Callable[[Move], Array], least_states: int = 128
) -> Settled:
    """Run ever longer windows, and watch the state's coordinates and what `observe` gives."""
    size = flatten(first).size
    chosen = np.unique(np.linspace(0, size - 1, _MOST_WATCHED).round().astype(int))
    watched = lambda move: jnp.append(jnp.asarray(flatten(move.state))[chosen], observe(move))

    def summed(moves: Move) -> PyTree:
        values = jnp.clip(jnp.nan_to_num(each_move(watched, moves)), -1e100, 1e100)
        # At a random step, so that the states show every phase of a periodic chain.
        place = moves.word[0] >> np.uint64(56)
        return (
            values.mean(axis=0),
            values.var(axis=0),
            jax.tree.map(lambda x: x[place], moves.state),
        )

    lanes = BlockLanes(mover, first, summed, streams.lane_seeds(_SEED, 0, LANES))
    most_kept = 2 ** max(
        (min(_KEPT_STATES, _KEPT_BYTES // (8 * size)) // LANES).bit_length() - 1, 0
    )

    def window(blocks: int) -> _Window:
        moments, last = [], min(blocks, most_kept)
        for count in [last] * (blocks // last):
            *found, states = lanes.run(count)
            moments.append(found)
        means, variances = map(np.concatenate, zip(*moments, strict=True))
        return _Window(means, variances, jax.tree.map(np.concatenate, states))

    earlier, was_drifting = window(1), True
    while True:
        blocks = lanes.blocks
        later = window(blocks)
        is_drifting, is_mixed = (
            later.drifted_from(earlier),
            _MEMORIES * later.memory <= blocks * BLOCK,
        )
        if is_drifting and blocks >= (_PATIENT_BLOCKS if was_drifting else _MOST_BLOCKS):
            raise StepLimitError(
                f"The lanes were still drifting after {lanes.blocks * BLOCK:,} steps each, so they "
                "have not forgotten their start. The model may be unstable (a queue with load "
                "above 1), or its state may hold a clock or a counter. If it is only slow, begin "
                "it in a more typical state."
            )
        if (
            is_mixed and not is_drifting and blocks * LANES >= least_states
        ) or blocks >= _MOST_BLOCKS:
            warning = None if is_mixed else UNMIXED.format(lanes.blocks * BLOCK)
            memory = max(later.memory, 1.0)
            return Settled(
                later.states,
                memory,
                min(int(_MEMORIES / 2 * memory), blocks * BLOCK // 2) + BLOCK,
                warning,
            )
        earlier, was_drifting = later, is_drifting
