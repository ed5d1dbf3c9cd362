"""How each estimator did in each cell, with standard errors."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from .._verbs.results import half_width
from .store import Store
from .tables import as_text


@dataclass(frozen=True, repr=False)
class Summary:
    """`rows` holds a dict for each cell and method. `failures` maps a cell's description to its
    error. `notes` lists warnings and unfinished cells."""

    title: str
    coordinates: list[str]
    rows: list[dict[str, Any]]
    failures: dict[str, str]
    notes: list[str]

    def __repr__(self) -> str:
        failures = [f"failed: {cell}: {error}" for cell, error in self.failures.items()]
        return "\n".join(
            [self.title, as_text(self), *(f"note: {x}" for x in self.notes), *failures]
        )


def describe(cell: dict[str, Any]) -> str:
    pairs = [
        f"{key.removeprefix('params.')} = {value}" for key, value in cell["coordinates"].items()
    ]
    return ", ".join(pairs) or cell["settings"]["model"]


def stored_cells(store: Store) -> Iterator[tuple[dict[str, Any], list[Any]]]:
    """Each cell of the manifest, with its sound pieces."""
    for cell in store.manifest()["cells"]:
        methods = len(cell["settings"]["methods"])
        tables = [store.read_piece(cell["id"], range(*piece), methods) for piece in cell["pieces"]]
        yield cell, [table for table in tables if table is not None]


def by_method(cell: dict[str, Any], pieces: list[Any]) -> dict[str, dict[str, np.ndarray]]:
    table = pa.concat_tables(pieces)
    wanted = ("value", "standard_error", "degrees_of_freedom", "steps_used", "exact")
    columns, names = {name: table[name].to_numpy() for name in wanted}, table["method"].to_numpy()
    return {
        method: {name: column[names == method] for name, column in columns.items()}
        for method in cell["settings"]["methods"]
    }


def summarise(store: Store) -> Summary:
    rows, failures, notes, coordinates = [], {}, [], []
    for cell, pieces in stored_cells(store):
        coordinates = list(cell["coordinates"])
        if error := store.failure(cell["id"]):
            failures[describe(cell)] = error
        elif len(pieces) < len(cell["pieces"]):
            notes.append(
                f"{describe(cell)}: only {len(pieces)} of {len(cell['pieces'])} pieces are there "
                "and sound. Run the sweep again to finish it."
            )
        if not pieces:
            continue
        results, published = by_method(cell, pieces), cell["settings"]["published"]
        baseline = next(iter(results.values()))["value"]
        for method, columns in results.items():
            with np.errstate(all="ignore"):
                statistics = _statistics(columns, baseline)
            rows.append(
                {
                    "cell": cell["id"],
                    **cell["coordinates"],
                    "method": method,
                    **statistics,
                    "published_variance": published.get(method, np.nan),
                }
            )
            warned = [
                json.loads(piece.schema.metadata[b"jregen"])["warnings"][method] for piece in pieces
            ]
            notes += [
                f"{describe(cell)}, {method}: {text}" for text in next(filter(None, warned), [])
            ]
    return Summary(store.manifest()["title"], coordinates, rows, failures, notes)


def _statistics(columns: dict[str, np.ndarray], baseline: np.ndarray) -> dict[str, Any]:
    values, truth = columns["value"], columns["exact"][0]
    count = np.float64(values.size)

    def mean_of(name: str, terms: np.ndarray) -> dict[str, float]:
        error = np.sqrt(((terms - terms.mean()) ** 2).sum() / (count - 1) / count)
        return {name: float(terms.mean()), f"{name}_stderr": float(error)}

    squares = lambda x: (x - x.mean()) ** 2 * count / (count - 1)
    own, first = squares(values), squares(baseline)
    ratio = first.mean() / own.mean()
    margin = half_width(columns["standard_error"], columns["degrees_of_freedom"])
    return {
        "replications": values.size,
        "mean_steps_used": float(columns["steps_used"].mean()),
        "exact": float(truth),
        **mean_of("mean", values),
        **mean_of("variance", own),
        **mean_of("mse", (values - truth) ** 2),
        # The delta method on common paths: these terms have the ratio as their mean.
        **mean_of("variance_ratio", ratio + (first - ratio * own) / own.mean()),
        **mean_of(
            "coverage", np.where(np.isnan(margin + truth), np.nan, np.abs(values - truth) <= margin)
        ),
    }
