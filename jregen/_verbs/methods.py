"""Methods say how a measure is estimated. docs/methods.md says which to use when."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from .._chains.states import plain
from .._errors import whole_number


@dataclass(frozen=True, eq=False, repr=False)
class Method:
    def __repr__(self) -> str:
        given = [(f.name, getattr(self, f.name), f.default) for f in fields(self)]
        shown = [
            f"{name}={text if len(text := repr(value)) <= 40 else '...'}"
            for name, value, default in given
            if value is not default and not (type(value) is int and value == default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def _listed(method: Any) -> None:
    states = method.states
    if states is not None:
        if isinstance(states, str) or not isinstance(plain(states), Iterable):
            raise ValueError(f"states must be a list of states, not {states!r}.")
        object.__setattr__(method, "states", list(states))
        if not method.states:
            raise ValueError("states is empty; leave it out to let jregen choose.")


@dataclass(frozen=True, eq=False, repr=False)
class Standard(Method):
    """The classical regenerative estimator."""


@dataclass(frozen=True, eq=False, repr=False)
class Paired(Method):
    """The average over all orders of the cycles of a second state `w`.

    Calvin and Nakayama (1997, 1998). With `w` the return state it is `Standard`.
    """

    w: Any


@dataclass(frozen=True, eq=False, repr=False)
class Permuted(Method):
    """The average over all arrangements of the segments between `states`: all states by default.

    Calvin and Nakayama (1999). The return state is always included, and the chain must move among
    the states as on a line or a tree. Any two states qualify.
    """

    states: Any = None

    def __post_init__(self) -> None:
        _listed(self)


@dataclass(frozen=True, eq=False, repr=False)
class SemiRegenerative(Method):
    """The plug-in estimator on the chain embedded at `states`, in any structure.

    Calvin, Glynn and Nakayama (2006). By default a chain of up to 256 states is marked whole, and
    a larger one at its 32 most visited states. `limit` sets the number.
    """

    states: Any = None
    limit: int | None = None

    def __post_init__(self) -> None:
        _listed(self)
        if self.limit is not None:
            object.__setattr__(self, "limit", whole_number("limit", self.limit))


@dataclass(frozen=True, eq=False, repr=False)
class Splitting(Method):
    """Regenerate whenever the next state can be taken as drawn from one distribution.

    Andradóttir, Calvin and Glynn (1995). `row` is the state whose transition row is that
    distribution, or the distribution itself: an array by state index or a mapping by label.
    """

    row: Any


@dataclass(frozen=True, eq=False, repr=False)
class Tin(Method):
    """Tin's low-bias ratio estimator, with its covariances estimated by `method`."""

    method: Method = Standard()

    def __post_init__(self) -> None:
        if not isinstance(self.method, Standard | Paired | Permuted | SemiRegenerative):
            raise ValueError(
                f"Tin takes Standard, Paired, Permuted or SemiRegenerative, not {self.method!r}."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Jackknife(Method):
    """The jackknifed ratio. It leaves out a cycle at a time; in `estimate`, a group of cycles."""


@dataclass(frozen=True, eq=False, repr=False)
class ImportanceSampling(Method):
    """Estimate the chance of a rare hit under `proposal`, and the rest by plain simulation.

    For a finite chain, `proposal` is a chain or a transition matrix on the same states; left out,
    it is learned. For a `from_step` model it is called like the step, and returns (next state,
    log of the model's chance of that move over the proposal's).
    """

    proposal: Any = None
