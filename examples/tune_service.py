"""Tune a queue's service rate with Optax, through gradients from simulation."""

import jax
import jax.numpy as jnp
import optax

import jregen as jg

ARRIVAL, PRICE = 1.0, 4.0  # the cost of a unit of service rate, against 1 for a customer

queue = jg.models.mmc(ARRIVAL, service=3.0)
run = jg.traceable(queue, jg.Mean("customers"), start=0, cycles=10_000)
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 200))


def service_rate(slack):
    return ARRIVAL + jnp.exp(slack)  # stable, whatever the optimiser tries


def cost(slack, key):
    service = service_rate(slack)
    return run(key, {"service": service}).value + PRICE * service


@jax.jit
def tune(key):
    def improve(carry, key):
        slack, state = carry
        change, state = optimiser.update(jax.grad(cost)(slack, key), state)
        return (slack + change, state), None

    first = jnp.log(jnp.array(2.0, float))
    (slack, _), _ = jax.lax.scan(
        improve, (first, optimiser.init(first)), jax.random.split(key, 200)
    )
    return service_rate(slack)


if __name__ == "__main__":
    print(f"found {tune(jax.random.key(0)):.4f}; best {ARRIVAL + (ARRIVAL / PRICE) ** 0.5}")
