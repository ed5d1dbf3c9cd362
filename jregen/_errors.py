"""What jregen raises and warns."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class ReliabilityWarning(UserWarning):
    """The result should not be trusted as it stands."""


class InputWarning(UserWarning):
    """The input was accepted after a repair, which the message describes."""


class StepLimitError(ValueError):
    """A simulation reached its cap on steps before it had a result."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that names the nearest of `known`, or lists the first few."""
    names = [str(item) for item in known]
    if close := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean {close[0]!r}?"
    if not names:
        return "There are none."
    return f"Known: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int. Floats such as 1e6 pass."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and least <= value < 2**62 and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    try:
        if 0 < value < float("inf"):
            return float(value)
    except TypeError:
        pass
    raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
