import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import jregen as jg


@pytest.mark.parametrize(
    ("chain", "reward", "truth"),
    [
        (jg.models.ehrenfest(8), "state", 14),
        (jg.models.erlang_loss(50), "load", 1.0195684392),
        (jg.models.erlang_loss(100), "load", 1.0099999601),
        (jg.models.erlang_loss(200), "load", 1.005),
        (jg.models.erlang_loss(2000), "load", 1.0005),
        (jg.models.erlang_loss(50, continuous=True), "load", 0.0199964013),
    ],
)
def test_reference_variance_constants(chain, reward, truth):
    assert jg.exact(chain, jg.VarianceConstant(reward)) == pytest.approx(truth, rel=3e-9)


@given(st.integers(0, 10**6), st.integers(2, 7))
def test_random_chains_match_the_fundamental_matrix(seed, size):
    rng = np.random.default_rng(seed)
    P, reward = rng.dirichlet(np.ones(size), size), rng.normal(size=size)
    chain, truth = jg.dtmc(P), oracles.dense_variance_constant(P, reward)
    centred = reward - jg.exact(chain, jg.Mean(reward))
    cycle = jg.exact(
        chain, {"square": jg.CycleProduct(centred, centred), "length": jg.CycleMean()}, start=0
    )
    assert jg.exact(chain, jg.VarianceConstant(reward)) == pytest.approx(truth)
    assert cycle["square"] / cycle["length"] == pytest.approx(truth)


def test_reference_hitting_times():
    times = [jg.exact(jg.models.ehrenfest(8), jg.HittingReward([7, 8]), start=v) for v in (1, 2, 4)]
    assert times == pytest.approx([56.07619048, 54.79047619, 50.37142857], rel=1e-9)


@pytest.mark.parametrize(("size", "start"), [(300, 0), (300, 290), (6000, 0)])
def test_a_very_rare_target_keeps_its_digits(size, start):
    load = 0.5 if size == 300 else 0.99
    chain = jg.models.birth_death([load] * size + [0], [0] + [1] * size, continuous=True)
    truth, climb = 0.0, 0.0
    for level in range(size):
        climb = (1 + climb) / load
        truth += climb * (level >= start)
    assert jg.exact(chain, jg.HittingReward([size]), start=start) == pytest.approx(truth, rel=1e-8)


def test_a_large_chain_that_would_fill_in():
    size, rng = 20_000, np.random.default_rng(0)
    shuffles = [sparse.eye_array(size, format="csr")[rng.permutation(size)] for _ in range(4)]
    reward = rng.random(size)  # doubly stochastic, so the states are equally likely
    assert jg.exact(jg.dtmc(sum(shuffles) / 4), jg.Mean(reward)) == pytest.approx(
        reward.mean(), rel=1e-9
    )


def test_rewards_on_transitions():
    chain = jg.ctmc([[0, 2], [3, 0]])
    switches = jg.TransitionReward(lambda x, y: y > x)
    # A renewal process: the count's variance constant is Var(T) / E[T]^3.
    assert jg.exact(chain, jg.Mean(switches)) == pytest.approx(6 / 5)
    assert jg.exact(chain, jg.VarianceConstant(switches)) == pytest.approx(
        (1 / 4 + 1 / 9) * (6 / 5) ** 3
    )
    for form in ([[0, 1], [0, 0]], {(0, 1): 1}, sparse.csr_array([[0, 1], [0, 0]])):
        assert jg.exact(chain, jg.Mean(jg.TransitionReward(form, rate=1))) == pytest.approx(11 / 5)


def test_a_step_model_has_no_exact_value():
    with pytest.raises(ValueError, match="finite chain"):
        jg.exact(jg.models.mm1_waiting(0.5), jg.Mean("wait"))
