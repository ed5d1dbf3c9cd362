"""The papers' methods by simulation, against exact and recomputed values."""

import jax
import numpy as np
import pytest
from cyclic_phases import busy_period, queue_cycle
from helpers import agrees, mean_agrees, quiet, variance_agrees

import jregen as jg

V = jg.VarianceConstant
URN = jg.models.ehrenfest(8)
SPLIT = jg.dtmc(
    [[0.1, 0.2, 0.3, 0.4], [0.2, 0.2, 0.3, 0.3], [0.05, 0.15, 0.3, 0.5], [0.05, 0.1, 0.25, 0.6]]
)
F = [0, 1, 2, 5]


def covers(runs, truth):
    low, high = runs.interval()
    return mean_agrees(((low <= truth) & (truth <= high)) * 1.0, 0.95, 0.004)


@quiet
@pytest.mark.slow
def test_variances_and_coverage_on_the_urn():
    methods = {1.335: jg.Standard(), 0.191: jg.Paired(4), 0.148: jg.Permuted()}
    runs = jg.replicate(
        URN,
        {k: V("state", m) for k, m in methods.items()},
        key=0,
        start=1,
        cycles=1000,
        replications=1000,
        stderr=True,
    )
    for variance, run in runs.items():
        assert variance_agrees(run.value, variance, 20_000)
        assert not variance_agrees(run.value, 1.5 * variance, 20_000)
        assert covers(run, 14) and not covers(run, 14 + 1.5 * variance**0.5)


@pytest.mark.slow
def test_semiregenerative_is_less_biased_with_few_cycles():
    measures = {"embedded": V("load", jg.SemiRegenerative()), "permuted": V("load", jg.Permuted())}
    runs = jg.replicate(
        jg.models.erlang_loss(100), measures, key=0, start=30, cycles=108, replications=96
    )
    assert mean_agrees(runs["embedded"].value, 1.018, 0.001)
    assert mean_agrees(runs["permuted"].value, 0.926, 0.001)


@quiet
@pytest.mark.slow
def test_continuous_time_cycle_moment_needs_its_correction():
    chains = {
        h: jg.models.erlang_loss(3, continuous=True, holding=h) for h in ("expected", "sampled")
    }
    paid = jg.TransitionReward(lambda x, y: 0.1 * (y > x), rate="state")
    measures = {m: jg.CycleProduct(paid, 1, m) for m in (jg.Standard(), jg.Permuted())}
    truth = jg.exact(chains["sampled"], jg.CycleProduct(paid, 1), start=1)
    jumps, stay = jg.dtmc(chains["sampled"].transition_matrix), 1 / np.array([1.5, 2.5, 3.5, 3])
    converted = jg.TransitionReward(paid.reward, rate=np.arange(4) * stay)
    uncorrected = jg.exact(jumps, jg.CycleProduct(converted, stay), start=1)
    for chain in chains.values():
        for run in jg.replicate(
            chain, measures, key=0, start=1, cycles=5, replications=20_000
        ).values():
            assert mean_agrees(run.value, truth) and not mean_agrees(run.value, uncorrected)


@quiet
@pytest.mark.slow
def test_hitting_intervals_cover():
    measures = {
        "standard": jg.HittingReward([7, 8]),
        "paired": jg.HittingReward([7, 8], method=jg.Paired(6)),
        "independent": jg.HittingReward([7, 8], method=jg.Permuted([4, 6]), independent=True),
    }
    runs = jg.replicate(URN, measures, key=0, start=4, cycles=2000, replications=800, stderr=True)
    assert all(covers(run, 50.37142857) for run in runs.values())
    assert runs["paired"].value.var() < 0.8 * runs["standard"].value.var()


@pytest.mark.slow
def test_a_hit_restarts_a_chain_that_never_returns():
    chain = jg.dtmc([[0, 1, 0, 0], [0, 0.5, 0.5, 0], [0, 0.6, 0, 0.4], [0, 0, 0, 1]])
    measures = {m: jg.HittingReward([3], method=m) for m in (jg.Standard(), jg.Paired(2))}
    assert all(
        agrees(x, 1 + 3 / 0.4) for x in jg.estimate(chain, measures, key=0, cycles=20_000).values()
    )


