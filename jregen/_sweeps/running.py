"""`sweep`: run every piece of a config that its folder does not yet hold."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

from .._engine.host import progress_bar
from .._engine.resources import Engine
from .._files import specs
from .cluster import run_on_cluster
from .config import Cell, Config, read_config
from .store import Store, column_types
from .summary import Summary, summarise
from .tasks import Task, TaskMaker


def sweep(
    config: str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    engine: Engine | None = None,
) -> Summary:
    """Run a config into the folder `out`, resuming if it holds part of the same sweep.

    `config` is a TOML file, the name of a shipped one, or a mapping with the same keys, and
    `overrides` sets keys as `--set` does. `scheduler` is a Dask address or client. A failing cell
    is listed in the result's `failures`, and the others go on.
    """
    checked, store, engine = read_config(config, overrides or {}), Store(out), engine or Engine()
    types, make_task = column_types(checked.cells), TaskMaker(checked.folder)
    failed: set[str] = set()

    def fail(cell: Cell, error: Exception) -> None:
        failed.add(cell.id)
        store.record_failure(cell, str(error) if isinstance(error, ValueError) else repr(error))

    def work(missing: list[tuple[Cell, list[range]]]) -> Iterator[tuple[Cell, Task, range]]:
        for cell, pieces in missing:
            store.clear_failure(cell)
            try:
                task = make_task(cell)
            except Exception as error:
                fail(cell, error)
                continue
            yield from ((cell, task, piece) for piece in pieces if cell.id not in failed)

    with store.claimed(checked):
        missing = [(cell, pieces) for cell in checked.cells if (pieces := _missing(store, cell))]
        if scheduler is None:
            outcomes = _run_here(work(missing), replace(engine, progress=False))
        else:
            outcomes = run_on_cluster(scheduler, work(missing), _user_modules(checked))
        with progress_bar(engine, sum(len(pieces) for _, pieces in missing), " pieces") as bar:
            for cell, piece, outcome in outcomes:
                if isinstance(outcome, Exception):
                    fail(cell, outcome)
                else:
                    store.write_piece(cell, piece, outcome, types)
                bar.update()
        return summarise(store)


def _missing(store: Store, cell: Cell) -> list[range]:
    methods = len(cell.settings.methods)
    return [piece for piece in cell.pieces if store.read_piece(cell.id, piece, methods) is None]


def _run_here(work: Iterable[tuple[Cell, Task, range]], engine: Engine) -> Iterator[Any]:
    for cell, task, piece in work:
        try:
            outcome: Any = task.run(piece, engine)
        except Exception as error:
            outcome = error
        yield cell, piece, outcome


def _user_modules(config: Config) -> list[str]:
    texts = [text for text in config.sources() if specs.names_function(text)]
    modules = {specs.user_function(text, config.folder).__module__ for text in texts}
    return sorted(name for name in modules if name.partition(".")[0] != "jregen")
