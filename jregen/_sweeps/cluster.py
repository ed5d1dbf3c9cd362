"""Run pieces on Dask workers. Models travel with the tasks, so workers need no shared disk."""

import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

from .tasks import Outcome, Task

_QUEUED_PER_WORKER = 3


def _run(payload: bytes, piece: range) -> Outcome:
    return pickle.loads(payload).run(piece)


def _pack(task: Task, user_modules: list[str]) -> bytes:
    import cloudpickle

    with ExitStack() as stack:
        for name in user_modules:
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return cloudpickle.dumps(task)


def run_on_cluster(
    scheduler: Any, work: Iterable[tuple[Any, Task, range]], user_modules: list[str]
) -> Iterator[tuple[Any, range, Outcome | Exception]]:
    """Yield each piece's outcome, or what it raised. `scheduler` is an address or a client."""
    try:
        import distributed
    except ImportError:
        raise ValueError("A scheduler needs Dask: install jregen with its cluster extra.") from None
    with ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
        running: dict[Any, tuple[Any, range]] = {}
        finished = distributed.as_completed(loop=client.loop)

        def collect() -> tuple[Any, range, Outcome | Exception]:
            future = next(finished)
            try:
                outcome = future.result()
            except Exception as error:
                if future.status == "cancelled":
                    raise OSError(
                        "The scheduler was lost. Run the same command again to resume."
                    ) from None
                outcome = error
            return *running.pop(future), outcome

        for cell, task, piece in work:
            future = client.submit(_run, _pack(task, user_modules), piece, pure=False)
            running[future] = cell, piece
            finished.add(future)
            while len(running) >= _QUEUED_PER_WORKER * max(1, len(client.nthreads())):
                yield collect()
        while running:
            yield collect()
