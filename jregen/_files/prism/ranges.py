"""What a guard says of its variables' ranges, which settles most updates before any run."""

import math
from collections.abc import Mapping
from typing import TypeAlias

from .model import Variable, conjuncts
from .syntax import Assignment, Expression

Range: TypeAlias = tuple[float, float]

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "="}
_ANY: Range = -math.inf, math.inf


def ranges_under(guard: Expression, variables: Mapping[str, Variable]) -> dict[str, Range]:
    """Of the variables that the guard narrows."""
    ranges: dict[str, Range] = {}
    for term in conjuncts(guard):
        name, (low, high) = _narrowing(term)
        if name in variables:
            old = ranges.get(name, variables[name][:2])
            ranges[name] = max(old[0], low), min(old[1], high)
    return ranges


def _narrowing(term: Expression) -> tuple[str, Range]:
    if term.operator == "name":
        return term.value, (1, 1)
    if term.operator == "!" and term.operands[0].operator == "name":
        return term.operands[0].value, (0, 0)
    if term.operator != "run" or len(term.value) > 1 or term.value[0] not in _MIRRORED:
        return "", _ANY
    (left, right), symbol = term.operands, term.value[0]
    if left.operator == "literal":
        left, right, symbol = right, left, _MIRRORED[symbol]
    if (left.operator, right.operator) != ("name", "literal") or right.type == "double":
        return "", _ANY
    low = {">": right.value + 1, ">=": right.value, "=": right.value}.get(symbol, -math.inf)
    high = {"<": right.value - 1, "<=": right.value, "=": right.value}.get(symbol, math.inf)
    return left.value, (low, high)


def _linear(value: Expression) -> tuple[str | None, int] | None:
    """The value as a variable, or none, plus a constant, if it has that form."""
    if value.operator in ("literal", "name"):
        return (None, int(value.value)) if value.operator == "literal" else (value.value, 0)
    if value.operator != "run" or value.value not in (("+",), ("-",)):
        return None
    left, right = value.operands
    if (left.operator, right.operator) != ("name", "literal"):
        return None
    return left.value, right.value if value.value == ("+",) else -right.value


def stays_in_range(
    assignment: Assignment, ranges: Mapping[str, Range], variables: Mapping[str, Variable]
) -> bool:
    if assignment.value.type == "bool":
        return True
    if (form := _linear(assignment.value)) is None:
        return False
    (name, added), own = form, variables[assignment.name]
    low, high = (0, 0) if name is None else ranges.get(name, variables[name][:2])
    return own.low <= low + added and high + added <= own.high


def constant_shift(assignment: Assignment, ranges: Mapping[str, Range]) -> int | None:
    """What the assignment adds to its variable, if that is the same wherever the guard holds."""
    name, added = _linear(assignment.value) or ("", 0)
    if name == assignment.name:
        return added
    low, high = ranges.get(assignment.name, _ANY)
    return int(added - low) if name is None and low == high else None
