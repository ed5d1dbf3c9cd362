"""Pilot lanes that keep only sums over each block of their moves."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._errors import Misstep
from .._jax import streams
from .._jax.tracing import Traced, trace
from .._types import PyTree, State
from .mover import Move, Mover
from .pilot import Step

BLOCK = 256  # steps


@jax.jit
def _block(move: Step, summed: Traced, state: State, seeds: Array, number: Array) -> PyTree:
    def step(state: State, words: Array) -> tuple[State, tuple[State, State, Array, Array]]:
        following, duration = jax.vmap(move)(words, state)
        return following, (state, following, duration, words)

    state, moves = lax.scan(step, state, streams.bits(seeds, jnp.full(seeds.shape, number), BLOCK))
    is_sound = ((moves[2] >= 0) & (moves[2] < np.inf)).all(axis=0)
    for leaf in jax.tree.leaves(state):
        is_sound &= (leaf == leaf).all(axis=tuple(range(1, leaf.ndim)))
    return state, (is_sound, jax.vmap(summed, 1)(*moves))


def each_move(function: Callable[[Move], Array], moves: Move) -> Array:
    """A row for each move of a block."""
    one = lambda x, y, time, word: function(Move(x, y, time, word, moves.params))
    return jax.vmap(one)(*moves[:4]).reshape(BLOCK, -1)


class BlockLanes:
    """`summed` takes one lane's block, as a `Move` of arrays. `move` replaces the mover's."""

    def __init__(
        self,
        mover: Mover,
        first: State,
        summed: Callable[[Move], PyTree],
        seeds: np.ndarray,
        move: Step | None = None,
    ) -> None:
        rows = lambda count: jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), first)
        examples = rows(BLOCK), rows(BLOCK), np.ones(BLOCK), np.zeros(BLOCK, np.uint64)
        self._summed = trace(lambda x, y, t, w: summed(Move(x, y, t, w, mover.params)), *examples)
        self._mover, self._move = mover, move or mover.as_pytree()
        self._state, self._seeds, self.blocks = rows(seeds.size), seeds, 0

    def run(self, blocks: int) -> PyTree:
        """The next blocks' sums, with leading axes of blocks and lanes."""
        found = []
        for number in range(self.blocks, self.blocks + blocks):
            arguments = self._move, self._summed, self._state, self._seeds, np.int64(number)
            self._state, sums = _block(*arguments)
            found.append(sums)
        self.blocks += blocks
        is_sound, sums = jax.tree.map(lambda *parts: np.stack(parts), *found)
        if not is_sound.all():
            lane = np.argmin(is_sound.all(axis=0))
            with self._mover.explaining():
                raise Misstep(jax.tree.map(lambda leaf: np.asarray(leaf)[lane], self._state))
        return sums
