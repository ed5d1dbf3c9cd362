"""Regenerations where no state recurs: by splitting, and by an artificial atom."""

import blackjax
import general_models as models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import agrees
from scipy import stats

import jregen as jg

itself = lambda x: x


def test_splitting_an_autoregression():
    split = jg.Splitting()
    measures = {
        "square": jg.Mean(jnp.square),
        "constant": jg.VarianceConstant(itself, split),
        "length": jg.CycleMean(1, split),
        "quantile": jg.Quantile(itself, 0.8413447461, split),
    }
    chance = (2 * stats.norm.cdf(0.75**0.5) - 1) * 2 * stats.norm.sf(0.5)
    results = jg.estimate(models.autoregression(0.5, 10, split=True), measures, key=0, steps=1e6)
    for result, truth in zip(results.values(), [4 / 3, 4, 1 / chance, 0.75**-0.5], strict=True):
        assert agrees(result, truth) and type(result.method) is jg.Splitting


@pytest.mark.slow
def test_splitting_an_independence_sampler_in_every_form():
    measures = {
        "tail": jg.TailProbability(itself, 1),
        "moves": jg.Mean(jg.TransitionReward(lambda x, y: x != y), jg.Splitting()),
        "joint": jg.JointCovariance(itself, jg.Splitting()),
    }
    results = jg.estimate(models.independence_sampler(), measures, key=0, cycles=200_000)
    assert agrees(results["tail"], np.exp(-1)) and agrees(results["moves"], 2 / 3)
    assert np.linalg.eigvalsh(results["joint"].value).min() > 0


def test_a_chance_that_is_no_chance_is_refused():
    step = lambda key, x: 0.9 * x + jax.random.normal(key)
    chain = jg.from_step(step, 0.0, regeneration_chance=lambda x, y: y)
    with pytest.raises(ValueError, match=r"for the move from .* outside \[0, 1\]"):
        jg.estimate(chain, jg.Mean(itself), key=0)
    with pytest.raises(ValueError, match="regeneration_chance"):
        jg.estimate(jg.from_step(step, 0.0), jg.Mean(itself, jg.Splitting()), key=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chance", "complaint"),
    [(lambda x, y: 0.3, "correlated"), (lambda x, y: 0.3 + (y > 11), "outside")],
)
def test_a_wrong_chance_shows_in_the_run(chance, complaint):
    step = lambda key, x: 0.9 * x + jax.random.normal(key)
    chain = jg.from_step(step, 0.0, regeneration_chance=chance)
    with pytest.raises((ValueError, jg.ReliabilityWarning), match=complaint):
        jg.estimate(chain, jg.Mean(itself), key=0, steps=2e7)


def logdensity(position):
    scale = position["scale"]
    return jnp.log(scale) * 2 - scale - ((position["pair"] - 1) ** 2).sum() / 2


START = {"scale": 1.0, "pair": jnp.zeros(2)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        blackjax.mala(logdensity, 0.3),
        blackjax.hmc(logdensity, 0.3, jnp.ones(3), 4),
        blackjax.nuts(logdensity, 0.5, jnp.ones(3)),
    ],
)
def test_a_blackjax_kernel_regenerates_and_keeps_its_density(algorithm):
    chain = jg.from_mcmc(algorithm, logdensity, START)
    reward = lambda x: jnp.array([x["scale"], x["scale"] ** 2, x["pair"][0] ** 2])
    result = jg.estimate(chain, jg.Mean(reward), key=0, cycles=50_000)
    assert agrees(result, [3, 12, 2]) and type(result.method) is jg.Standard


@pytest.mark.slow
def test_a_kernel_for_another_density_warns():
    step = lambda key, x: 0.6 * x + 0.8 * jax.random.normal(key)
    with pytest.warns(jg.ReliabilityWarning, match="do not follow logdensity"):
        jg.from_mcmc(step, lambda x: -(x**2) / 3, 0.0)


@pytest.mark.slow
def test_long_cycles_leave_the_kernel_as_it_is():
    draw = lambda key, x: jax.random.exponential(key, (60,))
    density = lambda x: jnp.where((x > 0).all(), -x.sum(), -jnp.inf)
    with pytest.warns(jg.InputWarning, match="BatchMeans"):
        chain = jg.from_mcmc(draw, density, np.ones(60))
    assert agrees(jg.estimate(chain, jg.Mean(jnp.sum), key=0, steps=1e5), 60)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, jnp.sum, 0.0), "BlackJAX"),
        ((lambda key, x: x, jnp.log, -1.0), "one finite number"),
        ((lambda key, x: x, jnp.sum, 0.5), "never moved"),
    ],
)
def test_bad_kernels_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.from_mcmc(*arguments)


@pytest.mark.slow
def test_a_support_that_the_density_leaves_out_warns():
    draw = lambda key, x: 2 + jax.random.truncated_normal(key, -2, 10)
    with pytest.warns(jg.ReliabilityWarning, match="-inf wherever"):
        jg.from_mcmc(draw, lambda x: -((x - 2) ** 2) / 2, 1.0)
