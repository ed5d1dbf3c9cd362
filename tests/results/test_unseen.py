"""Rare states that hide in one error bar, but not in that of what is derived from it."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import agrees

import jregen as jg

pytestmark = pytest.mark.slow
QUEUE = jg.from_rates(lambda n: jnp.array([0.5, n > 0]), [1, -1], 0)
gap = lambda values: values[1] - values[0]


def test_a_fine_counts_in_a_gap_between_entries_unless_both_pay_it():
    fine = lambda n: 2e4 * (n >= 24)  # it adds 0.0012
    costs = jg.Mean(lambda n: jnp.array([n, 1.001 * n + fine(n), n + fine(n)]), jg.Standard())
    result = jg.estimate(QUEUE, costs, key=0, steps=1e6)
    assert agrees(result.apply(lambda v: v[1] - v[2]), 0.001)
    with pytest.warns(jg.ReliabilityWarning, match="move the function by perhaps 1e-03"):
        result.apply(lambda v: v[:2]).apply(gap)


@pytest.mark.parametrize("count", [2, 40])
def test_a_fine_counts_in_a_gap_between_values(count):
    rates = lambda x, rush: jnp.array([0.5, x[0] > 0, 6e-9 * (1 - x[1]), rush * x[1]])
    plant = jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0], params=1.0)
    cost = jg.Mean(lambda x, rush: (1 + rush / 1000) * x[0] + 4e4 * x[1], jg.Standard())
    result = jg.estimate(plant, cost, key=0, steps=1e6, over=1 + np.arange(count) / 5)
    with pytest.warns(
        jg.ReliabilityWarning, match="by perhaps [2-8]e-05"
    ):  # 2.4e-4 * (1 - 1 / 1.2)
        result.apply(gap)


def test_a_fine_that_leaves_the_mean_alone_may_move_its_gradient():
    rates = lambda n, relief: jnp.array([0.7 * (n < 60), (n > 0) + relief * (n >= 6)])
    queue = jg.from_rates(rates, [1, -1], 0, params=0.5)
    cost = lambda n: n + 5e11 * (n >= 45)
    kinds = jg.Mean, jg.Gradient
    shifts = [jg.exact(queue, x(cost)) - jg.exact(queue, x(lambda n: n)) for x in kinds]
    mean = jg.estimate(queue, jg.Mean(cost, jg.Standard()), key=0, steps=1e6)
    with pytest.warns(jg.ReliabilityWarning, match="too rare for this run"):
        slope = jg.estimate(queue, jg.Gradient(cost), key=0, steps=1e6)
    assert shifts[0] < mean.stderr and -shifts[1] > slope.stderr


def test_each_corner_of_a_grid_is_searched():
    rates = lambda x, p: jnp.array([0.5, x[0] > 0, p["fail"] * (1 - x[1]), p["mend"] * x[1]])
    changes = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    plant = jg.from_rates(rates, changes, [0, 0], params={"fail": 1e-9, "mend": 1.0})
    cost = jg.Mean(
        lambda x, p: x[0] + 1e8 * x[1] * (p["mend"] < 1.1) * (p["fail"] > 5.5e-9), jg.Standard()
    )
    fail, mend = (x.ravel() for x in np.meshgrid(np.arange(1, 7) / 1e9, np.arange(1.0, 7)))
    with pytest.warns(jg.ReliabilityWarning, match="At fail = 6e-09, mend = 1: The rates lead"):
        jg.estimate(plant, cost, key=0, steps=1e6, over={"fail": fail, "mend": mend})


def test_a_fine_that_no_entry_would_show_counts_in_their_gap():
    costs = lambda n: jnp.array([n, 0.9999 * n + 1000 * (n >= 22)])  # the fine adds 0.00024
    result = jg.estimate(QUEUE, jg.Mean(costs, jg.Standard()), key=0, steps=1e6)
    with pytest.warns(jg.ReliabilityWarning, match="move the function by perhaps [2-4]e-04"):
        result.apply(gap)


def test_a_moderate_fine_counts_between_values_unless_both_pay_it():
    queue = jg.from_rates(lambda n, p: jnp.array([0.5, n > 0]), [1, -1], 0, params=np.zeros(2))
    cost = jg.Mean(lambda n, p: p[0] * n + p[1] * (n >= 22), jg.Standard())
    tariffs = [[1, 0], [0.9999, 1000], [1, 1000]]
    result = jg.estimate(queue, cost, key=0, steps=1e6, over=tariffs)
    assert agrees(result.apply(lambda v: v[2] - v[1]), 1e-4)
    with pytest.warns(jg.ReliabilityWarning, match="move the function by perhaps [2-4]e-04"):
        result.apply(gap)


def test_an_ordinary_tail_does_not_count_between_values():
    queue = jg.from_rates(lambda n, load: jnp.array([load, n > 0]), [1, -1], 0, params=0.5)
    loads = np.linspace(0.5, 0.52, 11)
    result = jg.estimate(queue, jg.Mean(lambda n: n, jg.Standard()), key=0, steps=3e6, over=loads)
    assert agrees(result.apply(jnp.diff), np.diff(loads / (1 - loads)))


def test_a_fine_counts_between_the_entries_of_a_gradient():
    def rates(n, p):  # the second stream is turned away from 20 customers on
        return jnp.array([p["first"] + p["second"] * (n < 20), (n > 0) * p["service"]])

    queue = jg.from_rates(rates, [1, -1], 0, params={"first": 0.48, "second": 0.02, "service": 1.0})
    result = jg.estimate(queue, jg.Gradient(lambda n: n + 3e3 * (n >= 24)), key=0, steps=1e6)
    assert not result.apply(lambda v: v["first"] - v["service"]).warnings
    with pytest.warns(jg.ReliabilityWarning, match="move the function"):
        result.apply(lambda v: v["first"] - v["second"] + 1e-3 * v["service"])


def test_a_fine_counts_between_the_gradients_at_two_values():
    queue = jg.from_rates(lambda n, p: jnp.array([p[0], n > 0]), [1, -1], 0, params=np.ones(2) / 2)
    cost = jg.Gradient(lambda n, p: p[1] * n + 2e3 * (p[1] > 1) * (n >= 24))
    result = jg.estimate(queue, cost, key=0, steps=1e6, over=[[0.5, 1], [0.5, 1.001]])
    with pytest.warns(jg.ReliabilityWarning, match="move the function"):
        result.apply(lambda v: v[1, 0] - v[0, 0])  # the fine adds 0.006 to 0.004


def test_a_fine_of_a_few_cycles_cost_counts_between_variance_constants():
    rates = lambda down, fee: jnp.array([0.02 * (5 - down), down > 0])
    plant = jg.from_rates(rates, [1, -1], 0, params=0.0)
    cost = lambda down, fee: (100 + fee) * down + 2000 * fee * (down == 5)
    result = jg.estimate(plant, jg.VarianceConstant(cost), key=0, steps=6e5, over=[0, 1.0])
    with pytest.warns(jg.ReliabilityWarning, match="move the function"):
        result.apply(gap)  # the fine adds 7 to 55
