"""The host loop: threads feed replications to lanes, and refill each lane as it finishes."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from .._chains.pilot import NOT_FINITE
from .._chains.walks import FiniteWalk
from .._segments.clock import Budget, Clock
from . import kernels
from .program import Jobs, Program, advance, collect, summarise
from .resources import Engine, batch_size, lane_count, worker_devices

_CALL_SECONDS = 0.05  # how long Ctrl-C may have to wait


def leaping(program: Program, engine: Engine) -> Program:
    """The program, prepared to leap if it can."""
    if not program.can_leap:
        return program
    summaries = kernels.call(summarise, worker_devices(engine)[0], program)
    return eqx.tree_at(lambda p: p.summaries, program, summaries, is_leaf=lambda x: x is None)


def lane_bytes(program: Program) -> int:
    """Roughly the memory of one lane: its state twice over, and a block of its entries."""
    held = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(program.blank()))
    tallies = [getattr(tally, "tally", tally) for tally in program.tallies]
    columns = sum(int(np.prod(shape)) for tally in tallies for shape in tally.shapes.values())
    return 2 * held + 16 * program.walk.length * (columns + 4)


def progress_bar(engine: Engine, total: float | None, unit: str) -> Any:
    hidden = None if engine.progress is None else not engine.progress
    return tqdm(total=total, unit=unit, unit_scale=True, delay=2, leave=False, disable=hidden)


def run(
    program: Program,
    jobs: Jobs,
    reduce: Any,
    engine: Engine,
    watch: Callable[[Clock, Budget, int, int], None],
) -> tuple[Clock, Any]:
    """Each job's final clock, and `reduce(tables, cycles, context)`, as NumPy arrays.

    `watch(clocks, budgets, steps, finished)` sees the busy lanes after each chunk, with the work
    done since its last call. It may raise to stop the run.
    """
    count = jobs.seed.size
    jobs = jobs._replace(budget=Budget(*(np.broadcast_to(x, count) for x in jobs.budget)))
    devices = worker_devices(engine)
    batch = batch_size(devices[0])
    width = engine.lanes or lane_count(
        devices[0],
        -(-count // len(devices)),
        lane_bytes(program) + sum(x.nbytes for x in jax.tree.leaves(jobs)) // count,
        isinstance(program.walk, FiniteWalk),
    )
    devices = devices[: -(-count // width)]
    shared = _Run(program, jobs, reduce, engine, watch, width, batch)
    with ThreadPoolExecutor(len(devices), "jregen") as pool:
        try:
            futures = [pool.submit(shared.work, device) for device in devices]
            while True:  # a bounded wait lets Ctrl-C through on every platform
                finished, running = wait(futures, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if not running:
                    return shared.results
        finally:
            shared.stopped = True


class _Run:
    def __init__(
        self,
        program: Program,
        jobs: Jobs,
        reduce: Any,
        engine: Engine,
        watch: Callable[..., None],
        width: int,
        batch: int,
    ) -> None:
        self.program, self.jobs, self.reduce, self.watch = program, jobs, reduce, watch
        self.chunk, self.width, self.batch = engine.chunk, width, batch
        self.results: Any = None
        self.stopped = False
        self._next = 0
        self._placed: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def work(self, device: Any) -> None:
        with jax.enable_x64(True):  # the setting belongs to the thread
            self._work(device)

    def _work(self, device: Any) -> None:
        with self._lock:
            if device not in self._placed:
                self._placed[device] = jax.device_put((self.program, self.reduce), device)
        program, reduce = self._placed[device]
        spread = lambda leaf: np.repeat(np.asarray(leaf)[None], self.width, axis=0)
        lanes = jax.device_put(jax.tree.map(spread, self.program.blank()), device, may_alias=False)
        job = np.full(self.width, -1)
        seen = np.zeros(self.width, np.int64)
        blocks = -(-(self.chunk or 2**19 // self.width) // program.walk.length)
        step = gather = None
        while not self.stopped:
            waiting = self._refill(job)
            busy = job >= 0
            if not busy.any():
                return
            jobs = jax.tree.map(lambda column: column[job], self.jobs)
            jobs.budget.limit[~busy] = 0
            # While jobs wait, stop to refill as soon as an eighth of the lanes is idle.
            wanted = min(self.width, max(self.batch, self.width // 8)) if waiting else self.width
            arguments = (program, jobs._replace(context=None), np.int64(wanted), np.int64(blocks))
            step = step or kernels.compiled(advance, device, lanes, *arguments, donate=True)
            began = time.perf_counter()
            lanes, report = step(lanes, *arguments)
            clock, faulty = jax.tree.map(np.array, report)
            if faulty:
                raise ValueError(NOT_FINITE)
            done = np.flatnonzero(busy & clock.done(jobs.budget))
            is_due = done.size + np.count_nonzero(~busy) >= wanted
            if (
                self.chunk is None
                and not is_due
                and time.perf_counter() - began < _CALL_SECONDS / 2
            ):
                blocks *= 2
            with self._lock:
                watched = jax.tree.map(lambda x, busy=busy: x[busy], (clock, jobs.budget))
                self.watch(*watched, int((clock.steps - seen).sum()), done.size * is_due)
            seen = clock.steps.copy()
            if is_due:
                rows = -(-self.width // self.batch)
                batches = np.append(done, np.full(rows * self.batch - done.size, done[-1]))
                used = np.int64(-(-done.size // self.batch))
                inputs = (program, reduce, jobs.context, batches.reshape(rows, -1), used)
                gather = gather or kernels.compiled(collect, device, lanes, *inputs, donate=True)
                lanes, results = gather(lanes, *inputs)
                flatten = lambda x, n=done.size: np.asarray(x).reshape(-1, *x.shape[2:])[:n]
                clocks = jax.tree.map(lambda x, done=done: x[done], clock)
                self._store(job[done], (clocks, jax.tree.map(flatten, results)))
                job[done], seen[done] = -1, 0

    def _refill(self, job: np.ndarray) -> bool:
        """Give waiting jobs to the idle lanes, and say whether more are waiting."""
        with self._lock:
            idle = np.flatnonzero(job < 0)[: self.jobs.seed.size - self._next]
            job[idle] = self._next + np.arange(idle.size)
            self._next += idle.size
            return self._next < self.jobs.seed.size

    def _store(self, rows: np.ndarray, results: Any) -> None:
        with self._lock:
            if self.results is None:
                empty = lambda x: np.empty((self.jobs.seed.size, *x.shape[1:]), x.dtype)
                self.results = jax.tree.map(empty, results)
        for whole, part in zip(*map(jax.tree.leaves, (self.results, results)), strict=True):
            whole[rows] = part