def test_trivial_and_impossible_targets():
    chain = jg.dtmc([[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])
    for verb in (jg.exact, lambda *given, **start: jg.estimate(*given, key=0, **start).value):
        assert verb(chain, jg.HittingReward([0])) == 0
        assert (
            verb(chain, jg.HittingReward([1]))
            == verb(chain, jg.HittingReward([1]), start=2)
            == np.inf
        )
        with pytest.raises(ValueError, match="empty"):
            verb(chain, jg.HittingReward([]))
        with pytest.raises(ValueError, match=r"unreachable from \{2}"):
            verb(chain, jg.HittingReward([1], reward=[1, 0, 0]))


def test_splitting_reference_values():
    gain = jg.splitting_gain(SPLIT, F, 0)
    assert gain.chances == pytest.approx([1, 0.75, 0.5, 0.5])
    assert (gain.standard_cycle, gain.splitting_cycle) == pytest.approx(
        (13.5361702128, 1.7526170799)
    )
    for matrix, d22 in ((gain.standard, 74.9074246595), (gain.splitting, 4.4709899785)):
        assert matrix.ravel() == pytest.approx(
            [5.2963818805, -1.6716860358, -1.6716860358, d22], rel=1e-9
        )
    assert gain.difference == pytest.approx(74.9074246595 - 4.4709899785, rel=1e-9)
    assert agrees(
        jg.estimate(SPLIT, jg.JointCovariance(F, jg.Splitting(0)), key=0, steps=2e6), gain.splitting
    )


@pytest.mark.slow
def test_splitting_shares_the_path_and_lowers_the_variance():
    measures = {"standard": V(F, jg.Standard()), "splitting": V(F, jg.Splitting(0))}
    runs = jg.replicate(SPLIT, measures, key=0, start=0, steps=3900, replications=1000)
    assert variance_agrees((3900 * runs["splitting"].value) ** 0.5, 4.4709899785)
    assert not variance_agrees((3900 * runs["standard"].value) ** 0.5, 4.4709899785)
    shared = jg.replicate(SPLIT, measures, key=0, start=0, cycles=100, replications=1000)
    assert (shared["standard"].steps - shared["splitting"].steps).min() >= 1
    assert (shared["standard"].steps - shared["splitting"].steps).max() < 40


@pytest.mark.slow
def test_splitting_on_a_distribution():
    chain, method = jg.models.restart(300, 0.2), jg.Splitting(np.full(300, 1 / 300))
    found = jg.estimate(
        chain,
        {"length": jg.CycleMean(1, method), "variance": V("position", method)},
        key=0,
        cycles=1e5,
    )
    assert agrees(found["length"], 5) and agrees(found["variance"], jg.exact(chain, V("position")))
    with pytest.raises(ValueError, match="no regeneration"):
        jg.estimate(URN, V("state", jg.Splitting({0: 0.5, 8: 0.5})), key=0)


@pytest.mark.slow
def test_permuted_refuses_a_chain_with_a_loop():
    with pytest.raises(ValueError, match="line or a tree.*SemiRegenerative"):
        jg.estimate(SPLIT, V(F, jg.Permuted()), key=0)
    chosen = jg.estimate(SPLIT, V(F), key=0)
    assert (
        isinstance(chosen.method, jg.SemiRegenerative)
        and chosen.start == 3
        and agrees(chosen, 5.2963818805)
    )


@pytest.mark.slow
def test_mg1_with_few_levels_cuts_nothing_from_the_queue():
    uniform = lambda key: 2 * jax.random.uniform(key)
    measures = {
        "mean": jg.Mean("customers", jg.Permuted()),
        "standard": V("customers", jg.Standard()),
        "permuted": V("customers"),
    }
    found = jg.estimate(jg.models.mg1(0.7, uniform, levels=3), measures, key=0, cycles=400_000)
    assert agrees(found["mean"], 0.7 + 0.7**2 * (4 / 3) / (2 * 0.3))  # Pollaczek and Khinchine
    assert (
        agrees(found["standard"], found["permuted"].value)
        and found["permuted"].stderr < 1.05 * found["standard"].stderr  # three levels gain little
    )


@pytest.mark.parametrize(
    ("design", "variance"),
    [("auto", 11.5), ("standard", 24), ("both", (24**0.5 + 11.5**0.5) ** 2 / 4)],
)
@pytest.mark.slow
def test_cyclic_reference_values(design, variance):
    found = jg.cyclic(
        [jg.KnownPhase(0, 2), busy_period],
        cycle=queue_cycle,
        key=0,
        time=3e6,
        pilot=3e6,
        design=design,
    )
    # 400,000 cycles estimate these variances to about 3%; the printed formula would give 0 gain.
    assert agrees(found, 1) and found.time <= 3e6
    assert found.stderr**2 * 3e6 == pytest.approx(variance, rel=0.13)
    assert found.reduction == pytest.approx(0.521, abs=0.09)


def test_cyclic_falls_back_where_phases_cancel():
    noise = lambda key: (1 + jax.random.normal(key), 1.0)
    cancelling = lambda key: (2 + 0.1 * jax.random.normal(key), 2.0)
    found = jg.cyclic([noise, noise], cycle=cancelling, key=0, time=1e4)
    assert found.method == "standard" and found.reduction < 0 and agrees(found, 1)


def test_phases_that_are_all_known():
    found = jg.cyclic([jg.KnownPhase(3, 1), jg.KnownPhase(1, 1)], key=0, time=10)
    assert (found.value, found.interval()) == (2, (2, 2))
