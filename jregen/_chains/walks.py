"""Lanes that move in lockstep, one block of steps at a time.

A block is drawn in stages (bits, then states, then whatever is observed). In one loop XLA would
recompute the bits for every accumulator.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32

from . import streams
from .alias import AliasTable
from .loops import stored, take, tight_scan
from .moves import Moves
from .tracing import Traced

_DRAWS = 64


class Steps(NamedTuple):
    """A block, as arrays of shape (steps, lanes). The compiler drops what nothing reads."""

    edge: Any = None
    source: Any = None
    target: Any = None
    holding: Any = None  # unit exponentials
    coin: Any = None  # uniforms
    signals: Any = ()


class Walk(eqx.Module):
    @property
    def length(self) -> int:
        """Steps in a block."""
        return _DRAWS

    @abc.abstractmethod
    def origin(self) -> Any:
        """The state of one fresh lane."""

    @abc.abstractmethod
    def block(self, state: Any, seeds: Array, number: Array) -> tuple[Any, Steps]: ...

    def faulty(self, state: Any) -> Any:
        """The lanes whose model has misbehaved."""
        return False


class FiniteWalk(Walk):
    table: AliasTable
    paths: Any
    ends: Any  # (source, target) of each edge, where paths are drawn
    start: Any

    @classmethod
    def on(cls, moves: Moves, start: int) -> "FiniteWalk":
        table, paths = moves.sampler
        ends = None if paths is None else (moves.source, moves.target)
        return cls(table, paths, ends, np.int32(start))

    @property
    def stride(self) -> int:
        return 1 if self.paths is None else self.paths.shape[1]

    @property
    def length(self) -> int:
        return _DRAWS * self.stride

    def origin(self) -> Any:
        return self.start

    def draw_paths(
        self, state: Array, seeds: Array, number: Array
    ) -> tuple[Int32[Array, " lanes"], Int32[Array, "draws lanes"]]:
        def step(payload: Array, words: Array) -> Any:
            row = (payload & 0xFFFF).astype(jnp.int32)
            payload = self.table.draw(row, self.table.prepare(words), take)[0]
            return payload, (payload >> 16).astype(jnp.int32)

        last, paths = tight_scan(
            step, state.astype(jnp.uint32), streams.bits(seeds, number, _DRAWS)
        )
        return (last & 0xFFFF).astype(jnp.int32), paths

    def along(self, edge: Array) -> Steps:
        return Steps(edge, take(self.ends[0], edge), take(self.ends[1], edge))

    def block(self, state: Array, seeds: Array, number: Array) -> tuple[Array, Steps]:
        if self.paths is None:

            def step(source: Array, prepared: Any) -> Any:
                payload, outcome = self.table.draw(source, prepared, take)
                target = payload.astype(jnp.int32)
                return target, (outcome, source, target)

            prepared = self.table.prepare(streams.bits(seeds, number, _DRAWS))
            state, (outcome, source, target) = tight_scan(step, state, prepared)
            steps = Steps(take(self.table.entries, outcome), source, target)
        else:
            state, path = self.draw_paths(state, seeds, number)
            offset = np.arange(self.stride, dtype=np.int32)[:, None]
            edge = take(self.paths.ravel(), path[:, None] * self.stride + offset)
            steps = self.along(edge.reshape(self.length, -1))
        side = lambda index: streams.bits(streams.side_stream(seeds, index), number, self.length)
        return state, steps._replace(
            holding=stored(streams.exponential(side(1))), coin=streams.uniform(side(2))
        )


class StepWalk(Walk):
    """`move(bits, state)` returns the next state, the signals, and whether the step was sound."""

    move: Traced
    start: Any

    def origin(self) -> Any:
        return self.start, np.True_

    def block(self, state: Any, seeds: Array, number: Array) -> tuple[Any, Steps]:
        def step(carry: Any, words: Array) -> Any:
            following, signals, sound = jax.vmap(self.move)(words, carry[0])
            return (following, carry[1] & sound), signals

        state, signals = lax.scan(step, state, streams.bits(seeds, number, _DRAWS))
        return state, Steps(signals=signals)

    def faulty(self, state: Any) -> Bool[Array, " lanes"]:
        return ~state[1]
