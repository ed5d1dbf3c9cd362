"""A summary as text, Markdown, CSV and LaTeX. Labels from users stay plain text in each."""

import csv
import io
import math
import re
from typing import Any, Protocol

from .._results.display import plus_minus

Row = dict[str, Any]  # statistics, beside coordinates of whatever type the config gave them

_HEADINGS = {
    "exact": "exact",
    "mean": "mean",
    "variance": "variance",
    "published_variance": "published",
    "mse": "mean squared error",
    "variance_ratio": "variance ratio",
    "coverage": "coverage",
}
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
}


class Tabular(Protocol):
    @property
    def title(self) -> str: ...
    @property
    def coordinates(self) -> list[str]: ...
    @property
    def rows(self) -> list[Row]: ...


def _one_line(value: object) -> str:
    return "" if value is None else re.sub(r"[\x00-\x1f\x7f]", " ", str(value))


def _grid(summary: Tabular) -> list[list[str]]:
    """Headings, then the rows. A column that holds no number is left out."""
    labels = [*summary.coordinates, "method"]
    shown = [key for key in _HEADINGS if any(not math.isnan(row[key]) for row in summary.rows)]

    def figure(row: Row, key: str) -> str:
        if math.isnan(row[key]):
            return ""
        error = row.get(f"{key}_stderr", 0)
        return plus_minus(row[key], error) if error > 1e-9 * abs(row[key]) else f"{row[key]:.7g}"

    headings = [key.removeprefix("params.") for key in labels] + [_HEADINGS[key] for key in shown]
    body = [
        [row[key] for key in labels] + [figure(row, key) for key in shown] for row in summary.rows
    ]
    return [list(map(_one_line, line)) for line in [headings, *body]]


def as_text(summary: Tabular) -> str:
    grid = _grid(summary)
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in grid]
    return "\n".join(
        [
            *lines,
            "± is one standard error. The ratio is the first method's variance over this one's.",
        ]
    )


def as_markdown(summary: Tabular) -> str:
    escape = lambda text: re.sub(r"([\\`*_\[\]<>|$&~#!])", r"\\\1", text)
    lines = ["| " + " | ".join(map(escape, line)) + " |" for line in _grid(summary)]
    rule = "|---" * len(_grid(summary)[0]) + "|"
    return "\n".join([f"# {escape(_one_line(summary.title))}", "", lines[0], rule, *lines[1:], ""])


def as_latex(summary: Tabular) -> str:
    grid = _grid(summary)
    escape = lambda text: "".join(_LATEX.get(symbol, symbol) for symbol in text)
    lines = [" & ".join(map(escape, line)) + r" \\" for line in grid]
    begin = r"\begin{tabular}{" + "l" * len(grid[0]) + "}"
    return "\n".join(
        [begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""]
    )


def as_csv(summary: Tabular) -> str:
    def plain(value: object) -> object:
        is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if is_formula else value  # or a spreadsheet would run it

    text = io.StringIO()
    keys = list(summary.rows[0]) if summary.rows else []
    csv.writer(text).writerows([keys, *([plain(row[key]) for key in keys] for row in summary.rows)])
    return text.getvalue()
