"""A short run that finds where a chain spends its time. Its data reaches no estimate.

The seed is fixed, so a chain's default return state is the same for every key.
"""

from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float64, Int

from .._errors import StepLimitError
from . import streams
from .moves import Moves
from .tracing import Traced

_SEED = streams.branch("pilot")
_LANES = 64
_BLOCK = 256
_MOST_BLOCKS = 1024
_KEPT_BYTES = 2**27
_ENOUGH_VISITS = 25

NOT_FINITE = (
    "step returned NaN, or a negative or infinite duration. Look for a division by zero, or the "
    "logarithm or root of a negative number."
)


def _drifts(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the lanes' averages, of shape (lanes, coordinates), moved the same way."""
    change = later - earlier
    return bool((np.abs(change.mean(0)) > 5 * change.std(0) / np.sqrt(len(change))).any())


def _has_mixed(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether lanes that began far apart have forgotten where."""
    return bool((later - earlier).var() >= (later.var() + earlier.var()) / 2)


def finite_visits(moves: Moves, among: Bool[np.ndarray, " states"]) -> Int[np.ndarray, " states"]:
    """Visits to each state in the latest of several ever longer windows."""
    rng = np.random.default_rng(_SEED)
    table, paths = moves.sampler
    state = rng.choice(np.flatnonzero(among), 4 * _LANES).astype(np.int32)
    earlier = None
    for length in 2 ** np.arange(5, 13):
        seen = []
        for word in rng.integers(2**64, size=(length, state.size), dtype=np.uint64):
            payload = table.draw_on_host(state, word)
            state = (payload if paths is None else payload & 0xFFFF).astype(np.int32)
            seen.append(payload)
        visited = np.array(seen)[..., None]
        if paths is not None:
            visited = moves.target[paths[visited[..., 0] >> 16]]
        later = visited.mean(axis=(0, 2))[:, None]
        if earlier is not None and not _drifts(earlier, later) and _has_mixed(earlier, later):
            break
        earlier = later
    return np.bincount(visited.ravel(), minlength=moves.size)


class StepPilot(NamedTuple):
    sample: Any  # a pytree of visited states
    durations: Float64[np.ndarray, " sample"]
    frequent: Any  # a pytree of the states that recur, the most visited first
    share: Float64[np.ndarray, " frequent"]

    def state(self, rank: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[rank], self.frequent)


@jax.jit
def _block(move: Traced, state: Any, seeds: Any, block: Any) -> Any:
    def step(state: Any, words: Any) -> Any:
        following, duration = jax.vmap(move)(words, state)
        return following, (state, duration)

    return lax.scan(step, state, streams.bits(seeds, block, _BLOCK))


def step_pilot(move: Traced, initial: Any) -> StepPilot:
    """Run ever longer windows until the drift has stopped and some state recurs."""
    seeds = streams.lane_seeds(_SEED, 0, _LANES)
    state = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_LANES, *leaf.shape)), initial)
    coordinates = sum(leaf.size for leaf in jax.tree.leaves(initial))
    most_kept = int(np.clip(_KEPT_BYTES // (8 * coordinates * _LANES * _BLOCK), 1, 64))
    earlier, block = None, 0
    while block < _MOST_BLOCKS:
        kept: deque[Any] = deque(maxlen=most_kept)
        for _ in range(max(block, 4)):
            state, seen = _block(move, state, seeds, np.full(_LANES, block))
            kept.append(seen)
            block += 1
        states, durations = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
        leaves = [leaf.reshape(*durations.shape, -1) for leaf in jax.tree.leaves(states)]
        values = np.concatenate(leaves, axis=2, dtype=float) + 0.0  # -0.0 is the state 0.0
        if np.isnan(values).any() or not ((durations >= 0) & (durations < np.inf)).all():
            raise ValueError(NOT_FINITE)
        later = np.clip(values, -1e100, 1e100).mean(axis=0)
        drifting, earlier = earlier is None or _drifts(earlier, later), later
        if drifting:
            continue
        pilot = _count(states, durations, values)
        if pilot.share.size or durations.size >= most_kept * _LANES * _BLOCK:
            return pilot
    raise StepLimitError(
        f"The state was still drifting at the pilot run's cap of {block * _BLOCK:,} steps a lane, "
        "so no return state was found. The model may be unstable (a queue with load above 1), "
        "or its state may hold a clock or a counter. If it is only slow, pass start."
    )


def _count(states: Any, durations: np.ndarray, values: np.ndarray) -> StepPilot:
    digest = np.zeros(durations.size, np.uint64)
    for column in values.reshape(durations.size, -1).T:
        digest = streams.mix(digest + column.view(np.uint64))
    distinct, counts = np.unique(digest, return_counts=True)
    recurring = np.isin(digest, distinct[counts >= _ENOUGH_VISITS])
    _, first, counts = np.unique(digest[recurring], return_index=True, return_counts=True)
    top = np.argsort(-counts, kind="stable")[:64]

    def rows(index: np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[index], states)

    sample = np.random.default_rng(_SEED).integers(durations.size, size=2**14)
    frequent = rows(np.flatnonzero(recurring)[first[top]])
    return StepPilot(
        rows(sample), durations.ravel()[sample], frequent, counts[top] / durations.size
    )
