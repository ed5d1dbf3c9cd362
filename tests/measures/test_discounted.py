"""Discounted totals, against the resolvent and closed forms."""

import jax
import numpy as np
import pytest
from helpers import agrees
from hypothesis import given
from hypothesis import strategies as st

import jregen as jg

Q = np.array([[-3.0, 2, 1, 0], [0, -1, 1, 0], [0, 2, -2.5, 0.5], [0, 0, 0, 0]])  # 0 never recurs
RATES, LUMPS = np.array([1.0, -2, 5, 0.5]), np.arange(16.0).reshape(4, 4)
REWARD = jg.TransitionReward(LUMPS, RATES)


def resolvent(interest):
    earned = RATES + ((Q - np.diag(np.diag(Q))) * LUMPS).sum(axis=1)
    return np.linalg.solve(interest * np.eye(4) - Q, earned)


@given(st.integers(0, 1000), st.floats(0.01, 0.999), st.integers(0, 3))
def test_exact_solves_the_bellman_equation(seed, factor, start):
    P = np.random.default_rng(seed).dirichlet(np.ones(4), 4)
    truth = np.linalg.solve(np.eye(4) - factor * P, RATES + (P * LUMPS).sum(axis=1))
    value = jg.exact(jg.dtmc(P), jg.Discounted(REWARD, factor), start=start)
    assert value == pytest.approx(truth[start])


def test_a_transient_start_in_continuous_time():
    chain, measure = jg.ctmc(Q), jg.Discounted(REWARD, np.exp(-0.3))
    assert jg.exact(chain, measure) == pytest.approx(resolvent(0.3)[0])
    result = jg.estimate(chain, measure, key=0, cycles=100_000)
    assert agrees(result, resolvent(0.3)[0])
    assert not agrees(result, resolvent(1 - np.exp(-0.3))[0])  # the rate of discrete time


@pytest.mark.slow
def test_an_unstable_walk_has_a_discounted_total():
    walk = jg.from_step(lambda key, x: x + jax.random.exponential(key), 2.0)
    result = jg.estimate(walk, jg.Discounted([lambda x: x, 1], 0.9), key=0, cycles=50_000)
    assert agrees(result.apply(lambda v: v[0]), 2 / 0.1 + 0.9 / 0.1**2)
    assert result.value[1] == pytest.approx(10)


@pytest.mark.slow
def test_a_queue_from_empty_has_the_transform_of_its_mean():
    interest, load = 0.1, 0.8
    root = min(np.roots([1, -(load + 1 + interest), load]))
    result = jg.estimate(jg.models.mmc(load), jg.Discounted("customers", np.exp(-interest)), key=0)
    assert agrees(result, root / (1 - root) / interest)


def test_a_record_is_discounted_within_each_cycle():
    random = np.random.default_rng(0)
    states = np.arange(20_001) % 2
    durations = random.exponential(np.where(states, 1 / 3, 1))
    reward = jg.TransitionReward({(0, 1): 2}, [1, 0])
    measure = jg.Discounted(reward, 0.5)
    truth = jg.exact(jg.ctmc([[-1, 1], [3, -3]]), measure)
    assert agrees(jg.analyze(states, measure, durations=durations), truth)
    steps = jg.analyze(random.integers(2, size=20_000), jg.Discounted([0, 1], 0.5), start=1)
    assert agrees(steps, 1.5)


@pytest.mark.parametrize("factor", [0, 1, 1.05, "0.9", float("nan")])
def test_the_factor_is_checked(factor):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        jg.Discounted(1, factor)
