"""The explicit exports of the model checkers PRISM, Storm and MRMC."""

import glob
import re
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._chains.matrices import check_size
from .._chains.rewards import TransitionReward
from .text import naming, open_text


class Export(NamedTuple):
    weights: Any
    kind: str | None
    base: int  # the number of the first state
    labels: dict[str, np.ndarray]
    rewards: dict[str, Any]


class Header(NamedTuple):
    lines: int
    comments: str
    dialect: str
    states: int | None = None
    entries: int | None = None

    @property
    def base(self) -> int:
        return int(self.dialect == "mrmc")


def numbered_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    with open_text(path, encoding) as text:
        for number, line in enumerate(text, 1):
            if line := line.strip().strip("\x1a"):
                yield number, line


def checked_kind(word: str) -> str:
    if word.lower() not in ("dtmc", "ctmc"):
        raise ValueError(f"This is a model of type {word}; only a DTMC or a CTMC can be simulated.")
    return word.lower()


def read_transitions(path: Path, encoding: str | None) -> Export:
    header = _header(path, encoding)
    stated = re.search(r"Transitions \((\w+)\)|^(\w+)$", header.comments, re.M)
    kind = checked_kind(stated[1] or stated[2]) if stated else None
    check_size(header.states or 0, header.entries or 0)
    weights = _matrix(path, encoding, header, header.states)
    size = weights.shape[0]
    stem = (
        re.sub(r"\.(rows|exact)$", "", path.stem)
        if not path.with_suffix(".lab").exists()
        else path.stem
    )
    labels = {}
    if (label_file := path.with_name(stem + ".lab")).exists():
        with naming(label_file):
            labels = _labels(label_file, encoding, size, header.base)
    return Export(
        weights, kind, header.base, labels, _rewards(path.parent, stem, encoding, header, size)
    )


def _header(path: Path, encoding: str | None) -> Header:
    comments, counts = [], {}
    for number, line in numbered_lines(path, encoding):
        words = line.split()
        if line.startswith(("#", "//")):
            comments.append(line)
        elif words[0] in ("STATES", "TRANSITIONS") and words[-1].isdigit():
            counts[words[0]] = int(words[-1])
            if len(counts) == 2:
                return Header(number, "", "mrmc", counts["STATES"], counts["TRANSITIONS"])
        elif len(words) == 1 and line.isalpha():
            return Header(number, line, "storm")
        elif len(words) == 2 and all(map(str.isdigit, words)):
            return Header(number, "\n".join(comments), "prism", *map(int, words))
        else:
            raise ValueError(
                f"Line {number} should give the numbers of states and transitions, or 'dtmc' or "
                f"'ctmc', not {line[:40]!r}. Models with choices (MDPs) cannot be simulated."
            )
    raise ValueError("The file has no header.")


def _entries(
    path: Path, encoding: str | None, header: Header, indices: int, size: int | None
) -> list[np.ndarray]:
    """The columns of lines that hold `indices` states and then a value."""
    types = [*((f"state{i}", np.int64) for i in range(indices)), ("value", float)]
    try:
        with open_text(path, encoding) as text, warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(text, types, skiprows=header.lines, ndmin=1)
    except ValueError:  # fractions, actions or whole rows
        table = np.fromiter(_slow_entries(path, encoding, header, indices), types)
    if header.entries not in (None, table.size):
        raise ValueError(
            f"The header promises {header.entries:,} entries, but {table.size:,} follow."
        )
    states = [table[name] - header.base for name, _ in types[:-1]]
    for column in states:
        check_states(column, size, header.base)
    return [*states, table["value"]]


