"""Matrices and edge lists in delimited text, MatrixMarket and NumPy files."""

import math
import zipfile
import zlib
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import io, sparse

from .._chains.matrices import MAX_TRANSITIONS, check_size, column_order
from .sheets import Row, Sheet, as_labels, is_number
from .text import open_text

_SOURCES = {"from", "source", "src", "origin", "i", "row", "from_state", "state"}
_TARGETS = {
    "to",
    "target",
    "dst",
    "dest",
    "destination",
    "j",
    "col",
    "column",
    "to_state",
    "next",
    "next_state",
}
_WEIGHTS = {"p", "prob", "probability", "rate", "weight"}
_SNIFFED = 2000  # lines


class Matrix(NamedTuple):
    values: Any
    states: Any = None
    kind: str | None = None


def read_npy(path: Path) -> Matrix:
    with path.open("rb") as file:
        _check_array(file, path.stat().st_size)
    return Matrix(np.load(path, allow_pickle=False))


def read_npz(path: Path) -> Matrix:
    try:
        with zipfile.ZipFile(path) as archive:
            for member in archive.infolist():
                with archive.open(member) as file:
                    _check_array(file, member.file_size)
        with np.load(path, allow_pickle=False) as arrays:
            if len(arrays) == 1:
                return Matrix(arrays[arrays.files[0]])
            if "format" not in arrays or "shape" not in arrays:
                raise ValueError("Expected one array, or a matrix saved by scipy.sparse.save_npz.")
            check_size(int(arrays["shape"].max()))
        matrix = sparse.load_npz(path)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, NotImplementedError) as error:
        raise ValueError(f"The archive is damaged ({error}).") from None
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return Matrix(matrix)


