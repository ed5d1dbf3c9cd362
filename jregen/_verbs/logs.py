"""Tables of events: which column holds what, and which rows belong to which run."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import suggest


class Recording(NamedTuple):
    """Paths and their clocks, each as a list with one entry per run."""

    states: list[Any]
    durations: list[Any] | None = None
    times: list[Any] | None = None


COLUMN_NAMES = {
    "state": ("state", "states", "status", "value"),
    "time": ("time", "times", "t", "timestamp", "date", "datetime", "clock"),
    "duration": ("duration", "durations", "dt", "holding", "holding_time", "sojourn"),
    "run": ("run", "path", "replication", "chain", "trace"),
    "counter": ("", "step", "index", "unnamed: 0"),
}


def column_roles(names: list[str], given: dict[str, Any]) -> dict[str, int]:
    """The position of the state's column, and of those for time, duration and run if present."""
    names, roles = [name.strip().lower() for name in names], {}
    for role, choice in given.items():
        if isinstance(choice, int) and 0 <= choice < len(names):
            roles[role] = choice
        elif choice is not None and str(choice).lower() in names:
            roles[role] = names.index(str(choice).lower())
        elif choice is not None:
            raise ValueError(f"There is no column {choice!r}. {suggest(choice, names)}")
    for role in ("state", "duration", "time", "run"):
        has_clock = role in ("duration", "time") and roles.keys() & {"duration", "time"}
        found = [
            i
            for i, name in enumerate(names)
            if name in COLUMN_NAMES[role] and i not in roles.values()
        ]
        if found and role not in roles and not has_clock:
            roles[role] = found[0]
    usual = {*COLUMN_NAMES["counter"], *COLUMN_NAMES["time"]}
    unknown = [i for i, name in enumerate(names) if i not in roles.values() and name not in usual]
    if "state" not in roles and len(unknown) == 1:
        roles["state"] = unknown.pop()
    may_hide_clock = (
        unknown and given.get("state") is None and not roles.keys() & {"duration", "time"}
    )
    if "state" not in roles or may_hide_clock:
        raise ValueError(
            f"It is unclear what the columns {names} hold. Name the state's column, and any for "
            "time or duration: state=, time=, duration= (--state, --time, --duration)."
        )
    return roles


def recording_from(columns: dict[str, Any]) -> Recording:
    runs: dict[Any, list[int]] = {}
    for row, run in enumerate(columns.get("run", [0] * len(columns["state"]))):
        runs.setdefault(run, []).append(row)

    def split(role: str) -> Any:
        return (
            [np.asarray(columns[role])[rows] for rows in runs.values()] if role in columns else None
        )

    return Recording(split("state"), split("duration"), split("time"))
