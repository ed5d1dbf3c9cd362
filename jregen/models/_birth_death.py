"""Chains on 0, 1, ..., s that move to a neighbour."""

from typing import Any

import numpy as np
from scipy import sparse

from .._chains.finite import FiniteChain
from .._chains.matrices import ctmc, dtmc
from .._errors import positive_number, whole_number


def birth_death(
    up: Any, down: Any, continuous: bool = False, *, holding: str = "expected"
) -> FiniteChain:
    """State i moves up with chance `up[i]`, down with `down[i]`, and otherwise stays.

    In continuous time they are rates. The last `up` and the first `down` must be 0. The rewards
    "state" and "load" are i and i / s.
    """
    up, down = np.asarray(up, float), np.asarray(down, float)
    if up.ndim != 1 or up.shape != down.shape or up.size < 2 or up[-1] or down[0]:
        raise ValueError(
            "up and down need one entry for each of at least two states, with up[-1] and down[0] "
            "equal to 0."
        )
    states = np.arange(up.size)
    rewards = {"state": states, "load": states / states[-1]}
    moves = sparse.diags_array([up[:-1], down[1:]], offsets=[1, -1])
    if continuous:
        return ctmc(moves, holding=holding, rewards=rewards)
    stay = 1 - up - down
    return dtmc(
        moves + sparse.diags_array(np.where(np.abs(stay) < 1e-12, 0, stay)), rewards=rewards
    )


def ehrenfest(s: int) -> FiniteChain:
    """The number of `s` balls in the first of two urns, when one ball at random changes urn."""
    balls = np.arange(whole_number("s", s) + 1)
    return birth_death((s - balls) / s, balls / s)


def erlang_loss(
    s: int, continuous: bool = False, *, load: float | None = None, holding: str = "expected"
) -> FiniteChain:
    """Busy servers out of `s`, with unit service rate and arrivals at rate `load` (s / 2).

    The discrete-time model is the jump chain, as in Calvin and Nakayama (1999).
    """
    busy = np.arange(whole_number("s", s) + 1.0)
    arrivals = np.where(busy < s, s / 2 if load is None else positive_number("load", load), 0)
    if continuous:
        return birth_death(arrivals, busy, continuous=True, holding=holding)
    return birth_death(arrivals / (arrivals + busy), busy / (arrivals + busy))
