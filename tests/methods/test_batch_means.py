"""Batch means in every verb, and the choice between them and cycles."""

import pickle

import general_models as models
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import agrees, mean_agrees
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jregen as jg
from jregen._jax import policy
from jregen._statistics.lugsail import long_run

BATCHES, itself = jg.BatchMeans(), lambda x: x
NOISE = models.autoregression(0.9, deviations_out=10)


def series(coefficients, steps, seed=0):
    return signal.lfilter([1], coefficients, np.random.default_rng(seed).normal(size=steps))


def test_each_measure_on_a_chain_where_no_state_recurs():
    measures = {
        "moments": jg.Mean(lambda x: jnp.array([x + 1, x**2])),
        "tail": jg.TailProbability(itself, 0),
        "quantile": jg.Quantile(itself, 0.8413447461),
        "constant": jg.VarianceConstant(itself),
    }
    truths = [1, 1 / 0.19], 0.5, 0.19**-0.5, 100
    results = jg.estimate(NOISE, measures, key=0, steps=4e6)
    for result, truth in zip(results.values(), truths, strict=True):
        assert agrees(result, truth) and type(result.method) is jg.BatchMeans
    assert "batches" in repr(results["tail"])
    assert results["moments"].stderr[0] == pytest.approx(np.sqrt(100 / 4e6), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("is_wide", [False, True])
def test_lanes_lengthen_with_the_budget_and_resume(monkeypatch, is_wide):
    if is_wide:
        monkeypatch.setitem(policy.BY_PLATFORM, "cpu", policy.ACCELERATOR)
    measure = jg.Mean(lambda x: x + 1)
    short = jg.estimate(NOISE, measure, key=0, steps=1e5)
    long = jg.estimate(NOISE, measure, key=0, steps=2e7, resume=pickle.loads(pickle.dumps(short)))
    assert agrees(long, 1) and long.steps == pytest.approx(2e7, rel=0.01)
    assert long.cycles > short.cycles and long.steps / long.cycles > 10 * short.steps / short.cycles


@pytest.mark.slow
def test_short_cycles_are_kept_and_an_unstable_model_is_refused():
    assert type(jg.estimate(models.waits(0.5, 0.0), jg.Mean(itself), key=0).method) is jg.Standard
    with pytest.raises(jg.StepLimitError, match="unstable"):
        jg.estimate(models.waits(1.2, 0.0), jg.Mean(itself, BATCHES), key=0)
    with pytest.raises(ValueError, match="Give steps"):
        jg.estimate(NOISE, jg.Mean(itself, BATCHES), key=0, cycles=100)
    with pytest.raises(ValueError, match="must be one of"):
        jg.CycleMean(1, BATCHES)


@pytest.mark.slow
def test_lanes_that_settle_in_different_wells_warn():
    step = lambda key, x: jnp.sign(x) + 0.1 * jax.random.normal(key)
    with pytest.warns(jg.ReliabilityWarning, match="not forgotten their start"):
        jg.estimate(jg.from_step(step, 0.0), jg.Mean(itself), key=0, steps=1e5)


@pytest.mark.slow
def test_a_slow_change_that_the_pilot_misses_warns():
    def step(key, state):
        (well, noise), (first, second) = state, jax.random.split(key)
        leaks = jax.random.uniform(first) < jnp.where(well, 9e-5, 3e-5)
        return well ^ leaks, 0.5 * noise + jax.random.normal(second)

    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(jg.from_step(step, (False, 0.0)), jg.Mean(sum), key=0, steps=1e6)
    assert "not forgotten their start" in str(caught[0].message)


@pytest.mark.slow
def test_a_far_start_costs_a_variance_constant_no_digits():
    chain = models.autoregression(-0.9, deviations_out=1e7)
    assert agrees(jg.estimate(chain, jg.VarianceConstant(itself), key=0, steps=2e7), 1 / 1.9**2)


@pytest.mark.slow
def test_lanes_take_every_phase_of_a_clock_that_wraps_round():
    step = lambda key, x: ((x[0] + 1) % 24, 0.01 * jax.random.normal(key))
    result = jg.estimate(jg.from_step(step, (0, 0.0)), jg.Mean(sum), key=0, steps=12_800)
    assert agrees(result, 11.5)


@pytest.mark.slow
def test_a_batch_of_values_and_a_finite_chain():
    chain = jg.from_step(lambda key, x, a: a * x + jax.random.normal(key), 0.0, params=0.5)
    with pytest.warns(jg.ReliabilityWarning, match="At params = 1.001"):
        result = jg.estimate(chain, jg.Mean(jnp.square), key=0, steps=1e6, over=[0.5, 0.51, 1.001])
    gap = result.apply(lambda v: v[1] - v[0])
    assert agrees(gap, 1 / (1 - 0.51**2) - 4 / 3) and 3 * gap.stderr < result.stderr[0]
    assert agrees(jg.estimate(jg.models.ehrenfest(6), jg.Mean("state", BATCHES), key=0), 3)


@pytest.mark.slow
def test_replications_share_their_paths_with_the_regenerative_methods():
    measures = {
        "cycles": jg.Mean("state"),
        "batches": jg.Mean("state", BATCHES),
        "constant": jg.VarianceConstant("state", BATCHES),
    }
    options = {"key": 0, "steps": 20_000, "replications": 200, "stderr": True}
    runs = jg.replicate(jg.models.ehrenfest(4), measures, **options)
    assert runs["batches"].value == pytest.approx(runs["cycles"].value)
    assert runs["constant"].value == pytest.approx(
        runs["batches"].stderr ** 2 * runs["batches"].steps
    )
    assert mean_agrees(runs["constant"].value, 3) and (runs["batches"].cycles == 32).all()


@pytest.mark.slow
def test_replications_need_no_cycles():
    runs = jg.replicate(NOISE, jg.Mean(jnp.square, BATCHES), key=0, steps=2000, replications=400)
    assert mean_agrees(runs.value, 1 / 0.19)
    with pytest.warns(jg.ReliabilityWarning, match="Neighbouring batches"):
        jg.replicate(
            NOISE, jg.Mean(itself, BATCHES), key=0, steps=500, replications=400, stderr=True
        )


@given(st.floats(-0.9, 0.9), st.floats(-0.5, 0.5), st.integers(0, 100))
def test_the_long_run_variance_of_an_autoregression(first, second, seed):
    coefficients = np.convolve([1, -first], [1, -second])
    path = series(coefficients, 20_000, seed)[:, None]
    found = long_run([path - path.mean()])
    truth, noise = 1 / coefficients.sum() ** 2, np.sqrt(2 / found.freedom)
    assert abs(found.variance[0] / 20_000 - truth) < 5 * noise * max(truth, path.var())


def test_a_weak_memory_that_lasts_is_not_missed():
    path = series([1], 400_000) + 0.001 * series([1, -0.998], 400_000, seed=1) * 2
    result = jg.analyze(path, jg.VarianceConstant(itself))
    assert abs(result.value - 2) < 4 * result.stderr and result.value > 1.4


def test_a_record_loses_its_warm_up_and_gives_every_measure():
    paths = [series([1, -0.9], 20_000, seed) + 300 * 0.9 ** np.arange(20_000) for seed in range(4)]
    measures = {0: jg.Mean(jnp.square), 1: jg.Quantile(itself, [0.1586552539, 0.8413447461])}
    results = jg.analyze(paths, measures)
    assert agrees(results[0], 1 / 0.19) and 78_000 < results[0].steps < 79_900
    assert agrees(results[1].apply(lambda v: v[1] - v[0]), 2 * 0.19**-0.5)


def test_a_record_takes_batches_only_where_its_cycles_are_long():
    random = np.random.default_rng(0)
    for states, kind in ((5, jg.Standard), (500, jg.BatchMeans)):
        result = jg.analyze(random.integers(states, size=20_000), jg.Mean(itself))
        assert type(result.method) is kind and agrees(result, (states - 1) / 2)


@pytest.mark.parametrize(
    "paths", [np.cumsum(series([1], 20_000)), [series([1], 5000, i) + i for i in range(4)]]
)
def test_a_record_that_drifts_or_whose_chains_differ_warns(paths):
    with pytest.warns(jg.ReliabilityWarning, match="Too few batches"):
        jg.analyze(paths, jg.Mean(itself))


def test_short_or_transposed_paths_warn():
    paths = np.array([series([1, -0.99], 200, seed) for seed in range(200)])
    for given_paths, message in ((paths, "hardly longer"), (paths[:8].T, "its transpose")):
        with pytest.warns(jg.ReliabilityWarning) as caught:
            jg.analyze(given_paths, jg.Mean(itself))
        assert any(message in str(warning.message) for warning in caught)
