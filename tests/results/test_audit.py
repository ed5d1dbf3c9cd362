"""A solve that judges an estimate on a small matrix."""

import jax.numpy as jnp
import numpy as np
import pytest

import jregen as jg
from jregen._runs import audit


def with_ruin(chance):
    return jnp.array([[0.5, 0.5, 0], [0.5, 0.5 - chance, chance], [0, 0, 1]])


COST = np.array([1, 2, 900.0])  # too even for the check of rich moves
TOTAL = jg.Discounted(COST, 0.999)


def test_a_missed_ruin_is_told_and_the_value_stays_the_run_s(monkeypatch):
    matrix = np.array([[0.5, 0.5, 0], [0.5, 0.5 - 1e-7, 1e-7], [0, 0, 1]])
    truth = np.linalg.solve(np.eye(3) - 0.999 * matrix, COST)[0]
    run = lambda: jg.estimate(jg.dtmc(matrix), TOTAL, key=0, steps=1e6)
    with pytest.warns(jg.ReliabilityWarning, match=r"A solve shows .* off by about [45]e\+01"):
        told = run()
    assert truth - told.value > 10 * told.stderr
    monkeypatch.setattr(audit, "CHEAPLY_SOLVED", 2)
    unjudged = run()
    assert (unjudged.value, unjudged.stderr, unjudged.warnings) == (told.value, told.stderr, [])


@pytest.mark.slow
def test_only_the_value_that_is_off_is_named():
    chain = jg.dtmc(with_ruin, params=1e-7)
    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(chain, TOTAL, key=0, steps=1e6, over=[1e-14, 1e-7])
    [message] = [str(x.message) for x in caught]
    assert message.startswith("At params = 1e-07: A solve shows")


@pytest.mark.slow
def test_only_the_level_that_is_off_is_named():
    chain = jg.ctmc([[0, 1, 0], [1, 0, 1e-8], [2e-3, 0, 0]])  # state 2 holds 2.5e-6 of the time
    levels = jg.Quantile([1, 2, 50], [0.25, 1 - 1e-6])
    with pytest.warns(jg.ReliabilityWarning, match=r"In entry \[1\]: A solve shows .* 5e\+01"):
        jg.estimate(chain, levels, key=0, steps=3e6)
