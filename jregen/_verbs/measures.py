"""Measures say what to estimate."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from .methods import (
    ImportanceSampling,
    Jackknife,
    Method,
    Paired,
    Permuted,
    SemiRegenerative,
    Splitting,
    Standard,
    Tin,
)

_PRODUCT_METHODS = (Standard, Paired, Permuted, SemiRegenerative, Splitting)


class Measure:
    method: Method | None
    _methods: ClassVar[tuple[type, ...]] = _PRODUCT_METHODS

    def __post_init__(self) -> None:
        if self.method is not None and not isinstance(self.method, self._methods):
            names = ", ".join(f"{method.__name__}()" for method in self._methods)
            raise ValueError(
                f"The method of {type(self).__name__} must be one of {names}, not {self.method!r}."
            )


@dataclass(frozen=True, eq=False)
class Mean(Measure):
    """The long-run reward per unit of time.

    The permuted methods leave the value as it is, and make its error bar less variable.
    """

    reward: Any
    method: Method | None = None

    _methods = (*_PRODUCT_METHODS, Tin, Jackknife)


@dataclass(frozen=True, eq=False)
class TailProbability(Measure):
    """The long-run share of time in which the reward exceeds `threshold`."""

    reward: Any
    threshold: float
    method: Method | None = None

    _methods = Mean._methods

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.threshold, numbers.Real) or self.threshold != self.threshold:
            raise ValueError(f"threshold must be a number, not {self.threshold!r}.")


@dataclass(frozen=True, eq=False)
class Quantile(Measure):
    """The least value that the reward stays at or below for a share `p` of the time."""

    reward: Any
    p: float
    method: Method | None = None

    _methods = (Standard, Splitting)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.p, numbers.Real) and 0 < float(self.p) < 1):
            raise ValueError(f"p must be one number strictly between 0 and 1, not {self.p!r}.")


@dataclass(frozen=True, eq=False)
class VarianceConstant(Measure):
    """The limit of t times the variance of the average reward over a time t."""

    reward: Any
    method: Method | None = None


@dataclass(frozen=True, eq=False)
class JointCovariance(Measure):
    """The 2 by 2 limit of t times the covariance of the estimated mean and the estimated root of
    the variance constant: the matrix D of Andradóttir, Calvin and Glynn (1995)."""

    reward: Any
    method: Method | None = None

    _methods = (Standard, Splitting)


@dataclass(frozen=True, eq=False)
class CycleMean(Measure):
    """The mean reward of one cycle; its mean length by default."""

    reward: Any = 1
    method: Method | None = None

    _methods = (Standard, Splitting)


@dataclass(frozen=True, eq=False)
class CycleProduct(Measure):
    """E[U V], where U and V are the rewards `u` and `v` earned over one cycle."""

    u: Any
    v: Any
    method: Method | None = None


@dataclass(frozen=True, eq=False)
class Gradient(Measure):
    """The gradient of `Mean(reward)` by the chain's `params`, as a pytree like them.

    The reward itself is taken not to depend on the parameters.
    """

    reward: Any
    method: Method | None = None

    _methods = (Standard, Paired, Permuted, SemiRegenerative)


@dataclass(frozen=True, eq=False)
class HittingReward(Measure):
    """The expected reward until `target` is entered: the mean time to failure by default.

    It is a ratio of two cycle means. With `independent`, they come from separate paths.
    """

    target: Any
    reward: Any = 1
    method: Method | None = None
    independent: bool = False

    _methods = (Standard, Paired, Permuted, Tin, Jackknife, ImportanceSampling)

    def __post_init__(self) -> None:
        super().__post_init__()
        method = self.method
        if isinstance(method, Permuted) and len(method.states or ()) not in (1, 2):
            raise ValueError("HittingReward permutes two sequences: use Permuted([start, w]).")
        if isinstance(method, Tin) and not isinstance(method.method, Standard):
            raise ValueError("HittingReward offers Tin's estimator only as Tin(Standard()).")
        if self.independent and isinstance(method, Tin | Jackknife):
            raise ValueError(f"{method!r} needs one path: leave out independent=True.")


def by_name(measure: Any) -> dict[Any, Measure]:
    """The measures that a verb was given; a lone one has the name None."""
    measures = dict(measure) if isinstance(measure, Mapping) else {None: measure}
    for item in measures.values():
        if not isinstance(item, Measure):
            raise ValueError(
                f"Expected a measure such as Mean(reward), or a dict of measures, not {item!r}."
            )
    if not measures:
        raise ValueError("The dict of measures is empty; give at least one.")
    return measures


def like(measure: Any, results: Mapping[Any, Any]) -> Any:
    """`results` in the form that `measure` had."""
    return (
        {name: results[name] for name in measure} if isinstance(measure, Mapping) else results[None]
    )
