"""Vector means, batches of params, discounted totals, resumed and traceable runs.

Coverage is over 1,000 keys. Time `speed` on a quiet machine: python experiments/batches.py speed
"""

import itertools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from reporting import covered, heading, row

import jregen as jg

KEYS = 1000
LOAD, INTEREST = 0.8, 0.1
QUEUE, WAITS = jg.models.mmc(LOAD), jg.models.mm1_waiting(LOAD)
LITTLE = jg.Mean(
    {
        "moments": lambda n: jnp.array([n, n * n]),
        "arrivals": jg.TransitionReward(lambda n, following: following > n),
    }
)
SHARES = jg.Mean(lambda n: jnp.arange(50) == n)
LEVELS, LOADS = np.array([0.5, 0.9]), np.array([0.8, 0.81])
QUANTILES = np.log(LOAD / (1 - LEVELS)) / (1 - LOAD)
variance = lambda v: v["moments"][1] - v["moments"][0] ** 2
sojourn = lambda v: v["moments"][0] / v["arrivals"]
gap = lambda v: v[1] - v[0]
mean_wait = lambda load: load / (1 - load)


def closed_forms():
    heading("M/M/1, load 0.8, 10^9 steps", "largest error, in standard errors", "warnings")
    results = jg.estimate(QUEUE, {"shares": SHARES, "little": LITTLE}, key=0, steps=1e9)
    finite = jg.models.birth_death([LOAD] * 400 + [0], [0] + [1] * 400, continuous=True)
    factor = np.exp(-INTEREST)
    total = jg.estimate(QUEUE, jg.Discounted("customers", factor), key=0, steps=1e9)
    for name, result, truth in [
        ("50 entries", results["shares"], (1 - LOAD) * LOAD ** np.arange(50)),
        ("variance", results["little"].apply(variance), LOAD / (1 - LOAD) ** 2),
        ("wait", results["little"].apply(sojourn), 1 / (1 - LOAD)),
        ("discounted", total, jg.exact(finite, jg.Discounted("state", factor))),
    ]:
        row(name, f"{np.max(np.abs(result.value - truth) / result.stderr):.2f}", result.warnings)
    heading("loads 0.80 and 0.81", "independent over common standard error")
    result = jg.estimate(WAITS, jg.Mean("wait"), key=0, steps=1e7, over={"arrival": LOADS})
    row("10^7 steps each", f"{np.hypot(*result.stderr) / result.apply(gap).stderr:.1f}")


def coverage():
    heading("interval", "budget", f"coverage over {KEYS:,} keys")

    def study(budget, run, **questions):
        results = [run(key) for key in range(KEYS)]
        for name, (function, truth) in questions.items():
            share = np.mean([covered(x.apply(function), truth) for x in results])
            row(name.replace("_", " "), budget, f"{share:.1%}")

    itself, budget, wait = lambda v: v, {"steps": 2e6}, jg.Mean("wait")
    study(
        "2 million steps",
        lambda key: jg.estimate(QUEUE, LITTLE, key=key, **budget),
        an_entry=(lambda v: v["moments"][0], mean_wait(LOAD)),
        variance=(variance, LOAD / (1 - LOAD) ** 2),
        wait_by_Little=(sojourn, 1 / (1 - LOAD)),
    )
    study(
        "2 million steps",
        lambda key: jg.estimate(WAITS, jg.Quantile("wait", LEVELS), key=key, **budget),
        one_of_two_quantiles=(lambda v: v[1], QUANTILES[1]),
        their_gap=(gap, gap(QUANTILES)),
    )
    study(
        "rtol = 0.02",
        lambda key: jg.estimate(WAITS, wait, key=key, rtol=0.02, over={"arrival": LOADS}),
        one_of_two_loads=(lambda v: v[1], mean_wait(LOADS[1])),
        their_difference=(gap, gap(mean_wait(LOADS))),
    )
    first = lambda key: jg.estimate(WAITS, wait, key=key, steps=3e5)
    study(
        "300,000 steps, then rtol = 0.02",
        lambda key: jg.estimate(WAITS, wait, key=key, rtol=0.02, resume=first(key)),
        resumed=(itself, mean_wait(LOAD)),
    )
    root = min(np.roots([1, -(LOAD + 1 + INTEREST), LOAD]))
    total = jg.Discounted("customers", np.exp(-INTEREST))
    study(
        "200,000 steps",
        lambda key: jg.estimate(QUEUE, total, key=key, steps=2e5),
        discounted=(itself, root / (1 - root) / INTEREST),
    )
    cost = jg.Gradient(lambda n, params: n + 20 * params["service"] * (n > 0))
    study(
        "4 million steps",
        lambda key: jg.estimate(QUEUE, cost, key=key, steps=4e6),
        gradient_with_params=(lambda v: v["service"], -LOAD / (1 - LOAD) ** 2),
    )
    run = jax.jit(jg.traceable(QUEUE, jg.Mean("customers"), start=0, cycles=50_000))
    study("50,000 cycles", run, traceable=(itself, mean_wait(LOAD)))


def lindley(key, wait, params):
    service, gap = jax.random.exponential(key, (2,))
    return jnp.maximum(wait + service - gap / params["arrival"], 0.0)


def speed():
    """Compiled code is warm. A new chain pays for its pilots and searches; a used one has them."""
    params, loads = {"arrival": LOAD}, np.linspace(0.1, 0.9, 100)
    rates = lambda n, params: jnp.array([params["arrival"], n > 0])
    models = {
        "mm1_waiting": lambda: jg.models.mm1_waiting(LOAD),
        "from_step": lambda: jg.from_step(lindley, 0.0, params=params),
        "from_rates": lambda: jg.from_rates(rates, [1, -1], 0, params=params),
    }

    def speeds(make, load, **arguments):
        chain, found = make(), []
        for key in range(2):
            began = time.perf_counter()
            result = jg.estimate(chain, jg.Mean(lambda x: x, jg.Standard()), key=key, **arguments)
            found.append(np.sum(result.steps) / (time.perf_counter() - began))
            assert np.all(np.abs(result.value - mean_wait(load)) < 5 * result.stderr)
        return np.array(found)

    def compared(make, steps):
        batch = speeds(make, loads, steps=steps, over={"arrival": loads})
        as_one, as_all = (speeds(make, LOAD, steps=x) for x in (steps, 100 * steps))
        return batch[0] / as_one[0], *(batch / as_all)

    heading("model", "steps a load", "one load, same budget", "same total", "and a used chain")
    spread = lambda x: f"{np.median(x):.2f} ({min(x):.2f} to {max(x):.2f})"
    for (name, make), (steps, pairs) in itertools.product(models.items(), [(1e6, 15), (1e7, 7)]):
        ratios = [compared(make, steps) for _ in range(pairs + 1)][1:]  # the first compiles
        row(name, f"{steps:.0e}", *map(spread, np.transpose(ratios)))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["closed_forms", "coverage", "speed"]:
        globals()[part]()
