"""A model's labels, rewards and properties, as functions of its state and as measures."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._chains.rates import ByEvent
from ..._chains.rewards import Reward, TransitionReward
from ..._errors import suggest
from ..._measures.hitting_reward import HittingReward
from ..._measures.mean import Mean
from ..._measures.measure import Measure
from ..._types import PyTree, State
from .events import PrismEvents
from .expressions import Evaluator, literal, names_in, require
from .model import Model
from .syntax import Definition, Expression, Place, Query, RewardItem, parse


class Language:
    """Turns a model's expressions into functions of its state."""

    def __init__(self, model: Model) -> None:
        self.model, self.events, self._scope = model, PrismEvents(model), model.scope
        self.params = dict(self._scope.params) or None
        self._define_built_in_labels()
        quoted = [x for x in (*self._scope.definitions, *self._scope.variables) if x[0] == '"']
        self.labels = {x[1:-1]: self.function(self.resolve(parse(x, "text"))) for x in quoted}
        self.structures = [self._reward(items) for _, items in model.rewards]
        names = [name or f"reward{i}" for i, (name, _) in enumerate(model.rewards, 1)]
        self.rewards = dict(zip(names, self.structures, strict=True))
        if len(self.rewards) < len(names):
            raise ValueError("Two reward structures have the same name.")

    def _define_built_in_labels(self) -> None:
        place = Place(1, 1)
        name = lambda text: Expression("name", (), place, text)
        equal = lambda text, x: Expression(
            "run", (name(text), literal(x.initial, name(text))), place, ("=",)
        )
        terms = [equal(*item) for item in self.model.variables.items()]
        at_first = Expression("run", (terms[0], *terms), place, ("&",) * len(terms))
        self._scope.define([Definition("label", '"init"', "bool", at_first, place)])
        self._scope.declare('"deadlock"', "bool", place)

    def knows(self, name: str) -> bool:
        return name in self._scope.definitions or name in self._scope.variables

    def resolve(self, node: Expression) -> Expression:
        return self._scope.resolve(node)

    def function(self, node: Expression) -> Callable[..., Array]:
        is_stuck = '"deadlock"' in names_in([node])

        def at(state: State, params: PyTree) -> Array:
            known = {'"deadlock"': self.events.rates(state, params)[-1] > 0} if is_stuck else {}
            return jnp.asarray(self.events.evaluator(state | known, params)(node))

        return self._bound(at)

    def _bound(self, function: Callable[[State, PyTree], Array]) -> Callable[..., Array]:
        return function if self.params else lambda state: function(state, None)

    def _reward(self, items: list[RewardItem]) -> Reward:
        def total(value: Evaluator, action: str | None) -> Array:
            amount = lambda x: jnp.where(value(x.guard), jnp.asarray(value(x.amount), float), 0.0)
            return sum((amount(x) for x in items if x.action == action), jnp.zeros(()))

        def amounts(state: State, params: PyTree) -> Array:
            value, actions = (
                self.events.evaluator(state, params),
                [x.action for x in self.events.listed],
            )
            by_action = {action: total(value, action) for action in dict.fromkeys(actions[:-1])}
            return jnp.stack([by_action.get(action, jnp.zeros(())) for action in actions])

        rate = self._bound(lambda state, params: total(self.events.evaluator(state, params), None))
        pays_at_moves = any(item.action is not None for item in items)
        return TransitionReward(ByEvent(amounts), rate) if pays_at_moves else rate

    def measure(self, query: Query) -> Measure:
        reward: Reward = 1
        if isinstance(query.reward, int) and 0 < query.reward <= len(self.structures):
            reward = self.structures[query.reward - 1]
        elif isinstance(query.reward, str) and query.reward in self.rewards:
            reward = self.rewards[query.reward]
        elif query.reward is not None:
            hint = suggest(query.reward, self.rewards)
            raise query.place.error(f"The model has no reward structure {query.reward!r}. {hint}")
        if query.states is None:
            return Mean(reward)
        states = self.function(require(self.resolve(query.states), "bool", "A set of states"))
        return Mean(states) if query.is_long_run else HittingReward(states, reward)
