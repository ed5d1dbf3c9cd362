"""A PRISM model's commands as events.

Each module that knows an action takes one of its enabled commands' updates, in proportion to their
weights. The action's rate is the product of the modules' totals. In a DTMC that product counts the
enabled combinations of commands, among which the manual chooses uniformly. So the same draws serve
both kinds of model, and no product has to be expanded.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._chains.events import Events, Outcomes, pick, shown
from ..._chains.listing import MOST_STATES, TooManyStates
from ..._jax import streams
from ..._types import PyTree, State
from .expressions import Evaluator
from .model import Model
from .ranges import constant_shift, ranges_under, stays_in_range
from .syntax import Assignment, Command, Expression, Place

_MOST_EXPANDED = 16  # an action with this few combinations becomes an event for each
_MOST_UPDATES = 5000
_SLACK = 1e-5  # in a command's total probability, as PRISM allows


class Choice(NamedTuple):
    """One update of one command."""

    command: Command
    weight: Expression
    assignments: list[Assignment]
    unsure: list[Assignment]  # those that may leave their variable's range
    shifts: dict[str, int | None]


class Event(NamedTuple):
    action: str | None  # "" if unlabelled, and None for the loop of a deadlock
    parts: list[list[Choice]]  # by module

    @property
    def choices(self) -> Iterator[Choice]:
        return itertools.chain(*self.parts)


class Fault(NamedTuple):
    applies: PyTree
    place: Place
    message: str  # with a field for `value`
    value: PyTree


class PrismEvents(Events):
    def __init__(self, model: Model) -> None:
        self._model = model
        if (
            sum(len(x.updates) for module in model.commands.values() for x in module)
            > _MOST_UPDATES
        ):
            raise ValueError(f"The model has over {_MOST_UPDATES:,} updates, which is the limit.")
        self.listed = [*self._events(), Event(None, [])]
        self.count = len(self.listed)
        self.are_random = any(len(part) > 1 for event in self.listed for part in event.parts)
        columns = sorted(model.variables)  # as JAX orders a dict
        shifts = [
            {k: x for c in event.choices for k, x in c.shifts.items()} for event in self.listed
        ]
        if not self.are_random and all(None not in shift.values() for shift in shifts):
            self.shifts = np.array([[x.get(name, 0) for name in columns] for x in shifts], np.int64)

    def _events(self) -> Iterator[Event]:
        by_action: dict[str, dict[str, list[Choice]]] = {}
        for module, commands in self._model.commands.items():
            for command in commands:
                choices = list(self._choices(command))
                if command.action is None:
                    yield from (Event("", [[choice]]) for choice in choices)
                else:
                    by_action.setdefault(command.action, {}).setdefault(module, []).extend(choices)
        for action, by_module in by_action.items():
            parts = list(by_module.values())
            if math.prod(map(len, parts)) > max(_MOST_EXPANDED, *map(len, parts)):
                yield Event(action, parts)
            else:
                yield from (Event(action, [[x] for x in row]) for row in itertools.product(*parts))

    def _choices(self, command: Command) -> Iterator[Choice]:
        variables = self._model.variables
        ranges = ranges_under(command.guard, variables)
        for weight, assignments in command.updates:
            assert weight is not None
            unsure = [x for x in assignments if not stays_in_range(x, ranges, variables)]
            shifts = {x.name: constant_shift(x, ranges) for x in assignments}
            yield Choice(command, weight, assignments, unsure, shifts)

    def evaluator(self, state: State, params: PyTree, arrays: ModuleType = jnp) -> Evaluator:
        return Evaluator(arrays, {**self._model.scope.params, **(params or {}), **state})

    def _weights(self, part: list[Choice], value: Evaluator, arrays: ModuleType) -> list[PyTree]:
        real = lambda x: arrays.asarray(value(x), float)
        return [arrays.where(value(x.command.guard), real(x.weight), 0.0) for x in part]

    def _rates(self, value: Evaluator, arrays: ModuleType) -> list[PyTree]:
        total = functools.partial(functools.reduce, operator.add)
        rates = [
            functools.reduce(operator.mul, (total(self._weights(x, value, arrays)) for x in parts))
            for _, parts in self.listed[:-1]
        ]
        return [*rates, arrays.where(total(rates or [0]) == 0, 1.0, 0.0)]

    def rates(self, state: State, params: PyTree) -> Array:
        return jnp.stack(self._rates(self.evaluator(state, params), jnp))

    def following(self, state: State, event: Array, word: Array, params: PyTree) -> State:
        value, after = self.evaluator(state, params), dict(state)
        for number, (_, parts) in enumerate(self.listed):
            for position, part in enumerate(parts):
                is_taken = [event == number]
                if len(part) > 1:
                    weights = jnp.stack(self._weights(part, value, jnp))
                    chosen = pick(weights, streams.child(word, position))[0]
                    is_taken = [is_taken[0] & (chosen == i) for i in range(len(part))]
                for choice, taken in zip(part, is_taken, strict=True):
                    for name, new, _ in choice.assignments:
                        new_value = jnp.asarray(value(new)).astype(state[name].dtype)
                        after[name] = jnp.where(taken, new_value, after[name])
        return after

    def are_sound(self, state: State, params: PyTree, rates: Array) -> Array:
        faults = self._faults(self.evaluator(state, params), list(rates), jnp)
        return ~functools.reduce(operator.or_, (x.applies for x in faults), jnp.asarray(False))

    def _faults(self, value: Evaluator, rates: list[PyTree], arrays: ModuleType) -> Iterator[Fault]:
        """Those that are not ruled out beforehand."""
        kind = "rate" if self._model.continuous else "probability"
        for command in itertools.chain(*self._model.commands.values()):
            weights = [weight for weight, _ in command.updates if weight is not None]
            is_enabled = value(command.guard)
            for weight in weights:
                if weight.operator != "literal" or not 0 <= weight.value < np.inf:
                    amount = arrays.asarray(value(weight))
                    is_bad = is_enabled & ~((amount >= 0) & (amount < np.inf))
                    yield Fault(is_bad, weight.place, f"The {kind} is {{}}", amount)
            total = sum(map(value, weights))
            is_off = self._model.continuous or abs(total - 1) > _SLACK
            if not self._model.continuous and is_off is not False:
                yield Fault(
                    is_enabled & is_off, command.place, "The probabilities sum to {}", total
                )
        for event, rate in zip(self.listed, rates, strict=True):
            for choice in event.choices:
                for name, new, place in choice.unsure:
                    low, high, *_ = self._model.variables[name]
                    is_possible = (rate > 0) & (self._weights([choice], value, arrays)[0] > 0)
                    is_outside = (value(new) < low) | (value(new) > high)
                    message = f"The update sets {name} to {{}}, out of its range [{low}..{high}]"
                    yield Fault(is_possible & is_outside, place, message, value(new))

    def complaint(self, state: State, params: PyTree) -> str | None:
        with np.errstate(all="ignore"):
            value = self.evaluator(state, _on_host(params), np)
            for applies, place, message, amount in self._faults(value, self._rates(value, np), np):
                if applies:
                    return str(place.error(f"{message.format(amount)}, in state {shown(state)}."))
        return None

    def lister(self, first: State, params: PyTree) -> Callable[[State], Outcomes]:
        return functools.partial(self._outcomes, _on_host(params))

    @np.errstate(all="ignore")
    def _outcomes(self, params: PyTree, states: State) -> Outcomes:
        value, count = self.evaluator(states, params, np), len(next(iter(states.values())))
        by_state = lambda x: np.broadcast_to(x, count)
        rates = self._rates(value, np)
        for fault in self._faults(value, rates, np):
            for row in np.flatnonzero(by_state(fault.applies))[:1]:
                raise ValueError(self.complaint({k: x[row] for k, x in states.items()}, params))
        found = []
        for number, (event, total) in enumerate(zip(self.listed, rates, strict=True)):
            if not (row := np.flatnonzero(by_state(total))).size:
                continue
            rate, after = np.ones(row.size), {name: x[row] for name, x in states.items()}
            for part in event.parts:
                weights = np.stack([by_state(x)[row] for x in self._weights(part, value, np)], 1)
                kept, chosen = np.nonzero(weights)
                if kept.size > 4 * MOST_STATES:
                    raise TooManyStates(MOST_STATES)
                row, rate = row[kept], rate[kept] * weights[kept, chosen]
                after = {name: x[kept] for name, x in after.items()}
                for index, choice in enumerate(part):
                    for name, new, _ in choice.assignments:
                        after[name][chosen == index] = by_state(value(new))[row[chosen == index]]
            found.append(Outcomes(row, np.full(row.size, number), rate, after))
        return jax.tree.map(lambda *columns: np.concatenate(columns), *found)


def _on_host(params: PyTree) -> PyTree:
    return jax.tree.map(np.asarray, params)
