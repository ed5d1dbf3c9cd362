"""Step models as a user would write them, with their true means."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jregen as jg

STATIONS, LOAD = 5, 0.8
CHANGES = np.eye(STATIONS + 1, STATIONS, dtype=int) - np.eye(STATIONS + 1, STATIONS, -1, dtype=int)
ARRIVAL_SHAPE, ARRIVAL_SCALE, SERVICE_SHAPE, SERVICE_SCALE = 2.5, 0.5, 2, 0.5


def lindley(key, wait):
    service, gap = jax.random.exponential(key, (2,))
    return jnp.maximum(wait + service - gap / 0.9, 0.0)


def line(pick):
    """Five exponential stations in series. `pick(key, rates)` chooses the next event."""

    def step(key, queues):
        rates = jnp.concatenate([jnp.array([LOAD]), jnp.where(queues > 0, 1.0, 0.0)])
        clock, event = jax.random.split(key)
        following = queues + jnp.asarray(CHANGES)[pick(event, rates)]
        return following, jax.random.exponential(clock) / rates.sum()

    return jg.from_step(step, np.zeros(STATIONS, int), continuous=True)


def line_by_rates():
    return jg.from_rates(lambda x: jnp.append(LOAD, x > 0), CHANGES, np.zeros(STATIONS, int))


def gene(most=(np.inf, np.inf)):
    """Transcripts and proteins of a gene that its own protein represses."""

    def rates(x):
        made = jnp.array([10 / (1 + (x[1] / 50) ** 2), 2.0 * x[0]]) * (x < jnp.array(most))
        return jnp.array([made[0], 1.0 * x[0], made[1], 0.1 * x[1]])

    return jg.from_rates(rates, [[1, 0], [-1, 0], [0, 1], [0, -1]], [0, 0])


def gene_mean():
    """The chain all but never comes near these bounds."""
    return jg.exact(gene(most=(40, 200)), jg.Mean(lambda x: x[1]))


def by_cumsum(key, rates):
    totals = jnp.cumsum(rates)
    return jnp.sum(totals < jax.random.uniform(key) * totals[-1])


def by_choice(key, rates):
    return jax.random.choice(key, rates.size, p=rates / rates.sum())


def by_categorical(key, rates):
    return jax.random.categorical(key, jnp.log(rates))


def gamma_queue(gap, service):
    def step(key, wait):
        first, second = jax.random.split(key)
        return jnp.maximum(wait + service(first) - gap(second), 0.0)

    return jg.from_step(step, 0.0)


def gamma_queue_mean():
    """With Erlang services, the mean wait follows from the roots of Lindley's equation."""
    rate = 1 / SERVICE_SCALE
    gap_transform = lambda s: (1 + ARRIVAL_SCALE * s) ** -ARRIVAL_SHAPE
    excess = lambda s: (1 - s / rate) ** 2 - gap_transform(s)
    roots = [optimize.brentq(excess, *ends) for ends in ((1e-6, rate), (rate, 2 * rate))]
    return sum(1 / root - 1 / rate for root in roots)


def inventory(demand):
    step = lambda key, stock: jnp.where(stock < 3, 8, stock) - demand(key)
    return jg.from_step(step, 8, regenerates=lambda stock: stock < 3)


def step_models():
    """By name: a function that gives a chain, its reward, and its return state."""
    wait = lambda chain: (chain, lambda wait: wait, 0.0)
    customers = lambda pick: lambda: (line(pick), jnp.sum, np.zeros(STATIONS, int))
    cost = lambda chain: (chain, lambda x: jnp.maximum(x, 0) + 5 * jnp.maximum(-x, 0), None)
    laws = ((ARRIVAL_SHAPE, ARRIVAL_SCALE), (SERVICE_SHAPE, SERVICE_SCALE))
    by_jax = lambda shape, scale: lambda key: scale * jax.random.gamma(key, shape)
    by_table = lambda shape, scale: jg.sampler(stats.gamma(shape, scale=scale))
    return {
        "waiting": lambda: wait(jg.from_step(lindley, 0.0)),
        "line by cumsum": customers(by_cumsum),
        "line by choice": customers(by_choice),
        "line by categorical": customers(by_categorical),
        "line by rates": lambda: (line_by_rates(), jnp.sum, np.zeros(STATIONS, int)),
        "gamma": lambda: wait(gamma_queue(*(by_jax(*law) for law in laws))),
        "poisson": lambda: cost(inventory(lambda key: jax.random.poisson(key, 4.0))),
        "gamma by sampler": lambda: wait(gamma_queue(*(by_table(*law) for law in laws))),
        "poisson by sampler": lambda: cost(inventory(jg.sampler(stats.poisson(4)))),
    }