def _slow_entries(
    path: Path, encoding: str | None, header: Header, indices: int
) -> Iterator[tuple]:
    for number, line in numbered_lines(path, encoding):
        if number <= header.lines or line.startswith(("#", "//")):
            continue
        words = line.split()
        try:
            if indices == 2 and (len(words) == 1 or ":" in words[1]):
                for value, target, *_ in (word.split(":") for word in words[1:]):
                    yield np.int64(words[0]), np.int64(target), value_of(value)
            elif len(words) > indices + 1 and words[indices + 1][0].isdigit():
                raise ValueError
            else:
                yield *map(np.int64, words[:indices]), value_of(words[indices])
        except (ValueError, IndexError, OverflowError):
            raise ValueError(
                f"Line {number} is not an entry of this format: {line[:60]!r}."
            ) from None


def value_of(word: str) -> float:
    try:
        return float(Fraction(word) if "/" in word else word)
    except ZeroDivisionError:
        raise ValueError(f"{word} is not a number.") from None


def check_states(states: np.ndarray, size: int | None, base: int) -> None:
    outside = (states < 0) | (states >= (np.inf if size is None else size))
    if outside.any():
        last = "up" if size is None else f"to {size - 1 + base}"
        raise ValueError(
            f"There is no state {states[outside][0] + base}: they run from {base} {last}."
        )


def _matrix(path: Path, encoding: str | None, header: Header, size: int | None) -> Any:
    source, target, value = _entries(path, encoding, header, 2, size)
    if size is None:
        size = int(max(source.max(initial=0), target.max(initial=0))) + 1
        check_size(size)
    return sparse.csr_array(
        (value, (source.astype(np.int32), target.astype(np.int32))), (size, size)
    )


def _labels(path: Path, encoding: str | None, size: int, base: int) -> dict[str, np.ndarray]:
    names: dict[str, str] = {}
    members: dict[str, list[int]] = {}
    declaring = False
    for number, line in numbered_lines(path, encoding):
        if re.fullmatch(r"#\s*(DECLARATION|END)", line):
            declaring = "END" not in line
        elif declaring:
            names |= {name: name for name in line.split()}
        elif "=" in line and not line.startswith("#"):
            names |= dict(re.findall(r'(\d+)="([^"]*)"', line))
        elif not line.startswith("#"):
            state, *keys = line.replace(":", " ").split()
            if not state.isdigit() or not set(keys) <= set(names):
                raise ValueError(f"Line {number} needs a state and declared labels: {line[:60]!r}.")
            for key in keys:
                members.setdefault(names[key], []).append(int(state) - base)
    return masks({name: members.get(name, []) for name in names.values()}, size, base)


def masks(members: dict[str, list[int]], size: int, base: int) -> dict[str, np.ndarray]:
    for states in members.values():
        check_states(np.array(states), size, base)
    return {name: np.isin(np.arange(size), states) for name, states in members.items()}


def _rewards(
    folder: Path, stem: str, encoding: str | None, model: Header, size: int
) -> dict[str, Any]:
    pattern = (
        re.escape(stem) + r"(?:(\d*)\.(srew|trew|rew|rewi)|(?:\.([^.]+))?\.(state|trans)\.rew)"
    )
    rates, lumps = {}, {}
    for path in sorted(folder.glob(glob.escape(stem) + "*rew*")):
        match = re.fullmatch(pattern, path.name)
        # model2.srew is not a second reward of model.tra if it has a model2.tra of its own.
        if not match or (match[1] and path.with_suffix(".tra").exists()):
            continue
        with naming(path):
            header = (
                _header(path, encoding)
                if match[2] in ("srew", "trew")
                else Header(0, "", model.dialect)
            )
            if header.states not in (None, size):
                raise ValueError(f"It is for {header.states} states, but the model has {size}.")
            stated = re.search(r'Reward structure:? "([^"]+)"', header.comments)
            name = stated[1] if stated else match[3] or "reward" + (match[1] or "")
            if (match[2] or match[4]) in ("trew", "rewi", "trans"):
                lumps[name] = _matrix(path, encoding, header, size)
            else:
                state, value = _entries(path, encoding, header, 1, size)
                rates[name] = np.bincount(state, value, size)
    return rates | {
        name: TransitionReward(lump, rates.get(name, 0)) for name, lump in lumps.items()
    }
