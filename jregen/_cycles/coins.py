"""A step model's cycles where a coin ends them, and not a state."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._chains.events import shown
from .._chains.mover import Move, Mover
from .._chains.pilot import Sample
from .._chains.rewards import Reward
from .._chains.settling import Settled, settle
from .._chains.step import StepChain
from .._jax import streams
from .._jax.tracing import trace
from .._types import State
from .cycles import Accrual, Bins
from .step_functions import traced_on_states
from .step_scores import evaluate_on
from .steps import StepCycles, StepFeature

_ROUNDING = 1e-6  # a ratio of densities in single precision may pass 1 by this
_LEAST_MEMORY = 16  # steps; an alternating chain remembers for longer than its averages show
_BATCH_MEMORIES = 32  # in a mean batch; a variance constant is then biased by under 0.1%


def _comes_up(move: Move, chance: Array) -> Array:
    return streams.uniform(streams.side_stream(move.word, 3)) < chance


class SplitCycles(StepCycles):
    """Given the move, a coin with the chain's `regeneration_chance` says if it began a cycle."""

    def __init__(self, chain: StepChain, mover: Mover, dependent: bool) -> None:
        assert chain.regeneration_chance is not None
        self._chance, structure, _ = traced_on_states(chain, chain.regeneration_chance, 2)
        if structure is not None:
            raise ValueError("regeneration_chance must return one number for a move.")
        super().__init__(chain, mover, chain.first, exactly=True, dependent=dependent)
        self.start, self.delayed, self.on_sets, self.is_split = None, True, True, True
        sample = mover.first_moves
        chances = evaluate_on(lambda x, y: self._chance(x, y, mover.params), *sample[:2])
        for row in np.flatnonzero(~((chances >= 0) & (chances <= 1 + _ROUNDING)))[:1]:
            state, following = (shown(jax.tree.map(lambda x, i=row: x[i], x)) for x in sample[:2])
            raise ValueError(
                f"regeneration_chance is {chances[row]:.6g} for the move from {state!r} to "
                f"{following!r}, outside [0, 1]. λ(x) φ(y) may nowhere exceed p(x, y): lower λ."
            )

    def _of(self, move: Move) -> Array:
        return self._chance(move.state, move.following, move.params)

    def _ends_cycle(self, move: Move) -> Array:
        return _comes_up(move, self._of(move))

    def _allows(self, move: Move) -> Array:
        return (self._of(move) >= 0) & (self._of(move) <= 1 + _ROUNDING)

    def _paid(self, move: Move) -> State:
        return move.state

    @property
    def sets_are_states(self) -> bool:
        return False

    def varies_in_sets(self, reward: Reward) -> bool:
        return self.has_lumps(reward)


class BatchCycles(StepCycles):
    """No regenerations at all. Lanes begin in states that a pilot run found typical, and each step
    stands for a cycle. With `dependent`, a coin cuts the lanes into batches that are so long as to
    depend on their neighbours alone."""

    def __init__(self, chain: StepChain, mover: Mover, start: State, dependent: bool) -> None:
        super().__init__(chain, mover, start, exactly=True, dependent=dependent)
        self.start, self.delayed, self.are_batches, mover.is_fitted = None, False, True, True
        self._watched: list[Callable[[Move], Array]] = []

    @cached_property
    def settled(self) -> Settled:
        """Ask for it once every reward is known."""
        return self._settle()

    def _settle(self) -> Settled:
        observe = lambda move: jnp.array([0.0, *(each(move) for each in self._watched)])
        example = self.origin, self.origin, np.float64(1), np.uint64(0)
        traced = trace(lambda x, y, t, w: observe(Move(x, y, t, w, self.mover.params)), *example)
        key = settle, traced.fingerprint(), trace(lambda: self.origin).fingerprint()
        return self.mover.kept(key, lambda: settle(self.mover, self.origin, observe))

    def starts(self, seeds: np.ndarray) -> tuple[State, np.ndarray]:
        states = self.settled.states
        rows = streams.mix(seeds) % np.uint64(len(jax.tree.leaves(states)[0]))
        return jax.tree.map(lambda leaf: leaf[rows], states), np.ones(seeds.size, bool)

    @property
    def mean_steps(self) -> float:
        return _BATCH_MEMORIES * max(self.settled.memory, _LEAST_MEMORY) if self.dependent else 1.0

    def independent(self, cycles: float) -> float:
        return cycles if self.dependent else cycles / self.settled.memory

    def unseen(self, steps: float, longest: float, carriers: float) -> str | None:
        return self.settled.warning

    @property
    def knows_usual_states(self) -> bool:
        return True

    def _ends_cycle(self, move: Move) -> Array:
        return (
            _comes_up(move, jnp.asarray(1 / self.mean_steps))
            if self.dependent
            else jnp.asarray(True)
        )

    def accrual(
        self, reward: Reward, centre: bool, above: float | None = None, wide: bool = False
    ) -> Accrual:
        feature = super().accrual(reward, False, above, wide).feature.blended()
        assert isinstance(feature, StepFeature)
        self._watched.append(feature.observer)
        return super().accrual(reward, centre, above, wide)

    @property
    def _typical(self) -> State:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), self._settle().states)

    def bins(self, reward: Reward, levels: np.ndarray) -> Bins:
        self.accrual(reward, centre=True)
        return super().bins(reward, levels)

    @property
    def sample(self) -> Sample:
        """Typical states, each with the same weight."""
        states = self._settle().states
        return Sample(states, states, np.ones(len(jax.tree.leaves(states)[0])))
