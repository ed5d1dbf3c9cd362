"""The papers' studies that are no config: `python experiments/papers.py [STUDY ...]`."""

import sys
import timeit

import jax
import numpy as np
from reporting import heading, mean, row, variance, variance_ratio

import jregen as jg

V = jg.VarianceConstant


def ratio():
    """The 1999 paper's ratio of 66.3, and what studies of its size would report."""
    measures = {"standard": V("load", jg.Standard()), "permuted": V("load", jg.Permuted())}
    runs = jg.replicate(
        jg.models.erlang_loss(100), measures, key=0, start=30, cycles=108, replications=100_000
    )
    standard, permuted = (run.value for run in runs.values())
    small = standard.reshape(100, -1).var(axis=1) / permuted.reshape(100, -1).var(axis=1)
    heading("standard", "permuted", "ratio", "100 studies of 1,000: least, median, greatest")
    row(
        variance(standard),
        variance(permuted),
        variance_ratio(standard, permuted),
        ", ".join(f"{x:.1f}" for x in np.quantile(small, [0, 0.5, 1])),
    )


def efficiency():
    """The 1998 comparison: work and variance relative to the standard estimator."""
    urn, methods = (
        jg.models.ehrenfest(8),
        [jg.Standard(), *map(jg.Paired, (2, 4, 6)), jg.Permuted()],
    )
    runs = [
        lambda m=m: jg.replicate(urn, V("state", m), key=0, start=1, cycles=1000, replications=4096)
        for m in methods
    ]
    variances = np.array([run().value.var() for run in runs])
    work = np.min([[timeit.timeit(run, number=1) for run in runs] for _ in range(5)], axis=0)
    heading("method", "relative work", "relative variance", "relative efficiency")
    for method, cost, spread in zip(methods, work / work[0], variances / variances[0], strict=True):
        row(method, f"{cost:.2f}", f"{spread:.3f}", f"{1 / cost / spread:.1f}")


def splitting():
    """Steps times the variance of the estimated root of the variance constant, against D[1, 1]."""
    rows = [
        [0.1, 0.2, 0.3, 0.4],
        [0.2, 0.2, 0.3, 0.3],
        [0.05, 0.15, 0.3, 0.5],
        [0.05, 0.1, 0.25, 0.6],
    ]
    cases = {
        "four states, row 0": (jg.dtmc(rows), [0, 1, 2, 5], 0),
        "restart(100), uniform": (jg.models.restart(100), "position", np.full(100, 0.01)),
    }
    heading("model", "method", "mean cycle", "exact D22", "simulated")
    for name, (chain, reward, phi) in cases.items():
        methods = {"standard": jg.Standard(), "splitting": jg.Splitting(phi)}
        runs = jg.replicate(
            chain,
            {k: V(reward, m) for k, m in methods.items()},
            key=0,
            start=0,
            steps=50_000,
            replications=2000,
        )
        for label, method in methods.items():
            length, matrix = jg.exact(
                chain, {0: jg.CycleMean(1, method), 1: jg.JointCovariance(reward, method)}, start=0
            ).values()
            row(
                name,
                label,
                f"{length:.4g}",
                f"{matrix[1, 1]:.4g}",
                variance((50_000 * runs[label].value) ** 0.5),
            )


def mg1():
    """The 1999 appendix at load 0.7. With exponential service the constant is 293.8."""
    services = {
        "exponential": 1.0,
        "constant": lambda key: 1.0,
        "uniform": lambda key: 2 * jax.random.uniform(key),
    }
    measures = {
        "standard": V("customers", jg.Standard()),
        "permuted": V("customers", jg.Permuted()),
    }
    heading("service", "mean, standard", "mean, permuted", "variance ratio")
    for name, service in services.items():
        runs = jg.replicate(
            jg.models.mg1(0.7, service), measures, key=0, cycles=5000, replications=2048
        )
        standard, permuted = (run.value for run in runs.values())
        row(name, mean(standard), mean(permuted), variance_ratio(standard, permuted))


if __name__ == "__main__":
    for study in sys.argv[1:] or ["ratio", "efficiency", "splitting", "mg1"]:
        globals()[study]()
