"""A weighted ensemble of walkers.

At each jump a walker forks in two, and one child takes any possible event. The children are then
merged so that rare levels keep as many as common ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chains.events import pick
from .._jax import streams
from .._jax.tracing import Traced
from .._statistics.regions import LEVELS
from .._types import PyTree, State

WALKERS, _SNAPSHOTS = 256, 128
_BETWEEN = 7  # jumps; odd, since many chains have the period 2
_NEGLIGIBLE = 1e-15  # a level of less weight is not worth a walker
_RARE_EVENT = 0.1  # its chance, over that of an even choice

_Walkers = tuple[State, Array]  # and their weights


class Fork(NamedTuple):
    children: State
    chances: Array
    levels: Array  # of the children
    steps: Array  # that the stay takes, with those that change nothing


def two_events(chances: Array, word: Array) -> tuple[Array, Array]:
    """One of any chance and one by its chance, with shares that add to 1 and have no bias.

    The second would seldom be a rare event, so the first carries that whole chance when it is one.
    """
    is_possible = chances > 0
    is_common = chances * is_possible.sum() > _RARE_EVENT
    first = pick(is_possible * 1.0, word)[0]
    others = jnp.where(jnp.arange(chances.size) == first, 0, chances)
    others = jnp.where(is_common | ~(others * is_common).any(), others, 0)
    second, rest = pick(others, streams.word_at(word, 1))
    # Beside a sole common event, the second is a rare one, and carries a part.
    boosted = chances[first] * (is_possible.sum() - (is_common.sum() == 1))
    shares = jnp.where(
        is_common[first],
        jnp.array([chances[first], rest]) / (chances[first] + rest),
        jnp.array([boosted, 1 - boosted]) * is_possible.any(),
    )
    return jnp.array([first, jnp.where(rest > 0, second, first)]), shares


@jax.jit
def walk(
    fork: Traced, described: Traced, states: State, seeds: Array, setting: PyTree
) -> tuple[_Walkers, tuple[Array, ...]]:
    """The last walkers, and snapshots. `setting.is_followed` picks the features that count."""

    def jump(walkers: _Walkers, words: Array) -> tuple[_Walkers, Fork]:
        states, weights = walkers
        forks = jax.vmap(fork, (0, 0, None))(words, states, setting)
        in_one_row = lambda leaf: lax.collapse(leaf, 0, 2)
        children, levels = jax.tree.map(in_one_row, (forks.children, forks.levels))
        shares = (weights[:, None] * forks.chances).ravel()
        chosen, weights = _merged(
            shares,
            levels.astype(int) * setting.is_followed,
            streams.uniform(streams.side_stream(words, 1)),
        )
        return (jax.tree.map(lambda leaf: leaf[chosen], children), weights), forks

    def stretch(walkers: _Walkers, number: Array) -> tuple[_Walkers, tuple[Array, ...]]:
        words = streams.bits(seeds, jnp.full(seeds.shape, number), _BETWEEN)
        following, forks = lax.scan(jump, walkers, words)
        first = forks.chances[0], forks.levels[0], forks.steps[0]
        return following, (walkers[1], *first, jax.vmap(described, (0, None))(walkers[0], setting))

    start = states, jnp.full(WALKERS, 1 / WALKERS)
    return lax.scan(stretch, start, jnp.arange(_SNAPSHOTS))


def _merged(weights: Array, levels: Array, uniforms: Array) -> tuple[Array, Array]:
    """Survivors and their weights. Neighbours in rarity merge, which keeps a level's weight."""
    features = np.arange(levels.shape[1])
    by_level = jnp.zeros((features.size, LEVELS)).at[features, levels].add(weights[:, None])
    rarity = by_level[features, levels].min(axis=1)
    order = _ascending(rarity)  # the lightest first, or the sums would lose them
    claims, totals = (
        jnp.append(0, jnp.cumsum(x[order])) for x in (weights / (rarity + _NEGLIGIBLE), weights)
    )
    borders = jnp.interp(jnp.linspace(0, claims[-1], WALKERS + 1), claims, totals)
    merged = jnp.maximum(jnp.diff(borders), 0)
    return order[jnp.searchsorted(totals[1:-1], borders[:-1] + uniforms * merged)], merged


def _ascending(weights: Array) -> Array:
    """`argsort` of numbers that are not negative, but for their last bits, which hold the index:
    a CPU sorts one array of integers five times as fast."""
    index_bits = 2 ** (weights.size - 1).bit_length() - 1
    keys = lax.bitcast_convert_type(weights, jnp.int64) & ~index_bits | np.arange(weights.size)
    return lax.sort(keys, is_stable=False) & index_bits
