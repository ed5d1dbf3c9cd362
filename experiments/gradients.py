"""Likelihood-ratio gradients: accuracy, coverage, and what permuting gains."""

import jax
import jax.numpy as jnp
import numpy as np
from reporting import heading, row, variance_ratio

import jregen as jg


def erlang(s=10, params=None, holding="expected"):
    def rates(params):
        busy = jnp.arange(1, s + 1)
        return jnp.diag(params["arrival"] * jnp.ones(s), 1) + jnp.diag(params["service"] * busy, -1)

    params = {"arrival": s / 2, "service": 1.0} if params is None else params
    return jg.ctmc(rates, params=params, holding=holding), np.arange(s + 1) / s


def random_chain(params=None):
    """Ten states, whose rows are a softmax of 50 parameters."""
    rng = np.random.default_rng(0)
    basis, reward, default = (
        rng.normal(size=(5, 10)),
        rng.normal(size=10),
        0.3 * rng.normal(size=(10, 5)),
    )
    build = lambda weights: jax.nn.softmax(weights @ basis)
    return jg.dtmc(build, params=default if params is None else params), reward


def columns(tree):
    return np.concatenate(
        [np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(tree)], axis=1
    )


def main():
    heading("model", "method", "largest bias, in standard errors", "coverage", "variance ratio")
    queue = jg.models.mmc(0.5, levels=16)
    cases = {
        "Erlang, s = 50, v = 25, long": (*erlang(50), 25, 30_000, jg.Permuted()),
        "Erlang, s = 50, v = 25": (*erlang(50), 25, 5_000, jg.Permuted()),
        "Erlang, s = 50, v = 15": (*erlang(50), 15, 500, jg.Permuted()),
        "random chain, 50 parameters": (*random_chain(), None, 1_000, jg.SemiRegenerative()),
        "M/M/1 by from_step": (queue, "customers", 0, 20_000, jg.Permuted()),
        "M/M/1 by from_step, long": (queue, "customers", 0, 80_000, jg.Permuted()),
    }
    for name, (chain, reward, start, cycles, method) in cases.items():
        truth = (
            {"arrival": 4.0, "service": -2.0}
            if chain is queue
            else jg.exact(chain, jg.Gradient(reward))
        )
        truth = columns(jax.tree.map(lambda leaf: np.asarray(leaf)[None], truth))
        has_errors = truth.size < 50  # replaying 50 gradients at once is slow
        measures = {m: jg.Gradient(reward, m) for m in (jg.Standard(), method)}
        runs = jg.replicate(
            chain, measures, key=0, start=start, cycles=cycles, replications=1000, stderr=has_errors
        )
        standard = columns(next(iter(runs.values())).value)
        for used, run in runs.items():
            values, coverage = columns(run.value), ""
            if has_errors:
                low, high = map(columns, run.interval())
                coverage = f"{((low <= truth) & (truth <= high)).mean():.1%}"
            bias = np.abs((values - truth).mean(0) / values.std(0) * np.sqrt(1000)).max()
            ratio = variance_ratio(standard[:, 0], values[:, 0]) if used is method else 1
            row(name, used, f"{bias:.1f}", coverage, ratio)


if __name__ == "__main__":
    main()
