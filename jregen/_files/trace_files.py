"""`load_trace`: a recorded path from a CSV log."""

import re
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._verbs.logs import COLUMN_NAMES, Recording, column_roles, recording_from
from .sheets import Row, Sheet, as_labels, is_number
from .text import check_file, naming

_MISSING = re.compile(r"|#?n/?a|nan|null|#[a-z/0]+[!?]", re.I)


def load_trace(
    path: str | PathLike[str],
    *,
    state: str | int | None = None,
    time: str | int | None = None,
    duration: str | int | None = None,
    run: str | int | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read a log for `analyze`: one row for each state entered.

    Columns with the usual names are found. Otherwise give the name, or the position from 0, of
    the `state`, of the `time` it was entered or its `duration`, and of the `run` it belongs to.
    """
    path = Path(path).expanduser()
    check_file(path)
    given = {"state": state, "time": time, "duration": duration, "run": run}
    with naming(path):
        sheet = Sheet(path, encoding)
        names, rows = _split_header(sheet, given)
        if not rows:
            raise ValueError("The log has no rows.")
        roles = column_roles(names, given)
        readers = {"state": _states, "time": _times, "duration": _durations, "run": _filled}
        return recording_from({role: readers[role](sheet, rows, i) for role, i in roles.items()})


def _split_header(sheet: Sheet, given: dict[str, Any]) -> tuple[list[str], list[Row]]:
    rows = sheet.rows
    known = {
        *(name for names in COLUMN_NAMES.values() for name in names),
        *map(str.lower, map(str, given.values())),
    }
    for index, row in enumerate(rows[:5]):
        cells = [sheet.cell(row, column) for column in range(sheet.width)]
        later = {cell for other in rows[index + 1 : 1000] for cell in other.cells}
        if any(
            cell.lower() in known and not is_number(cell) and cell not in later for cell in cells
        ):
            return cells, rows[index + 1 :]
    # No usual name: leading rows are headings if they hold text above columns of numbers.
    numeric = [
        i
        for i in range(sheet.width)
        if is_number(sheet.cell(rows[-1], i)) and is_number(sheet.cell(rows[len(rows) // 2], i))
    ]
    count = 0
    while numeric and count < 3 and not any(is_number(sheet.cell(rows[count], i)) for i in numeric):
        count += 1
    names = [sheet.cell(rows[count - 1], i) if count else f"column {i}" for i in range(sheet.width)]
    return names, rows[count:]


def _filled(sheet: Sheet, rows: list[Row], column: int) -> list[str]:
    cells = [sheet.cell(row, column) for row in rows]
    for row, cell in zip(rows, cells, strict=True):
        if _MISSING.fullmatch(cell):
            raise ValueError(f"Line {row.line}, column {column + 1}: a value is missing.")
    return cells


def _states(sheet: Sheet, rows: list[Row], column: int) -> Any:
    cells = _filled(sheet, rows, column)
    numeric = {cell: is_number(cell) for cell in set(cells)}
    if sum(numeric[cell] for cell in cells) < 0.9 * len(cells):
        return cells
    labels = as_labels(cells)
    return np.array(labels if labels is not cells else [sheet.number(row, column) for row in rows])


def _durations(sheet: Sheet, rows: list[Row], column: int) -> np.ndarray:
    # The last state of a run needs none; any other blank is refused as NaN.
    return np.array([sheet.number(row, column, np.nan) for row in rows])


def _times(sheet: Sheet, rows: list[Row], column: int) -> np.ndarray:
    cells = _filled(sheet, rows, column)
    if is_number(cells[0]):
        return np.array([sheet.number(row, column) for row in rows])
    seconds = []
    for row, cell in zip(rows, cells, strict=True):
        try:
            seconds.append(
                (datetime.fromisoformat(cell) - datetime.fromisoformat(cells[0])).total_seconds()
            )
        except (ValueError, TypeError):
            raise ValueError(
                f"Line {row.line}: the time {cell!r} is neither a number nor an ISO date such as "
                "2024-01-31T12:00:00, with or without a zone throughout."
            ) from None
    return np.array(seconds)
