"""A chain's step at given params, with the pilot runs that depend on it."""

import copy
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._errors import Misstep, StepLimitError
from .._jax.kernels import fetch
from .._jax.tracing import Traced, trace
from .._types import PyTree, State
from .pilot import Sample, StepPilot, first_moves, returning, returning_at_once, step_pilot
from .step import StepChain, cast_like

_Found = TypeVar("_Found")

SCREENED_AT_ONCE = 16  # values
_KEPT_IN_BATCH = 2048  # sampled moves of each value's pilot


class Move(NamedTuple):
    state: State
    following: State
    duration: Array
    word: Array  # the random bits that made it
    params: PyTree = None
    event: Array | None = None  # where it was listed, and so has no such bits


class Mover:
    """A chain's step as it stands now, from (random bits, state) to (next state, duration).

    Pilot runs are kept on the chain until its step or its parameters change.
    """

    is_fitted = False  # whether a plan holds more of these params' pilot than its return state
    has_chosen = False  # whether a plan holds that state
    # Tests of the params whose answers a plan holds. It serves others that give the same.
    premises: tuple[Callable[[PyTree], Array], ...] = ()
    is_searched = True  # along the rates; in a large batch only a few values are
    stands_for_others = False  # as one of those few

    def __init__(self, chain: StepChain) -> None:
        self.chain, self.bound = chain, chain.bind(chain.step, chain.first)
        version = (self.bound.step.traced.fingerprint(), contents(self.params))
        if vars(chain).get("_runs", {}).get("version") != version:
            vars(chain)["_runs"] = {"version": version}
        self._runs = vars(chain)["_runs"]
        self._of_params: Traced | None = None  # the step for any params, if these are one of many

    @property
    def params(self) -> PyTree:
        return self.bound.params[0] if self.bound.params else None

    @property
    def varies(self) -> bool:
        """Whether a walk must take its params as an input."""
        return self._of_params is not None

    def each(self, values: Sequence[PyTree]) -> list["Mover"]:
        """Movers at other params of the same types. The latest batch's pilots are kept."""
        of_params = trace(self, np.uint64(0), self.chain.first, self.params)
        earlier, self._runs["batch"] = self._runs.get("batch", {}), {}

        def at(params: PyTree) -> Mover:
            mover, key = copy.copy(self), contents(params)
            mover.bound, mover._of_params = self.bound._replace(params=(params,)), of_params
            mover._runs = self._runs["batch"].setdefault(key, earlier.get(key, {}))
            return mover

        return list(map(at, values))

    def __call__(self, word: Array, state: State, params: PyTree = None) -> tuple[State, Array]:
        following, duration = self.chain.unpack(self.bound(word, state, params))
        return cast_like(following, state), jnp.asarray(duration, jnp.float64)

    @property
    def pilot(self) -> StepPilot:
        def run() -> StepPilot:
            pilot = step_pilot(self.as_pytree(), self.chain.first)
            thinned = lambda leaf: leaf[: _KEPT_IN_BATCH if self.varies else None].copy()
            return pilot._replace(sample=jax.tree.map(thinned, pilot.sample))

        return self.kept(step_pilot, run)

    @property
    def first_moves(self) -> Sample:
        return self.kept(first_moves, lambda: first_moves(self.as_pytree(), self.chain.first))

    @property
    def sample(self) -> Sample:
        """Moves that are typical, if a pilot run can find such."""
        try:
            return self.pilot.sample
        except StepLimitError:  # a model with its own regenerations may hold a counter
            return self.first_moves

    def returning(self, home: State) -> State | None:
        run = lambda: returning(self.as_pytree(), self.chain.first, home)
        return self.kept((returning, contents(home)), run)

    def kept(self, key: Hashable, make: Callable[[], _Found]) -> _Found:
        """Something costly that depends on this step and these params alone."""
        if key not in self._runs:
            with self.explaining():
                self._runs[key] = make()
        return self._runs[key]

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except Misstep as fault:
            params = self.params if fault.params is None else fault.params
            raise ValueError(self.chain.complaint(fault.state, params) or str(fault)) from None

    def as_pytree(self) -> Callable[[Array, State], tuple[State, Array]]:
        """The step at these params, in a form that can enter a kernel."""
        if self._of_params is None:
            return trace(self, np.uint64(0), self.chain.first)
        return jax.tree_util.Partial(_with_params, self._of_params, self.params)


def screen_together(movers: Sequence[Mover], home: State) -> None:
    """Prepare `returning` for up to `SCREENED_AT_ONCE` movers of one batch, in one call."""
    key, lead = (returning, contents(home)), movers[0]
    if all(key in mover._runs for mover in movers):
        return
    padded = [*movers, *[lead] * (SCREENED_AT_ONCE - len(movers))]
    values = jax.tree.map(lambda *x: np.stack(x), *(mover.params for mover in padded))
    are_back, states = fetch(returning_at_once(lead._of_params, values, lead.chain.first, home))
    for row in np.flatnonzero(are_back[: len(movers)]).tolist():
        movers[row]._runs[key] = jax.tree.map(operator.itemgetter(row), states)


def _with_params(step: Traced, params: PyTree, word: Array, state: State) -> tuple[State, Array]:
    return step.verbatim(word, state, params)


def contents(tree: PyTree) -> tuple[bytes, ...]:
    return tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
