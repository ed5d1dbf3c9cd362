"""What `replicate` would do, found without running it.

No other part of a sweep reaches into the private side of the verbs and chains.
"""

from .._chains.finite import FiniteChain
from .._chains.listing import TooManyStates
from .._chains.mover import Mover
from .._chains.rates import RateChain
from .._chains.step import StepChain
from .._cycles.listed import listed
from .._cycles.sources import source_of
from .._files.specs import Chain
from .._jax.settings import own_settings
from .._measures.measure import Measure
from .._methods.best import best_for_products
from .._registry import text_name
from .._runs.paths import Experiment, return_state
from .._types import PyTree


def implied_start(measures: dict[str, Measure]) -> object:
    """The return state that a method names, as `Permuted([v, w])` does, or None."""
    return return_state(measures.values(), None)


def finite_default(chain: FiniteChain) -> int:
    """The index of the default return state."""
    return chain.return_state(None)


def step_default(chain: StepChain) -> tuple[PyTree, str]:
    """The default return state, and the name of the method that "best" means with it."""
    with own_settings():
        source = source_of(chain, None, None, seed=0, common_paths=True)
        cycles = source.late if source.straddles([]) else source.home
        return cycles.start, text_name(type(best_for_products(cycles)))


def has_few_states(chain: Chain, start: object, most: int) -> bool:
    if not isinstance(chain, RateChain):
        return isinstance(chain, FiniteChain) and len(chain.states) <= most
    try:
        with own_settings():
            listed(Mover(chain), start, most)
    except TooManyStates:
        return False
    return True


def rehearse(chain: Chain, measures: dict[str, Measure], start: object) -> None:
    """Raise what `replicate` would raise before its first step."""
    with own_settings():
        experiment = Experiment.on(chain, dict(measures.items()), start, seed=0, common_paths=True)
        for path in experiment.paths.values():
            path.program  # noqa: B018 (making it traces the model)
