"""Models in which no state recurs, as a user would write them."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jregen as jg


def autoregression(coefficient, deviations_out=0.0, split=False):
    """Its variance is 1 / (1 - coefficient²)."""
    step = lambda key, x: coefficient * x + jax.random.normal(key)

    def chance(x, y):
        """From |x| ≤ 1, the move's density is at least that from the farther end."""
        least = norm.logpdf(jnp.abs(y) + coefficient)
        return (jnp.abs(x) <= 1) * jnp.exp(jnp.minimum(least - norm.logpdf(y - coefficient * x), 0))

    first = deviations_out / np.sqrt(1 - coefficient**2)
    return jg.from_step(step, first, regeneration_chance=chance if split else None)


def independence_sampler(level=1.0):
    """For Exp(1) from proposals of Exp(1/2), split as by Mykland, Tierney and Yu (1995)."""
    weight = lambda x: 2 * jnp.exp(-x / 2)

    def step(key, x):
        first, second = jax.random.split(key)
        proposal = 2 * jax.random.exponential(first)
        return jnp.where(jax.random.uniform(second) * weight(x) < weight(proposal), proposal, x)

    def chance(x, y):
        split = jnp.minimum(level / weight(x), 1) * jnp.minimum(weight(y) / level, 1)
        return (y != x) * split / jnp.minimum(weight(y) / weight(x), 1)

    return jg.from_step(step, 1.0, regeneration_chance=chance)


def waits(load, first):
    def step(key, wait):
        service, gap = jax.random.exponential(key, (2,))
        return jnp.maximum(wait + service - gap / load, 0.0)

    return jg.from_step(step, first)


def line(stations, load):
    unit = np.eye(stations + 1, stations, dtype=int)
    changes = unit - np.roll(unit, 1, axis=0)
    return jg.from_rates(lambda x: jnp.append(load, x > 0), changes, np.zeros(stations, int))


def two_servers():
    """Each service outlasts every gap, so no customer finds both servers idle. The state is the
    work at each server as a customer arrives, and the first entry is the wait."""

    def step(key, work):
        service, gap = jax.random.uniform(key, (2,))
        later = jnp.maximum(work + jnp.array([1.5 + 0.8 * service, 0]) - (0.5 + gap), 0)
        return jnp.array([later.min(), later.max()])

    return jg.from_step(step, np.zeros(2))


@cache
def two_servers_wait(lanes=4096, steps=500_000, warm_up=5000):
    """A long reference run in NumPy: the mean wait and its standard error."""
    random, (low, high, total) = np.random.default_rng(0), np.zeros((3, lanes))
    for step in range(warm_up + steps):
        service, gap = random.random((2, lanes))
        first, second = low + 1 + 0.8 * service - gap, high - 0.5 - gap
        low, high = (
            np.maximum(np.minimum(first, second), 0),
            np.maximum(np.maximum(first, second), 0),
        )
        total += low * (step >= warm_up)
    return total.mean() / steps, total.std() / steps / np.sqrt(lanes)


def gaussian(dimensions, correlation=0.6):
    """A log density whose coordinates have the variance 1, as in an autoregression."""
    lags = np.abs(np.subtract.outer(*[np.arange(dimensions)] * 2))
    precision = np.linalg.inv(correlation**lags)
    return lambda x: -x @ precision @ x / 2


def logistic_regression(dimensions, observations=100):
    random = np.random.default_rng(0)
    features = random.normal(size=(observations, dimensions)) / np.sqrt(dimensions)
    signs = np.sign(features @ random.normal(size=dimensions) + random.logistic(size=observations))
    return lambda x: jax.nn.log_sigmoid(signs * (features @ x)).sum() - x @ x / 8
