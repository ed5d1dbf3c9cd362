"""The types and values of PRISM expressions. Nothing in a file is ever run as Python."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from types import ModuleType

import numpy as np

from ..._errors import suggest
from ..._types import PyTree
from .syntax import Expression

_LOGIC = "&", "|", "=>", "<=>"
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARISONS |= {"=": operator.eq, "!=": operator.ne, "<=>": operator.eq}
_ARITIES = {
    "floor": 1,
    "ceil": 1,
    "round": 1,
    "pow": 2,
    "mod": 2,
    "log": 2,
    "min": None,
    "max": None,
}
_NEVER = -1.2345678912345e307  # a value that the compiler cannot rule out
INT_RANGE = -(2**31), 2**31 - 1


def require(expression: Expression, wanted: str, role: str) -> Expression:
    """An int may stand for a double."""
    if expression.type != wanted and (expression.type, wanted) != ("int", "double"):
        kind = {"bool": "true or false", "int": "an int", "double": "a number"}
        raise expression.place.error(f"{role} must be {kind[wanted]}, not a {expression.type}.")
    return expression


def typed(node: Expression, operands: tuple[Expression, ...]) -> Expression:
    """`node` on checked `operands`. What holds no variable becomes a literal."""
    checked = replace(node, operands=operands, type=_type(node, operands))
    if any(operand.operator != "literal" for operand in operands):
        return checked
    with np.errstate(all="ignore"):
        # In floats, so that an int's overflow shows.
        exact = lambda x: replace(x, value=float(x.value)) if x.type == "int" else x
        value = Evaluator(np, {}, float)(replace(checked, operands=tuple(map(exact, operands))))
    if checked.type == "int" and not (INT_RANGE[0] <= value <= INT_RANGE[1] and value % 1 == 0):
        raise node.place.error(f"The value {value:g} is no int.")
    return literal({"bool": bool, "int": int, "double": float}[checked.type](value), node)


def literal(value: float, like: Expression) -> Expression:
    kind = {bool: "bool", int: "int", float: "double"}[type(value)]
    return Expression("literal", (), like.place, value, kind)


def _number_type(operands: Iterable[Expression], role: str) -> str:
    types = {require(operand, "double", role).type for operand in operands}
    return "double" if "double" in types else "int"


def _type(node: Expression, operands: tuple[Expression, ...]) -> str:
    if node.operator == "run":
        kind = operands[0].type
        for symbol, right in zip(node.value, operands[1:], strict=True):
            kind = _binary_type(symbol, replace(operands[0], type=kind), right)
        return kind
    if node.operator == "!":
        return require(operands[0], "bool", "The operand of !").type
    if node.operator == "-":
        return _number_type(operands, "The operand of -")
    if node.operator == "?":
        require(operands[0], "bool", "The condition before ?")
        are_boolean = operands[1].type == operands[2].type == "bool"
        return "bool" if are_boolean else _number_type(operands[1:], "Each side of :")
    name = node.value
    if name not in _ARITIES:
        raise node.place.error(f"There is no function {name!r}. {suggest(name, _ARITIES)}")
    if len(operands) != (_ARITIES[name] or max(len(operands), 2)):
        raise node.place.error(f"{name} takes {_ARITIES[name] or 'at least 2'} argument(s).")
    for operand in operands if name == "mod" else ():
        require(operand, "int", "An argument of mod")
    kind = _number_type(operands, f"An argument of {name}")
    return "int" if _ARITIES[name] == 1 else "double" if name == "log" else kind


def _binary_type(symbol: str, left: Expression, right: Expression) -> str:
    role = f"An operand of {symbol}"
    if symbol in _LOGIC or (symbol in ("=", "!=") and left.type == "bool"):
        return require(left, "bool", role).type and require(right, "bool", role).type
    kind = _number_type([left, right], role)
    return "bool" if symbol in _COMPARISONS else "double" if symbol == "/" else kind


class Evaluator:
    """Checked expressions on NumPy or JAX arrays. A shared part is computed once."""

    def __init__(self, arrays: ModuleType, names: Mapping[str, PyTree], whole: type = int) -> None:
        self._arrays, self._names, self._whole = arrays, names, whole
        self._known: dict[Expression, PyTree] = {}

    def __call__(self, node: Expression) -> PyTree:
        if node.operator == "literal":
            return node.value
        if node not in self._known:
            self._known[node] = self._value(node, list(map(self, node.operands)))
        return self._known[node]

    def _value(self, node: Expression, values: list[PyTree]) -> PyTree:
        arrays = self._arrays
        if node.operator == "name":
            return self._names[node.value]
        if node.operator == "run":
            result = values[0]
            for symbol, right in zip(node.value, values[1:], strict=True):
                result = self._binary(symbol, result, right)
            return result
        simple = {"!": arrays.logical_not, "-": arrays.negative, "?": arrays.where}
        if node.operator in simple:
            return simple[node.operator](*values)
        whole = lambda x: arrays.asarray(x).astype(self._whole)
        functions: dict[str, Callable[..., PyTree]] = {
            "min": lambda *x: functools.reduce(arrays.minimum, x),
            "max": lambda *x: functools.reduce(arrays.maximum, x),
            "floor": lambda x: whole(arrays.floor(x)),
            "ceil": lambda x: whole(arrays.ceil(x)),
            "round": lambda x: whole(arrays.floor(x + 0.5)),  # a tie goes up
            "pow": functools.partial(self._binary, "^"),
            "mod": arrays.mod,
            "log": lambda x, base: arrays.log(self._real(x)) / arrays.log(self._real(base)),
        }
        return functions[node.value](*values)

    def _binary(self, symbol: str, left: PyTree, right: PyTree) -> PyTree:
        arrays = self._arrays
        if symbol in _COMPARISONS:
            return _COMPARISONS[symbol](left, right)
        if symbol in ("&", "|"):
            return left & right if symbol == "&" else left | right
        if symbol == "=>":
            return arrays.logical_not(left) | right
        if symbol == "/":
            left = self._real(left)
            return left / self._opaque(self._real(right), left)
        are_whole = all(np.dtype(arrays.result_type(x)).kind == "i" for x in (left, right))
        if symbol == "^":
            power = arrays.power(self._real(left), self._real(right))
            return arrays.round(power).astype(np.int64) if are_whole else power
        if not are_whole:
            left, right = self._real(left), self._real(right)
        elif symbol == "*":  # variables have 32 bits
            left = arrays.asarray(left, np.int64)
        result = {"+": operator.add, "-": operator.sub, "*": operator.mul}[symbol](left, right)
        return result if are_whole else self._opaque(result, result)

    def _opaque(self, value: PyTree, beside: PyTree) -> PyTree:
        """XLA would multiply by a reciprocal, or merge two operations. Either can change the last
        bit, and with it a comparison such as x/10 <= 0.3."""
        return value if self._arrays is np else self._arrays.where(beside == _NEVER, np.inf, value)

    def _real(self, value: PyTree) -> PyTree:
        return self._arrays.asarray(value, np.float64)


def names_in(expressions: Iterable[Expression]) -> set[str]:
    seen, waiting = set(), list(expressions)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += node.operands
    return {node.value for node in seen if node.operator == "name"}
