"""A sweep's output folder. docs/sweeps.md defines the format."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .. import __version__
from .config import Cell, Config

FORMAT_VERSION = 1


def environment() -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    device = jax.local_devices()[0]
    return {
        "versions": {"jregen": __version__, **versions},
        "device": {
            "platform": device.platform,
            "kind": device.device_kind,
            "count": jax.local_device_count(),
        },
    }


class Store:
    def __init__(self, folder: Any) -> None:
        self.folder = Path(folder).expanduser()

    def manifest(self) -> dict[str, Any]:
        path = self.folder / "manifest.json"
        if not path.is_file():
            raise ValueError(f"{self.folder} holds no sweep: it has no manifest.json.")
        try:
            manifest = json.loads(path.read_text("utf-8"))
            if manifest["format_version"] == FORMAT_VERSION:
                return {key: manifest[key] for key in ("cells", "sources", "title")} | manifest
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Restore it, or use another folder.") from None
        raise ValueError(
            f"{path} has format version {manifest['format_version']}; upgrade jregen to read it."
        )

    @contextmanager
    def claimed(self, config: Config) -> Iterator[None]:
        """Hold the folder for this config alone. The system frees the lock if the process dies."""
        cells = [
            {
                "id": cell.id,
                "coordinates": cell.coordinates,
                "settings": cell.settings.model_dump(),
                "pieces": [[piece.start, piece.stop] for piece in cell.pieces],
            }
            for cell in config.cells
        ]
        wanted = {
            "title": config.title,
            "config": config.document,
            "sources": config.sources(),
            "cells": cells,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.folder / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"Another run is using {self.folder}. Wait for it, or use another folder."
            ) from None
        try:
            if (self.folder / "manifest.json").exists():
                self._check_same(wanted)
            elif any((self.folder / "results").glob("*")):
                raise ValueError(
                    f"{self.folder} holds results but no manifest.json. Use another folder."
                )
            else:
                manifest = {"format_version": FORMAT_VERSION, **environment(), **wanted}
                self.write(Path("manifest.json"), json.dumps(manifest, indent=1).encode())
            yield
        finally:
            lock.release()

    def _check_same(self, wanted: dict[str, Any]) -> None:
        stored = self.manifest()
        identity = lambda manifest: {c["id"]: list(c["coordinates"]) for c in manifest["cells"]}
        if identity(stored) != identity(wanted):
            old, new = stored["config"], wanted["config"]
            changed = sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
            problem = f"a different config (it differs in {', '.join(changed)})"
        elif stored["sources"] != wanted["sources"]:
            problem = f"another version of {', '.join(wanted['sources'])}"
        else:
            return
        raise ValueError(f"{self.folder} holds results of {problem}. Use another folder.")

    def write(self, name: Path, content: bytes) -> None:
        """A file appears whole or not at all."""
        path = self.folder / name
        partial = self.folder / f".partial-{name.name}"
        try:
            path.parent.mkdir(exist_ok=True)
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise OSError(
                error.errno,
                f"Cannot write {path}: {error.strerror}. What was finished is safe. Make room, and "
                "run the same command again",
            ) from None

    def read_piece(self, cell_id: str, piece: range, methods: int) -> Any:
        """The piece's table, or None if it is missing or damaged."""
        try:
            with pq.ParquetFile(
                self.folder / _piece_name(cell_id, piece), page_checksum_verification=True
            ) as file:
                table = file.read()
        except (OSError, pa.ArrowException):
            return None
        return table if table.num_rows == len(piece) * methods else None

    def write_piece(self, cell: Cell, piece: range, outcome: Any, types: dict[str, Any]) -> None:
        estimates, rows = outcome.estimates, len(piece) * len(outcome.estimates)
        by_method = lambda values: np.repeat(values, len(piece))
        columns = {
            "cell": pa.repeat(cell.id, rows),
            **{
                key: pa.repeat(_scalar(value, types[key]), rows)
                for key, value in cell.coordinates.items()
            },
            "method": by_method(list(estimates)),
            "replication": np.tile(np.arange(piece.start, piece.stop), len(estimates)),
            **{
                column: np.concatenate(
                    [getattr(estimate, field) for estimate in estimates.values()]
                )
                for column, field in _MEASURED.items()
            },
            "exact": by_method([outcome.exact.get(name, np.nan) for name in estimates]),
        }
        notes = {
            "warnings": {name: x.warnings for name, x in estimates.items()},
            **outcome.environment,
        }
        sink = pa.BufferOutputStream()
        pq.write_table(
            pa.table(columns, metadata={"jregen": json.dumps(notes)}),
            sink,
            write_page_checksum=True,
        )
        self.write(_piece_name(cell.id, piece), sink.getvalue().to_pybytes())

    def record_failure(self, cell: Cell, message: str) -> None:
        record = {"cell": cell.id, "coordinates": cell.coordinates, "error": message}
        self.write(Path("failures", f"{cell.id}.json"), json.dumps(record, indent=1).encode())

    def clear_failure(self, cell: Cell) -> None:
        (self.folder / "failures" / f"{cell.id}.json").unlink(missing_ok=True)

    def failure(self, cell_id: str) -> str | None:
        path = self.folder / "failures" / f"{cell_id}.json"
        return json.loads(path.read_text("utf-8"))["error"] if path.exists() else None


_MEASURED = {
    "value": "value",
    "standard_error": "stderr",
    "degrees_of_freedom": "degrees_of_freedom",
    "cycles_used": "cycles",
    "steps_used": "steps",
}


def _piece_name(cell_id: str, piece: range) -> Path:
    return Path("results", f"{cell_id}-{piece.start:010d}.parquet")


def column_types(cells: list[Cell]) -> dict[str, Any]:
    """One type for each coordinate, so that all pieces have one schema."""
    types = {}
    for key in cells[0].coordinates:
        seen = {type(cell.coordinates[key]) for cell in cells} - {type(None)}
        choices: Any = [({bool}, pa.bool_()), ({int}, pa.int64()), ({int, float}, pa.float64())]
        types[key] = next((kind for allowed, kind in choices if seen <= allowed), pa.string())
    return types


def _scalar(value: Any, kind: Any) -> Any:
    is_structured = kind == pa.string() and not isinstance(value, str | None)
    return pa.scalar(json.dumps(value) if is_structured else value, kind)
