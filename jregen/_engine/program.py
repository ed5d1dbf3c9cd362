"""The compiled part of a run: advance all lanes, and collect those that have finished."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._chains.loops import add_by_lane, select, take
from .._chains.walks import FiniteWalk
from .._segments.clock import Budget, Clock, digest_paths
from .._segments.probes import Probe
from .._segments.tally import Block, Carry


class Jobs(NamedTuple):
    """One row per replication. `given` holds one entry per tally, or nothing."""

    seed: Any
    budget: Budget
    given: Any = None
    context: Any = None  # passed on to the reduction


class Lanes(NamedTuple):
    state: Any
    blocks: Any
    clock: Clock
    carries: tuple[Carry, ...]
    path_counts: Any
    landed: Any  # too near its end to leap


class Program(eqx.Module):
    """A walk, its regenerations, and what to tally.

    With `summaries`, lanes leap: they take whole paths of several steps at once, until the block
    in which their budget ends. `collect` takes that one step by step, on the same path.
    """

    walk: Any
    regenerates: Probe
    tallies: tuple[Any, ...]
    delayed: bool = eqx.field(static=True, default=False)
    summaries: Any = None

    @property
    def can_leap(self) -> bool:
        strides = isinstance(self.walk, FiniteWalk) and self.walk.stride > 1
        plain = self.regenerates.follows_edge and not self.delayed
        return strides and plain and all(tally.can_leap for tally in self.tallies)

    def blank(self) -> Lanes:
        """One fresh lane."""
        leaps = self.summaries is not None
        return Lanes(
            self.walk.origin(),
            np.int64(0),
            Clock.fresh(self.delayed),
            tuple(tally.blank() for tally in self.tallies),
            np.zeros(self.walk.paths.shape[0], np.uint32) if leaps else None,
            np.False_,
        )

    def _step_block(self, lanes: Lanes, jobs: Jobs) -> Lanes:
        moving = ~lanes.clock.done(jobs.budget)
        state, steps = self.walk.block(lanes.state, jobs.seed, lanes.blocks)
        regenerates = self.regenerates(steps)
        clock, active = lanes.clock.advance(regenerates, jobs.budget, moving, self.delayed)
        block = Block(steps, regenerates, active)
        given = jobs.given or [None] * len(self.tallies)
        carries = [
            tally.add(carry, block, extra)
            for tally, carry, extra in zip(self.tallies, lanes.carries, given, strict=True)
        ]
        return _moved(lanes, moving, state, clock, carries)

    def _leap_block(self, lanes: Lanes, jobs: Jobs) -> Lanes:
        digest, summaries = self.summaries
        state, path = self.walk.draw_paths(lanes.state, jobs.seed, lanes.blocks)
        clock = lanes.clock.leap(take(digest, path), self.walk.stride)
        moving = ~lanes.landed & clock.within(jobs.budget)
        active = jnp.broadcast_to(moving, path.shape)
        carries = [
            tally.leap(carry, summary, path, active)
            for tally, carry, summary in zip(self.tallies, lanes.carries, summaries, strict=True)
        ]
        return _moved(lanes, moving, state, select(moving, clock, lanes.clock), carries)._replace(
            path_counts=add_by_lane(
                lanes.path_counts, path, active.astype(lanes.path_counts.dtype)
            ),
            landed=~moving & (jobs.budget.limit > 0),  # an idle lane stays blank
        )

    def _tables(self, lane: Lanes) -> list[Any]:
        tables = [t.table(carry) for t, carry in zip(self.tallies, lane.carries, strict=True)]
        if self.summaries is None:
            return tables
        counts = lane.path_counts.astype(float)
        return [
            tally.absorb(table, summary, counts)
            for tally, table, summary in zip(self.tallies, tables, self.summaries[1], strict=True)
        ]


def _moved(lanes: Lanes, moving: Array, state: Any, clock: Clock, carries: list[Carry]) -> Lanes:
    return lanes._replace(
        state=select(moving, state, lanes.state),
        blocks=lanes.blocks + moving,
        clock=clock,
        carries=tuple(
            Carry(select(moving, new.pending, old.pending), new.sums)
            for new, old in zip(carries, lanes.carries, strict=True)
        ),
    )


def summarise(program: Program) -> Any:
    """The `summaries` of a program that can leap."""
    steps = program.walk.along(program.walk.paths.T)
    regenerates = program.regenerates(steps)
    block = Block(steps, regenerates, jnp.ones_like(regenerates))
    return digest_paths(regenerates), [tally.summarise(block) for tally in program.tallies]


def advance(
    lanes: Lanes, program: Program, jobs: Jobs, wanted: Array, blocks: Array
) -> tuple[Lanes, tuple[Clock, Array, Array]]:
    """Run at most `blocks` blocks, or until `wanted` lanes are ready to collect.

    Also gives the clocks, the lanes that are ready, and whether the model has misbehaved.
    """
    block = program._step_block if program.summaries is None else program._leap_block
    ready = lambda lanes: lanes.landed | lanes.clock.done(jobs.budget)
    _, lanes = lax.while_loop(
        lambda loop: (loop[0] < blocks) & (ready(loop[1]).sum() < wanted),
        lambda loop: (loop[0] + 1, block(loop[1], jobs)),
        (0, lanes),
    )
    return lanes, (lanes.clock, ready(lanes), jnp.any(program.walk.faulty(lanes.state)))


def collect(
    lanes: Lanes, program: Program, reduce: Any, jobs: Jobs, batches: Array, count: Array
) -> tuple[Lanes, tuple[Clock, Any]]:
    """Finish, reduce and clear the lanes in the first `count` rows of `batches`.

    Rows have one length whatever the number of lanes, so that rounding never depends on it.
    """

    @jax.jit  # traced once, for its shapes and for the loop
    def finish(batch: Lanes, jobs: Jobs) -> Any:
        if program.summaries is not None:
            batch = program._step_block(batch, jobs)
        one = lambda lane, extra: reduce(program._tables(lane), lane.clock.cycles * 1.0, extra)
        return batch.clock, jax.vmap(one)(batch, jobs.context)

    def rows(lanes: Lanes, index: Array) -> tuple[Lanes, Jobs]:
        return jax.tree.map(lambda leaf: take(leaf, index), (lanes, jobs))

    def keep(row: Array, results: Any) -> Any:
        finished = finish(*rows(lanes, batches[row]))
        return jax.tree.map(lambda kept, new: kept.at[row].set(new), results, finished)

    def clear(row: Array, lanes: Lanes) -> Lanes:
        reset = lambda leaf, blank: leaf.at[batches[row]].set(blank, mode="promise_in_bounds")
        return jax.tree.map(reset, lanes, program.blank())

    shapes = finish.eval_shape(*rows(lanes, batches[0]))
    results = jax.tree.map(lambda x: jnp.zeros((len(batches), *x.shape), x.dtype), shapes)
    results = lax.fori_loop(0, count, keep, results)
    # The barrier lets the lanes be cleared in place, after they have been read.
    lanes, results = lax.optimization_barrier((lanes, results))
    return lax.fori_loop(0, count, clear, lanes), results
