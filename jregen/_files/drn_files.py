"""Storm's direct encoding, `.drn`."""

import re
import shlex
from pathlib import Path

import numpy as np
from scipy import sparse

from .._chains.matrices import check_size
from .._chains.rewards import TransitionReward
from .checker_files import Export, check_states, checked_kind, masks, numbered_lines, value_of

# The exit rate after "!" is rounded, so the row's own sum is used.
_STATE = re.compile(r"state (\d+)(?: +!\S+)?(?: +\[(.*?)\])?(?: +!\S+)?(.*)")
_ACTION = re.compile(r"action \S+(?: +\[(.*?)\])?")


def read_drn(path: Path, encoding: str | None) -> Export:
    lines = (item for item in numbered_lines(path, encoding) if not item[1].startswith("//"))
    fields: dict[str, list[str]] = {}
    words: list[str] = []
    for _, line in lines:
        if line.startswith("@"):
            name, *words = line.replace(":", " ").split()
            fields[name] = words
            if name == "@model":
                break
        else:
            words += line.split()
    if (
        "@model" not in fields
        or not fields.get("@type")
        or not "".join(fields.get("@nr_states", [])).isdigit()
    ):
        raise ValueError("A .drn file needs @type, @nr_states and @model.")
    if fields.get("@parameters"):
        raise ValueError("The model is parametric; export it with values for its parameters.")
    kind, size = checked_kind(fields["@type"][0]), int(fields["@nr_states"][0])
    check_size(size)
    names = fields.get("@reward_models") or ["reward"]
    edges, members, state, seen = [], {}, -1, 0  # type: ignore[var-annotated]
    earned: dict[tuple[str, bool], dict[int, float]] = {}
    for number, line in lines:
        try:
            if match := _STATE.fullmatch(line):
                state, seen, values = int(match[1]), seen + 1, match[2]
                for label in shlex.split(match[3]):
                    members.setdefault(label, []).append(state)
            elif match := _ACTION.fullmatch(line):
                values = match[1]
            else:
                target, value = line.split(":")
                edges.append((state, int(target), value_of(value.strip())))
                continue
            for name, value in zip(names, values.split(",") if values else [], strict=bool(values)):
                earned.setdefault((name, line.startswith("action")), {})[state] = value_of(value)
        except ValueError:
            raise ValueError(
                f"Line {number} is no state, action or transition: {line[:60]!r}."
            ) from None
    if seen != size or not edges:
        raise ValueError(
            f"The header promises {size:,} states, but {seen:,} follow, with {len(edges):,} moves."
        )
    source, end, weight = map(np.array, zip(*edges, strict=True))
    check_states(np.append(source, end), size, 0)
    weights = sparse.csr_array((weight, (source, end)), (size, size))
    by_state = lambda *key: np.array([earned.get(key, {}).get(i, 0.0) for i in range(size)])
    rewards = {}
    for name in dict.fromkeys(name for name, _ in earned):
        rate, per_move = by_state(name, False), by_state(name, True)
        lumps = sparse.diags_array(per_move) @ (weights != 0)
        rewards[name] = TransitionReward(lumps, rate) if per_move.any() else rate
    return Export(weights, kind, 0, masks(members, size, 0), rewards)
