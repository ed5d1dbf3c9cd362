"""The steps that `mmc` and `jackson` took in format 1, on which their return states depend."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

if TYPE_CHECKING:
    from ..._chains.step import StepChain


def as_it_was(chain: "StepChain") -> "StepChain":
    match getattr(getattr(chain, "events", None), "built_in", None):
        case ("mmc", servers):
            return replace(chain, step=partial(_mmc, servers))
        case ("jackson", arrivals, services, routing):
            routes = np.cumsum(np.vstack([routing, arrivals / arrivals.sum()]), axis=1)
            return replace(chain, step=partial(_jackson, arrivals, services, routes))
    return chain


def _mmc(servers: int, key: Array, customers: Array, params: PyTree) -> tuple[Array, Array]:
    up, down = params["arrival"], params["service"] * jnp.minimum(customers, servers)
    clock, coin = jax.random.split(key)
    arrives = jax.random.uniform(coin) * (up + down) < up
    return customers + jnp.where(arrives, 1, -1), jax.random.exponential(clock) / (up + down)


def _jackson(
    arrivals: Array, services: Array, routes: PyTree, key: Array, queues: Array
) -> tuple[Array, Array]:
    clock, event, route = jax.random.split(key, 3)
    rates = jnp.cumsum(jnp.append(services * (queues > 0), arrivals.sum()))
    origin = (rates[:-1] <= jax.random.uniform(event) * rates[-1]).sum()
    destination = (routes[origin] <= jax.random.uniform(route)).sum()
    station = jnp.arange(queues.size)
    following = queues - (station == origin) + (station == destination)
    return following, jax.random.exponential(clock) / rates[-1]
