"""The chances with which a finite chain regenerates by splitting."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64

from .._chains.finite import FiniteChain
from .._chains.states import plain


class Split(NamedTuple):
    distribution: Float64[np.ndarray, " states"]  # φ
    by_state: Float64[np.ndarray, " states"]  # the largest λ with P[i] >= λ[i] φ
    by_edge: Float64[np.ndarray, " edges"]  # given the move; a coin apart from it would not do


def split(chain: Any, row: Any) -> Split:
    if not isinstance(chain, FiniteChain):
        raise ValueError(
            "Splitting needs a transition matrix. In a from_step model, keep the coin in the "
            "state and name it in regenerates=."
        )
    moves, phi = chain._moves, _distribution(chain, row)
    wanted = phi[moves.target]
    covers = moves.row_sums((wanted > 0) * 1) == np.count_nonzero(phi)
    with np.errstate(divide="ignore"):
        chance = np.minimum.reduceat(moves.chance / wanted, moves.offsets[:-1])
    chance = np.where(covers, np.minimum(chance, 1), 0)
    if not chance[chain._recurrent].any():
        support = chain._names.states.describe(np.flatnonzero(phi))
        raise ValueError(
            "This splitting distribution gives no regeneration: no recurrent state can move to "
            f"all of {support}. Split on a recurrent state's own row, or on fewer states."
        )
    return Split(phi, chance, np.minimum(chance[moves.source] * wanted / moves.chance, 1))


def _distribution(chain: FiniteChain, row: Any) -> np.ndarray:
    states, moves = chain._names.states, chain._moves
    phi = np.zeros(moves.size)
    if hasattr(row, "keys"):
        phi[chain._names.indices(row.keys(), "The state")] = [row[state] for state in row.keys()]  # noqa: SIM118
    elif isinstance(plain(row), tuple) and states.find(row) is None:
        phi = np.asarray(row, float)
    else:
        edges = moves.source == states.index(row, "The splitting row")
        phi[moves.target[edges]] = moves.chance[edges]
    if phi.shape != (moves.size,) or not (phi.min() >= 0 and abs(phi.sum() - 1) < 1e-6):
        raise ValueError(
            f"A splitting distribution needs {moves.size} chances, none negative, that sum to 1."
        )
    return phi / phi.sum()