def _check_array(file: Any, size: int) -> None:
    """Refuse from the header alone, before anything is allocated."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("It holds pickled objects, which are never loaded. Save plain numbers.")
    if math.prod(shape) > MAX_TRANSITIONS:
        raise ValueError(
            f"An array of shape {shape} exceeds the limit of {MAX_TRANSITIONS:,} entries."
        )
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"The file is too short for the shape {shape} that its header claims.")


def read_market(path: Path) -> Matrix:
    source: Any = lambda: path
    with path.open("rb") as file, open_text(path) as text:
        if file.read(2) != b"%%":  # SciPy reads neither a byte-order mark nor UTF-16
            content = text.read().encode()
            source = lambda: BytesIO(content)
    try:
        rows, columns, entries = io.mminfo(source())[:3]
        check_size(max(rows, columns), entries)
        if entries > path.stat().st_size:
            raise ValueError(f"The file is too short for the {entries:,} entries that it claims.")
        return Matrix(io.mmread(source(), spmatrix=False))
    except OverflowError as error:
        raise ValueError(f"A number exceeds the limit of the format: {error}") from None


def read_delimited(path: Path, encoding: str | None, layout: str | None) -> Matrix:
    sheet = Sheet(path, encoding, _SNIFFED)
    if sheet.width == 3 and len(sheet.rows) > _SNIFFED / 2 and layout != "matrix":
        try:
            return _numeric_edges(path, encoding, sheet)
        except ValueError:  # labels, fractions or decimal commas: read it cell by cell
            pass
    sheet = Sheet(path, encoding)
    return (
        _edges(sheet)
        if layout == "edges" or (layout is None and _is_edge_list(sheet))
        else _square(sheet)
    )


def _edge_header(sheet: Sheet) -> tuple[bool, list[int], str | None]:
    """Whether there is a header, the columns of source, target and weight, and the kind."""
    first = sheet.rows[0]
    names = [sheet.cell(first, column).lower().replace(" ", "_") for column in range(sheet.width)]
    ends = [[i for i, name in enumerate(names) if name in known] for known in (_SOURCES, _TARGETS)]
    columns = [ends[0][0], ends[1][0]] if all(ends) else [0, 1]
    rest = [i for i in range(sheet.width) if i not in columns and (names[i] or not all(ends))]
    rest = [i for i in rest if names[i] in _WEIGHTS] or rest
    if len(rest) != 1:
        raise ValueError("An edge list has three columns: from, to, and a probability or rate.")
    return (
        not is_number(names[rest[0]]),
        columns + rest,
        "ctmc" if "rate" in names[rest[0]] else None,
    )


def _is_edge_list(sheet: Sheet) -> bool:
    rows, names = sheet.rows, {cell.lower().replace(" ", "_") for cell in sheet.rows[0].cells}
    if names & _SOURCES and names & _TARGETS and len(rows) != sheet.width:
        return True
    if sheet.width != 3 or len(rows) not in (2, 3, 4):
        return sheet.width == 3
    # Small enough to be either: it is a matrix unless it reads as one with senseless rows.
    try:
        sums = _square(sheet).values.sum(axis=1)
    except ValueError:
        return not any(
            all(map(is_number, row.cells[:2])) and "." in "".join(row.cells[:2]) for row in rows
        )
    names_states = all(cell.isdigit() for row in rows[1:] for cell in row.cells[:2])
    return names_states and not any(
        np.allclose(sums, whole, atol=0.02 * max(whole, 1)) for whole in (0, 1, 100)
    )


def _edges(sheet: Sheet) -> Matrix:
    has_header, (source, target, weight), kind = _edge_header(sheet)
    rows = sheet.rows[has_header:]
    for row in rows:
        if not (sheet.cell(row, source) and sheet.cell(row, target)):
            raise ValueError(f"Line {row.line} lacks a state.")
    ends = as_labels([sheet.cell(row, column) for column in (source, target) for row in rows])
    return _from_edges(np.array(ends), [sheet.number(row, weight) for row in rows], kind)


def _numeric_edges(path: Path, encoding: str | None, sheet: Sheet) -> Matrix:
    has_header, columns, kind = _edge_header(sheet)
    if sheet.decimal != "." or sheet.margin:
        raise ValueError("not plain numbers")
    types = [(str(column), float if column == columns[2] else np.int64) for column in range(3)]
    with open_text(path, encoding) as text:
        skipped, delimiter = sheet.rows[has_header].line - 1, sheet.delimiter.strip(" ") or None
        table = np.loadtxt(text, types, delimiter=delimiter, skiprows=skipped)
    source, target, weight = (table[str(column)] for column in columns)
    return _from_edges(np.concatenate([source, target]), weight, kind)


def _from_edges(ends: np.ndarray, weights: Any, kind: str | None) -> Matrix:
    """Numbered states keep their numeric order, and named ones the order of first mention."""
    if not ends.size:
        raise ValueError("The edge list has no edges.")
    states: Any
    if ends.dtype.kind == "i":
        states = np.unique(ends)
        codes = np.searchsorted(states, ends).astype(np.int32)
        if states[-1] - states[0] + 1 == states.size:
            states = range(states[0], states[-1] + 1)
    else:
        index: dict[str, int] = {}
        codes = np.array([index.setdefault(end, len(index)) for end in ends.tolist()])
        states = list(index)
    matrix = sparse.coo_array((weights, tuple(codes.reshape(2, -1))), shape=(len(states),) * 2)
    return Matrix(matrix, states, kind)


def _square(sheet: Sheet) -> Matrix:
    rows, width = sheet.rows, sheet.width
    if all(not cell or is_number(cell) for row in rows for cell in row.cells):
        # Blank cells for zero can leave a whole last column empty.
        width = max(width, min(len(rows), *(len(row.cells) for row in rows)))
    top, side = [cell for cell in rows[0].cells if cell], [sheet.cell(row, 0) for row in rows[1:]]
    is_text = lambda cells: any(cell and not is_number(cell) for cell in cells)
    counts = not sheet.cell(rows[0], 0) or len(rows[0].cells) < width
    counts &= (
        len(side) > 1
        and len(set(side)) == len(side)
        and set(top) == set(side)
        and all(map(str.isdigit, side))
    )
    has_header = (
        is_text(top[1:]) or (is_text(top) and not is_text(side)) or counts or len(rows) == width + 1
    )
    has_side = is_text(side) or (has_header and len(rows) == width)
    body, size = rows[has_header:], width - has_side
    if len(body) != size:
        raise ValueError(
            f"The table has {len(body)} rows and {size} columns of numbers. A matrix must be "
            "square, and an edge list has three columns."
        )
    for row in body:
        if len(row.cells) < width:
            raise ValueError(f"Line {row.line} has {len(row.cells)} cells, not {width}.")
    values = np.array([[sheet.number(row, has_side + i, 0.0) for i in range(size)] for row in body])
    states = as_labels([row.cells[0] for row in body]) if has_side else None
    if has_header:
        columns = _header_labels(rows[0], top, size)
        states = states or columns
        values = values[:, column_order(states, columns)]
    return Matrix(values, states)


def _header_labels(header: Row, cells: list[str], size: int) -> list[Any]:
    labels = as_labels(cells[-size:])
    are_fractions = all(map(is_number, cells)) and not isinstance(labels[0], int)
    if len(labels) != size or len(set(labels)) != size or are_fractions:
        raise ValueError(
            f"The matrix is not square, or line {header.line} does not name its {size} columns."
        )
    return labels
