"""`load`: a chain from a file."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._chains.finite import FiniteChain
from .._chains.matrices import ctmc, dtmc, from_rates
from .checker_files import Export, read_transitions
from .drn_files import read_drn
from .matrix_files import read_delimited, read_market, read_npy, read_npz
from .text import check_file, naming

_EXPORTS = {".tra": read_transitions, ".drn": read_drn}
_BINARY = {".npy": read_npy, ".npz": read_npz, ".mtx": read_market}
_DELIMITED = (".csv", ".tsv", ".txt", ".tab", ".dat", ".edges")


def load(
    path: str | PathLike[str],
    *,
    kind: str | None = None,
    holding: str = "expected",
    layout: str | None = None,
    encoding: str | None = None,
) -> FiniteChain:
    """Read a model, with the label and reward files beside it. docs/files.md lists the formats.

    What the file does not say is inferred, unless given: `kind` ("dtmc" or "ctmc"), and for
    delimited text `layout` ("matrix" or "edges") and `encoding`. `holding` is as in `ctmc`.
    """
    path = Path(path).expanduser()
    if kind not in (None, "dtmc", "ctmc"):
        raise ValueError(f"kind must be 'dtmc' or 'ctmc', not {kind!r}.")
    if layout not in (None, "matrix", "edges"):
        raise ValueError(f"layout must be 'matrix' or 'edges', not {layout!r}.")
    check_file(path)
    suffix = path.suffix.lower()
    with naming(path):
        if suffix in _EXPORTS:
            return _from_export(_EXPORTS[suffix](path, encoding), kind, holding)
        if suffix in _BINARY:
            values, states, stated = _BINARY[suffix](path)
        elif suffix in _DELIMITED:
            values, states, stated = read_delimited(path, encoding, layout)
        else:
            known = ", ".join([*_DELIMITED, *_BINARY, *_EXPORTS])
            raise ValueError(f"The ending {suffix!r} is no known format. Known: {known}.")
        if (kind or stated or _kind_of_matrix(values)) == "ctmc":
            return ctmc(values, states=states, holding=holding)
        return dtmc(values, states=states)


def _kind_of_matrix(values: Any) -> str:
    if values.ndim != 2 or values.dtype.kind not in "if" or not values.shape[0]:
        return "dtmc"
    diagonal = values.diagonal()
    return "ctmc" if diagonal.min() < 0 >= diagonal.max() else "dtmc"


def _from_export(export: Export, kind: str | None, holding: str) -> FiniteChain:
    weights, base = export.weights, export.base
    initial = np.flatnonzero(export.labels.get("init", [True]))
    names: dict[str, Any] = {
        "states": range(base, base + weights.shape[0]),
        "initial": base + (int(initial[0]) if initial.size else 0),
        "labels": export.labels,
        "rewards": export.rewards,
    }
    sums = weights.sum(axis=1)
    kind = kind or export.kind
    if kind is None:
        stochastic = np.abs(sums[sums > 0] - 1) < 2e-3
        if not stochastic.all() and stochastic.mean() >= 0.5 and weights.max() <= 1:
            row = base + np.flatnonzero(sums > 0)[np.argmin(stochastic)]
            raise ValueError(
                f"Many rows sum to 1, but row {row} does not. "
                "Correct it, or if these are rates pass kind='ctmc' (--kind ctmc)."
            )
        kind = "dtmc" if stochastic.all() else "ctmc"
    if kind == "ctmc":
        return from_rates(weights, holding=holding, **names)
    return dtmc(weights + sparse.diags_array((sums == 0) * 1.0), **names)  # deadlocks absorb
