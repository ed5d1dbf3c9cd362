"""Delimited text as spreadsheets and people write it."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from .text import open_text

_PADDING = re.compile(r"[\s'’]")
_NUMERAL = re.compile(
    r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?(/\d+)?%?|[+-]?(nan|inf(inity)?)", re.I
)
# A comment or Excel's delimiter hint, but not a label like #3 or an error like #DIV/0!.
_NOTE = re.compile(r'\s*(#(\s|#|$)|#[^,;\t]*$(?<![!?])(?<!N/A)|"?sep=)', re.I)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(_bare(cell)))


def _bare(cell: str) -> str:
    return _PADDING.sub("", cell).replace("−", "-")


class Sheet:
    """The table in a file, without titles, comments, empty rows and empty margins."""

    def __init__(self, path: Path, encoding: str | None, most_lines: int | None = None) -> None:
        with open_text(path, encoding) as text:
            lines = [line.rstrip("\n\x1a") for line in itertools.islice(text, most_lines)]
        lines = ["" if _NOTE.match(line) else line for line in lines]
        self.delimiter = _delimiter([line for line in lines if line.strip()][:200])
        try:
            rows = [
                Row(number, cells) for number, cells in _split(lines, self.delimiter) if any(cells)
            ]
        except csv.Error as error:
            raise ValueError(f"This is not a table: {error}.") from None
        if max((sum(map(bool, row.cells)) for row in rows), default=0) > 1:
            rows = list(itertools.dropwhile(_is_title, rows))
        if not rows:
            raise ValueError("The file holds no table.")
        left = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
        self.rows = [Row(line, cells[left:]) for line, cells in rows]
        self.width = (
            max(max(i for i, cell in enumerate(row.cells) if cell) for row in self.rows) + 1
        )
        self.margin = left
        self._decimal: str | None = None

    def cell(self, row: Row, column: int) -> str:
        return row.cells[column] if column < len(row.cells) else ""

    def number(self, row: Row, column: int, blank: float | None = None) -> float:
        cell = self.cell(row, column)
        if not cell and blank is not None:
            return blank
        text = _bare(cell)
        try:
            if not _NUMERAL.fullmatch(text):
                raise ValueError
            grouping = "." if self.decimal == "," else ","
            if re.search(re.escape(grouping) + r"(?!\d{3}(\D|$))", text):
                raise ValueError
            top, _, bottom = text.replace(grouping, "").replace(",", ".").rstrip("%").partition("/")
            return float(top + "e-2" * (text[-1] == "%")) / float(bottom or 1)
        except (ValueError, ZeroDivisionError) as error:
            reason = str(error) if isinstance(error, _Ambiguous) else f"{cell!r} is not a number."
            raise ValueError(
                f"Line {row.line}, column {self.margin + column + 1}: {reason}"
            ) from None

    @property
    def decimal(self) -> str:
        """The decimal mark, by the numbers that leave no doubt."""
        if self._decimal is None:
            marked = [
                _bare(c)
                for row in self.rows
                for c in row.cells
                if ("," in c or "." in c) and is_number(c)
            ]
            clear = Counter(
                _decimal_mark(text) for text in marked if not _MAY_BE_THOUSANDS.fullmatch(text)
            )
            commas = [text for text in marked if "," in text]
            if commas and not clear and self.delimiter != ";":
                raise _Ambiguous(
                    f"{commas[0]!r} may have a decimal comma or a thousands separator. Save the "
                    "file with decimal points and no separators."
                )
            self._decimal = clear.most_common(1)[0][0] if clear else "," if commas else "."
        return self._decimal


class _Ambiguous(ValueError):
    pass


def _decimal_mark(text: str) -> str:
    last = max(".,", key=text.rfind)
    return last if text.count(last) == 1 else ".,".replace(last, "")


def _is_title(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(filled) == 1 and not is_number(filled[0])


def _split(lines: list[str], delimiter: str) -> Any:
    clean = lambda cell: unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b")
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, list(map(clean, cells))) for cells in reader)


def _delimiter(lines: list[str]) -> str:
    """The candidate that splits the most lines alike. Decimal commas make the comma a late one."""

    def agreement(candidate: str) -> float:
        try:
            split = [cells for _, cells in _split(lines, candidate) if len(cells) > 1]
        except csv.Error:
            return 0
        is_prose = candidate == " " and not all(any(map(is_number, cells)) for cells in split[2:])
        if is_prose or 2 * len(split) <= len(lines):
            return 0
        alike = max(Counter(map(len, split)).values())
        # A title or a short header may hold commas or spaces, but hardly tabs or semicolons.
        return alike + {"\t": 2.5, ";": 2.5, "|": 0, ",": 0, " ": -1}[candidate] + 1

    return max(";\t,| ", key=agreement)


def as_labels(cells: list[str]) -> list[Any]:
    """Whole numbers if all are, and otherwise the text."""
    distinct = set(cells)
    if all(re.fullmatch(r"[+-]?\d+(\.0*)?", cell) for cell in distinct):
        return [int(cell.partition(".")[0]) for cell in cells]
    return cells
