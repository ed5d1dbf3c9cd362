"""Control variates: python experiments/controls.py [gains|speed|coverage ...] [--kanban FILE]

FILE is kanban.prism of the Quantitative Verification Benchmark Set. `speed` needs a quiet machine.
"""

import argparse
import time

import jax.numpy as jnp
import numpy as np
import workloads
from reporting import coverage_over_keys, heading, row

import jregen as jg

METHODS = jg.Standard(), jg.ControlVariates()


def models(kanban):
    """By name: a function that makes the chain, its reward, the true mean and tolerances."""
    found = {
        "five stations": (workloads.line_by_rates, jnp.sum, 20, [5e-4, 2.5e-4]),
        "a gene": (workloads.gene, lambda x: x[1], workloads.gene_mean(), [2e-4]),
    }
    if kanban:
        load = lambda: jg.load(kanban, constants={"t": 5})
        found["kanban, t = 5"] = load, "throughput", 0.3071247593, [1e-4]
    return found


def checked(result, truth):
    assert result.stopped is None and abs(result.value - truth) < 5 * result.stderr, result
    return result


def gains(cases):
    heading("model", "variance without controls over with them, at 3 × 10^8 steps each")
    for name, (make, reward, truth, _) in cases.items():
        chain = make()
        runs = [jg.estimate(chain, jg.Mean(reward, x), key=0, steps=3e8) for x in METHODS]
        plain, controlled = (checked(x, truth).stderr ** 2 * x.steps for x in runs)
        row(name, f"{plain / controlled:,.1f}")


def speed(cases):
    """Compiled code is warm, but each call gets a new chain, and so pays for its pilots."""

    def seconds(make, measure, truth, rtol, key):
        chain, began = make(), time.perf_counter()
        checked(jg.estimate(chain, measure, key=key, rtol=rtol, max_steps=1e11), truth)
        return time.perf_counter() - began

    heading("model", "rtol", "seconds without", "with", "median ratio", "range")
    for name, (make, reward, truth, tolerances) in cases.items():
        measures = [jg.Mean(reward, method) for method in METHODS]
        for measure in measures:
            seconds(make, measure, truth, 0.01, 0)
        for rtol in tolerances:
            pairs = [[seconds(make, x, truth, rtol, key) for x in measures] for key in range(3)]
            times = np.array(pairs)
            ratios = times[:, 0] / times[:, 1]
            medians = (f"{x:.1f}" for x in (*np.median(times, axis=0), np.median(ratios)))
            row(name, rtol, *medians, f"{ratios.min():.1f} to {ratios.max():.1f}")


def coverage(cases):
    heading("model", "rtol", "coverage over 1,000 keys", "mean steps")
    for name, (make, reward, truth, _) in cases.items():
        rtol = 5e-3 if name == "five stations" else 1e-3
        chain, measure = make(), jg.Mean(reward, jg.ControlVariates())
        run = lambda key, c=chain, m=measure, x=rtol: jg.estimate(c, m, key=key, rtol=x)
        row(name, rtol, *coverage_over_keys(run, truth, 1000))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gains", "speed", "coverage"])
    parser.add_argument("--kanban")
    options = parser.parse_args()
    for part in options.parts:
        globals()[part](models(options.kanban))
