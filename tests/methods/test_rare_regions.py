"""An error bar must cover what unvisited states would add, or come with a warning."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import agrees
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jregen as jg
from jregen._cycles import controls, matrix_controls, scout, walkers
from jregen._jax import streams
from jregen._runs import batch_searches
from jregen._statistics.regions import Flows, LevelSets, Regions

POWERS = np.array([1, 2, 3, 0.5, 1.5, 2.5])


def flows_of(matrix, shares, reward):
    source, target = np.nonzero(matrix)
    by_move = source, target[:, None], shares[source] * matrix[source, target]
    rates = reward[:, None]
    return Flows(np.arange(len(shares))[:, None], shares, rates, 0 * rates, *by_move)


@given(st.integers(0, 1000))
def test_regions_of_a_birth_death_chain_are_entered_as_its_excursions_reach_them(seed):
    random = np.random.default_rng(seed)
    matrix = np.diag(random.uniform(0.02, 0.1, 5), 1) + np.diag(random.uniform(0.3, 0.8, 5), -1)
    matrix += np.diag(1 - matrix.sum(axis=1))
    shares, reward = np.linalg.matrix_power(matrix, 4096)[0], random.normal(size=6)

    def reaching(level):
        inner = matrix[1:level, 1:level]
        chances = np.linalg.solve(np.eye(level - 1) - inner, matrix[1:level, level])
        return shares[0] * matrix[0, 1] * np.append(chances, 1)[0]

    found = LevelSets(flows_of(matrix, shares, reward)).regions()
    assert np.allclose(found.frequency, [reaching(k) for k in range(1, 6)], atol=0)
    added = shares * (reward - shares @ reward)
    assert np.allclose(found.reward[:, 0], [added[k:].sum() for k in range(1, 6)])


def test_a_long_stay_that_is_still_filling_gets_its_final_weight():
    matrix = np.array([[1 - 1e-9, 1e-9], [1e-4, 1 - 1e-4]])
    early = flows_of(matrix, np.linalg.matrix_power(matrix, 100)[0], np.arange(2.0))
    copies = np.arange(1000) % 4  # of each move, as many walkers would make them
    early = early._replace(
        levels=early.levels + 1,
        source=early.source[copies],
        after=early.after[copies] + 1,
        frequency=early.frequency[copies] / 250,
    )
    assert LevelSets(early).regions().missed(1e6) == pytest.approx(1e-7, rel=0.02)
    assert LevelSets(early).regions(longest_stay=1e6).missed(1e6) == pytest.approx(1e-5, rel=0.02)
    assert LevelSets(early).regions(longest_stay=1e6).missed(1e10) == 0


@pytest.mark.parametrize("as_matrix", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_nearly_exact_basis_keeps_noise_for_a_far_boundary(as_matrix, monkeypatch):
    def queue():
        if as_matrix:
            rates = np.diag([0.5] * 24, 1) + np.diag([1.0] * 24, -1)
            return jg.ctmc(rates - np.diag(rates.sum(axis=1)))
        return jg.from_rates(lambda n: jnp.array([0.5 * (n < 24), n > 0]), [1, -1], 0)

    weights = 0.5 ** np.arange(25)
    truth = weights @ np.sqrt(np.arange(25)) / weights.sum()
    measure = jg.Mean(lambda n: n**0.5, jg.ControlVariates(lambda n: n**POWERS))
    result = jg.estimate(queue(), measure, key=0, steps=1e7)
    assert agrees(result, truth) and result.stderr < 2e-6

    blind = lambda *given: Regions(np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)))
    monkeypatch.setattr(controls, "scouted", blind)
    monkeypatch.setattr(matrix_controls, "_regions", blind)
    assert not agrees(jg.estimate(queue(), measure, key=0, steps=1e7), truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rates lead to states")
def test_a_rare_mode_is_not_hidden_by_a_nearly_exact_fit():
    def rates(state):
        count, is_on = state
        births, deaths = (5 + 45 * is_on) * (count < 120), count * (1 + 0.002 * count)
        return jnp.array([births, deaths, 1e-6 * (1 - is_on), 0.02 * is_on])

    chain = jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0])
    measure = jg.Mean(lambda state: state[0])
    assert agrees(jg.estimate(chain, measure, key=0, steps=1e7), jg.exact(chain, measure))


@pytest.mark.slow
def test_a_sticky_far_state_is_warned_of_with_its_size(tmp_path):
    (tmp_path / "sticky.prism").write_text(
        "dtmc module m n : [0..20]; [] n<20 -> 0.3:(n'=n+1) + 0.7:(n'=max(n-1,0));"
        "[] n=20 -> 0.9999:(n'=20) + 0.0001:(n'=19); endmodule"
    )
    chain = jg.load(tmp_path / "sticky.prism")
    assert jg.exact(chain, jg.Mean("n")) - 0.75 == pytest.approx(3.4e-3, rel=0.02)
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run.*perhaps .e-03"):
        jg.estimate(chain, jg.Mean("n"), key=0, steps=1e7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chain has a second mode")
def test_a_second_well_is_warned_of():
    births = lambda n: jnp.where(n < 30, 0.6, jnp.where(n < 52, 1.45, 0.7)) * (n < 400)
    chain = jg.from_rates(lambda n: jnp.array([births(n), n > 0]), [1, -1], 0)
    assert jg.exact(chain, jg.Mean(lambda n: n)) - 1.5 == pytest.approx(0.088, rel=0.02)
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run.*perhaps .e-02"):
        jg.estimate(chain, jg.Mean(lambda n: n), key=0, steps=1e7)


@pytest.mark.slow
def test_a_basis_that_is_not_finite_is_blamed():
    with pytest.raises(ValueError, match="The basis is NaN or infinite"):
        jg.estimate(jg.models.mmc(0.5), jg.Mean("customers", jg.ControlVariates(jnp.log)), key=0)


@pytest.mark.slow
def test_a_plain_run_is_warned_of_all_links_being_down():
    def rates(state):
        queue, down = state[0], state[1:]
        serving = jnp.array([0.5, (queue > 0) & ~down.all()])
        return jnp.concatenate(
            [serving, 0.02 * (1 - down), jnp.where(down.all(), 1e-4, 0.1) * down]
        )

    each = np.eye(9)
    chain = jg.from_rates(rates, np.vstack([each[0], -each[0], each[1:], -each[1:]]), [0] * 9)
    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(chain, jg.Mean(lambda state: state[0]), key=0, steps=1e5)
    assert any("lead to states that are too rare" in str(x.message) for x in caught)


@pytest.mark.slow
def test_thinly_searched_levels_of_a_long_line_are_no_wells():
    changes = np.eye(21, 20) - np.eye(21, 20, -1)
    line = jg.from_rates(lambda n: jnp.append(0.9, n > 0), changes, [0] * 20)
    assert agrees(jg.estimate(line, jg.Mean(jnp.sum), key=0, steps=1e7), 180)


@pytest.mark.slow
def test_a_slow_switch_is_warned_of_by_value_and_entry():
    def rates(state, waking):
        is_on, count = state
        return jnp.array([waking * (1 - is_on), 1e-8 * is_on, 5 + 45 * is_on, count])

    gene = jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0], params=0.0)
    measure = jg.Mean(lambda state: {"count": state[1], "odd": state[1] % 2})
    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(gene, measure, key=0, steps=1e5, over=[0, 1e-9])
    [text] = [str(x.message) for x in caught]
    shift = re.match(r"At params = 1e-09: In .*count.* by perhaps (\S+),", text)[1]
    assert float(shift) == pytest.approx(45 / 11, rel=0.5)


@pytest.mark.slow
def test_a_rare_change_for_good_is_warned_of():
    rates = lambda s: jnp.array([0.5, (s[0] > 0) * (1 - 0.3 * s[1]), 1e-10 * (1 - s[1])])
    wearing = jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1]], [0, 0])
    with pytest.warns(jg.ReliabilityWarning, match="lead to states that are too rare"):
        jg.estimate(wearing, jg.Mean(lambda s: s[0]), key=0, steps=1e6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jg.Gradient, jg.VarianceConstant, lambda x: jg.Quantile(x, 0.1)])
def test_other_measures_are_judged_by_a_mean(kind):
    def gene(silencing):
        rates = lambda s, p: jnp.array([silencing * (1 - s[0]), 5e-9 * s[0], p * (1 - s[0]), s[1]])
        return jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 20], params=20.0)

    measure = kind(lambda state: state[1])
    assert not jg.estimate(gene(0.0), measure, key=0, steps=1e6).warnings
    with pytest.warns(jg.ReliabilityWarning, match="may move a mean of this reward"):
        jg.estimate(gene(1e-9), measure, key=0, steps=1e6)


@given(st.integers(0, 1000))
def test_walkers_are_sorted_by_weights_of_any_size(seed):
    weights = np.random.default_rng(seed).choice([0, 1e-300, 1e-15, 1.1e-15, 0.3, 1], 512)
    with jax.enable_x64(True):
        order = walkers._ascending(jnp.asarray(weights))
    assert order.tolist() == np.argsort(weights, kind="stable").tolist()


@pytest.mark.parametrize(
    "rates",
    [[1, 1e-9], [1, 0, 1e-9, 2e-9, 1e-12], [3, 2, 1e-9], [5, 0.1, 0.05, 2, 0, 1, 1e-30], [0, 1]],
)
def test_a_fork_gives_each_event_its_chance_however_rare(rates):
    chances, count = np.divide(rates, sum(rates)), 20_000
    with jax.enable_x64(True):
        fork = jax.jit(jax.vmap(walkers.two_events, (None, 0)))
        taken, shares = map(np.asarray, fork(chances, streams.lane_seeds(0, 0, count)))
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    given = (np.eye(len(rates))[taken] * shares[..., None]).sum(axis=1)
    error = 4 * given.std(axis=0) / np.sqrt(count) + 1e-9 * chances
    assert (np.abs(given.mean(axis=0) - chances) <= error).all()


def queue_with_outages(escalation):
    """A brief fault may turn into an outage. At 1e-4, those double the time to fill."""

    def rates(state, escalation):
        count, (is_up, is_faulty, is_out) = state[0], state[1] == jnp.arange(3)
        faults = [1e-4 * is_up, is_faulty, escalation * is_faulty, 1e-8 * is_out]
        return jnp.array([0.8 * is_up, is_up * (count > 0), *faults])

    changes = [[1, 0], [-1, 0], [0, 1], [0, -1], [0, 1], [0, -2]]
    return jg.from_rates(rates, changes, [0, 0], params=escalation)


@pytest.mark.slow
@pytest.mark.parametrize("independent", [False, True])
def test_an_outage_two_rare_events_away_is_warned_of_before_a_target(independent):
    filling = jg.HittingReward(lambda state: state[0] >= 10, independent=independent)
    usual, whole = (jg.exact(queue_with_outages(x), filling) for x in (0.0, 1e-4))
    assert agrees(jg.estimate(queue_with_outages(0.0), filling, key=0, steps=3e5), usual)
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run") as caught:
        jg.estimate(queue_with_outages(1e-4), filling, key=0, steps=3e5)
    percent = re.search(r"perhaps (\S+)%", str(caught[0].message))[1]
    assert 1 / 3 < float(percent) / 100 / (1 - usual / whole) < 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jg.Mean, jg.HittingReward])
def test_a_large_batch_is_searched_at_its_ends_and_its_middle(kind, monkeypatch):
    monkeypatch.setattr(batch_searches, "_MOST_FOLLOWED", 0)
    measure = kind(lambda state: (state[0] >= 10) & (state[1] == 0))
    over = np.random.default_rng(0).permutation(33) / 40_000
    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(queue_with_outages(0.0), measure, key=0, steps=1e6, over=over)
    texts = [text for x in caught if "rates lead to" in (text := str(x.message))]
    assert sorted(re.findall(r"params = ([\d.]+)", " ".join(texts))) == ["0.0004", "0.0008"]
    assert all("others may share this" in text for text in texts)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0, 1e7])
def test_a_large_batch_is_searched_where_an_overflow_drops_out_of_sight(penalty, monkeypatch):
    rates = lambda n, load: jnp.array([load * (n < 30), n > 0])
    cost, loads = lambda n: n + penalty * (n == 30), np.linspace(0.05, 2, 40)
    laws = loads[:, None] ** np.arange(31)
    truth = laws @ cost(np.arange(31)) / laws.sum(axis=1)
    walks, walk = [], scout.walk
    monkeypatch.setattr(scout, "walk", lambda *given: walks.append(1) or walk(*given))
    chain = jg.from_rates(rates, [1, -1], 0, params=0.5)
    with warnings.catch_warnings(action="ignore"):
        result = jg.estimate(chain, jg.Mean(cost, jg.Standard()), key=0, steps=1e6, over=loads)
    wrong = {f"{x:.6g}" for x in loads[np.abs(result.value - truth) > 5 * result.stderr]}
    assert wrong <= set(re.findall(r"params = ([\d.]+)", " ".join(result.warnings)))
    if penalty:
        assert len(wrong) >= 3 and len(walks) < 20
    else:
        assert not result.warnings and len(walks) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("down", "first", "last"), [(1 / 1.2, 0, 300), (1.25, 100, 0)])
def test_a_long_drift_to_a_target_is_no_rare_region(down, first, last):
    walk = jg.from_rates(lambda n: jnp.array([n < 400, down * (n > 0)]), [1, -1], first)
    passage = jg.HittingReward(last)
    assert agrees(jg.estimate(walk, passage, key=0, steps=3e6), jg.exact(walk, passage))


@pytest.mark.slow
def test_each_value_of_a_small_grid_is_searched():
    over = np.array([0, 0, 1e-4, 0, 0, 0, 0, 0, 0]) + np.arange(9) * 1e-20
    over[-1] = 1e-3
    served = jg.Mean(lambda x: (x[0] > 0) & (x[1] == 0))
    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(queue_with_outages(0.0), served, key=0, steps=1e6, over=over)
    texts = " ".join(str(x.message) for x in caught)
    assert sorted(re.findall(r"params = ([\d.]+)", texts)) == ["0.0001", "0.001"]


def with_detour(depth):
    """A pair of machines. Very rarely, it waits for a walk that drifts away from its end."""

    def rates(state):
        failed, away = state
        working = jnp.array([0.1 * (2 - failed), failed, 1e-9]) * (away == 0) * (failed < 2)
        return jnp.append(working, (away > 0) * jnp.array([1.5 * (away < depth), 1]))

    return jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1], [0, 1], [0, -1]], [0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jg.ImportanceSampling()])
def test_a_rare_detour_of_many_quick_moves_is_warned_of(method):
    failure = jg.HittingReward(lambda state: state[0] == 2, method=method)
    assert agrees(jg.estimate(with_detour(5), failure, key=0, steps=1e6), 65)
    assert jg.exact(with_detour(55), failure) > 10 * 65
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run"):
        jg.estimate(with_detour(55), failure, key=0, steps=1e6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean", None, jg.ImportanceSampling()])
def test_a_rare_state_that_is_dear_but_brief_is_warned_of_in_a_matrix(method):
    rates = np.pad(np.diag([0.5] * 8, 1) + np.diag([1.0] * 8, -1), (0, 1))
    rates[0, 9], rates[9, 0] = 1e-10, 1
    costs = lambda accident: np.append(np.arange(1, 10), accident)
    measure = lambda cost: (
        jg.Mean(cost) if method == "mean" else jg.HittingReward([8], cost, method)
    )
    queue, cheap, dear = jg.ctmc(rates), measure(costs(1e4)), measure(costs(1e10))
    assert agrees(jg.estimate(queue, cheap, key=0, steps=1e6), jg.exact(queue, cheap))
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run") as caught:
        result = jg.estimate(queue, dear, key=0, steps=1e6)
    size, is_share = re.search(r"perhaps ([^%,]+)(%?),", str(caught[0].message)).groups()
    truth = jg.exact(queue, dear)
    shift = float(size) * (truth / 100 if is_share else 1)
    assert 2 / 3 < shift / (truth - result.value) < 3 / 2


def with_accident(form, cost):
    """A rare accident of that cost, and its rewards."""
    rates = lambda s, p: jnp.array(
        [p * (s == 0), (s % 3 > 0) / 2, 0.3 * (s == 1), 1e-9 * (s == 1), s == 3]
    )
    matrix = lambda p: jnp.array([[0, p, 0, 0], [0.5, 0, 0.3, 1e-9], [0, 0.5, 0, 0], [0, 1, 0, 0]])
    chain = jg.from_rates(rates, [1, -1, 1, 2, -2], 0, params=0.5)
    return chain if form == "rates" else jg.ctmc(matrix, params=0.5), lambda s: s + cost * (s == 3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["matrix", "rates"])
def test_a_rare_accident_is_weighed_in_a_discounted_total(form):
    chain, cheap = with_accident(form, 1e3)
    healthy, dear = (jg.Discounted(x, 0.99) for x in (cheap, with_accident(form, 1e9)[1]))
    assert agrees(jg.estimate(chain, healthy, key=0, steps=1e6), jg.exact(chain, healthy))
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run") as caught:
        result = jg.estimate(chain, dear, key=0, steps=1e6)
    shift = float(re.search(r"perhaps (\S+),", str(caught[0].message))[1])
    assert 2 / 3 < shift / (jg.exact(chain, dear) - result.value) < 3 / 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jg.Gradient, jg.VarianceConstant])
def test_a_matrix_s_other_measures_are_judged_by_a_mean(kind):
    chain, cheap = with_accident("matrix", 1e3)
    assert not jg.estimate(chain, kind(cheap), key=0, steps=1e6).warnings
    with pytest.warns(jg.ReliabilityWarning, match="may move a mean of this reward"):
        jg.estimate(chain, kind(with_accident("matrix", 1e9)[1]), key=0, steps=1e6)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["matrix", "rates"])
def test_a_rare_state_in_which_only_the_reward_s_derivative_is_large(form):
    def gradient(entering):
        params = {"up": 0.5, "fine": 0.0}
        if form == "matrix":
            rates = lambda p: jnp.array([[0, p["up"], 0], [1, 0, entering], [1, 0, 0]])
            chain = jg.ctmc(rates, params=params)
        else:
            rates = lambda s, p: (
                jnp.array([p["up"], 1, entering, 1]) * (s == np.array([0, 1, 1, 2]))
            )
            chain = jg.from_rates(rates, [1, -1, 1, -2], 0, params=params)
        cost = lambda s, p: (s == 1) + 1e9 * (p["up"] - 0.5 + p["fine"]) * (s == 2)
        return jg.estimate(chain, jg.Gradient(cost), key=0, steps=1e6)

    # The shares of the time are as 1 : up / (1 + entering) : entering times that.
    common = gradient(0.01)
    assert not common.warnings
    assert abs(common.value["fine"] - 1e9 * 0.005 / 1.515) < 4 * common.stderr["fine"]
    with pytest.warns(jg.ReliabilityWarning) as caught:
        gradient(1e-9)
    assert any(re.search(r"up.*too rare .* by perhaps [2-5]e-01", str(x.message)) for x in caught)


@pytest.mark.slow
def test_a_derivative_that_is_the_same_in_rare_states_is_no_alarm():
    rates = lambda p: jnp.eye(30, k=1) * p["arrival"] + jnp.eye(30, k=-1)
    queue = jg.ctmc(rates, params={"arrival": 0.5, "holding": 2.0, "rent": 3.1})
    cost = lambda n, p: p["holding"] * n + p["rent"]  # the first slope singles out the rare states
    result = jg.estimate(queue, jg.Gradient(cost), key=0, steps=1e6)
    assert not result.warnings and result.value["rent"] == pytest.approx(1)


@pytest.mark.slow
def test_a_rare_state_that_lasts_is_counted_by_its_entries():
    chain = jg.dtmc([[0.5, 0.5, 0], [0.5, 0.5 - 1e-9, 1e-9], [0.0025, 0, 0.9975]])
    with pytest.warns(jg.ReliabilityWarning, match=r"too rare .* perhaps 2e\+00"):
        jg.estimate(chain, jg.Mean([1, 2, 1e7]), key=0, steps=5e7)  # 10 steps due, 0.025 entries


@pytest.mark.slow
@pytest.mark.parametrize("form", ["matrix", "rates"])
def test_an_accident_that_leaves_the_mean_alone_may_move_its_variance(form):
    chain, cost = with_accident(form, 1e5)
    variance = jg.VarianceConstant(cost)
    assert jg.exact(chain, variance) > 2 * jg.exact(chain, jg.VarianceConstant(lambda s: s))
    assert not jg.estimate(chain, jg.Mean(cost, jg.Standard()), key=0, steps=1e6).warnings
    with pytest.warns(jg.ReliabilityWarning, match="far more to this variance"):
        jg.estimate(chain, variance, key=0, steps=1e6)


@pytest.mark.slow
def test_a_gradient_entry_that_only_rare_states_feed_is_not_taken_for_zero():
    rates = lambda n, p: jnp.array([p["load"] * (n < 25), n > 0])
    queue = jg.from_rates(rates, [1, -1], 0, params={"load": 0.4, "fine": 0.0, "rent": 1.0})
    cost = lambda n, p: n + p["rent"] + p["fine"] * 1e8 * (n >= 20)  # 1e8 * 0.4**20 = 1.1
    with pytest.warns(jg.ReliabilityWarning, match=r"In entry \['fine'\]: .* perhaps 1e\+00"):
        jg.estimate(queue, jg.Gradient(cost), key=0, steps=1e6)


@pytest.mark.slow
def test_a_warning_of_one_gradient_entry_hides_none_of_the_others():
    rates = lambda p: jnp.eye(26, k=1) * p["load"] + jnp.eye(26, k=-1)
    queue = jg.ctmc(rates, params={"load": 0.4, "price": 1.0})
    cost = jg.Gradient(lambda n, p: p["price"] * (n + 1e8 * (n >= 20)))
    with pytest.warns(jg.ReliabilityWarning) as caught:
        jg.estimate(queue, cost, key=0, steps=1e6)
    assert [str(x.message).startswith("In entry ['price']") for x in caught] == [True, False]


@pytest.mark.slow
def test_a_fine_on_one_of_many_coordinates_is_weighed_by_a_closer_look(monkeypatch):
    means = np.array([2.4, 4, 4, 4, 4, 4])  # of independent Poisson counts
    rates = lambda x: jnp.concatenate([means, x]) * np.tile([0.5, *[1.5] * 5], 2)
    changes = np.vstack([np.eye(6, dtype=int), -np.eye(6, dtype=int)])
    fine = 1 / stats.poisson.sf(15, 2.4)  # it adds 1
    cost = jg.Mean(lambda x: x[0] + fine * (x[0] >= 16), jg.Standard())

    def quoted(seed):
        monkeypatch.setattr(scout, "_SEED", seed)
        with warnings.catch_warnings(action="ignore"):
            result = jg.estimate(jg.from_rates(rates, changes, [0] * 6), cost, key=0, steps=1e6)
        return float((re.findall(r"perhaps (\S+),", " ".join(result.warnings)) or [0])[0])

    assert min(map(quoted, range(8))) >= 1 / 10
    monkeypatch.setattr(scout, "_RICH", np.inf)
    assert min(map(quoted, range(8))) < 1 / 10


def test_roughness_raises_the_fear_of_a_rich_region_alone():
    added = np.array([[1e-3], [1e-4]])  # an entry adds 0.001 and 100, in a million steps
    regions = Regions(np.array([1e-6, 1e-12]), added, 0 * added)
    assert regions.feared(1e6, np.array([0.002])) == regions.missed(1e6) == 1e-3
    assert regions._replace(are_rough=True).feared(1e6, np.array([0.002])) == pytest.approx(3e-3)


def test_a_grid_s_values_are_neighbours_along_each_axis():
    points = np.array([[row, 7, column] for row in range(2) for column in range(3)])
    near = {(i, j) for i, j, are_near in batch_searches._neighbours(points) if are_near and i < j}
    assert near == {(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)}


def test_a_rare_payment_adds_the_variance_of_its_coin():
    chance, payment = 1e-9, 1e5
    added = np.array([[chance * payment]])
    regions = Regions(np.array([chance]), added, 0 * added)
    assert regions.missed_variance(1e6) == pytest.approx(payment**2 * stats.bernoulli.var(chance))
    assert regions.missed_variance(1e10) == 0
