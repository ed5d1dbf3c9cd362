"""Glynn's cyclic method against the standard one, for the same simulated time."""

import jax
import jax.numpy as jnp
import numpy as np
from reporting import heading, row, variance

import jregen as jg

TIME, KEYS = 20_000, 200


def busy_period(key):
    """Of an M/M/1 queue at load 0.5: the area under the number in system, and the length."""

    def event(state):
        key, customers, area, time = state
        key, clock, coin = jax.random.split(key, 3)
        stay = jax.random.exponential(clock) / 1.5
        change = jnp.where(jax.random.uniform(coin) < 1 / 3, 1, -1)
        return key, customers + change, area + customers * stay, time + stay

    return jax.lax.while_loop(lambda state: state[1] > 0, event, (key, 1, 0.0, 0.0))[2:]


def queue_cycle(key):
    idle, busy = jax.random.split(key)
    area, time = busy_period(busy)
    return area, time + 2 * jax.random.exponential(idle)


def stage(mean, output):
    def sample(key):
        time = mean * jax.random.exponential(key)
        return output * time, time

    return sample


# A machine runs at full output, then at half, and is then repaired. Its mean output is 11 / 13.
STAGES = [stage(5, 1.0), stage(1, 0.5), stage(0.5, 0.0)]
THREE_PHASES = [jg.KnownPhase(5, 5), *STAGES[1:]]


def three_phase_cycle(key):
    draws = [sample(part) for sample, part in zip(STAGES, jax.random.split(key, 3), strict=True)]
    return tuple(map(sum, zip(*draws, strict=True)))


def noisy(key):
    return 1 + jax.random.normal(key), 1.0


def cancelling_cycle(key):
    """Two `noisy` phases with correlation -0.8."""
    first, other = jax.random.normal(key, (2,))
    return 2 + first + (-0.8 * first + 0.6 * other), 2.0


def main():
    cases = {
        "M/M/1, idle phase known": ([jg.KnownPhase(0, 2), busy_period], queue_cycle),
        "machine, three phases": (THREE_PHASES, three_phase_cycle),
        "two phases, correlation -0.8": ([noisy, noisy], cancelling_cycle),
    }
    heading("model", "standard", "phases, A6(i)", "both, A6(ii)", "forecast reduction", "chosen")
    for name, (phases, cycle) in cases.items():
        phases, cycle = [jax.jit(x) if callable(x) else x for x in phases], jax.jit(cycle)
        run = lambda design, key, time=TIME, phases=phases, cycle=cycle: jg.cyclic(
            phases, cycle=cycle, key=key, time=time, design=design
        )
        values = [
            np.array([run(design, key).value for key in range(KEYS)])
            for design in ("standard", "phases", "both")
        ]
        chosen = run("auto", 0, 5e6)
        row(
            name,
            *(variance(x * TIME**0.5) for x in values),
            f"{chosen.reduction:.0%}",
            chosen.method,
        )


if __name__ == "__main__":
    main()
