"""Models in which no state recurs: python experiments/no_return.py [PART ...] [--keys N]

The parts are `batches`, `wide` (the same under a GPU's policy, on the CPU), `splitting`, `mcmc`,
`regression` and `dimensions`.
"""

import argparse
import warnings

import blackjax
import general_models as models
import jax
import jax.numpy as jnp
import numpy as np
from reporting import covered, heading, row

import jregen as jg
from jregen._jax import policy

itself = lambda x: x
COLUMNS = "model", "goal", "method", "coverage", "warned", "mean steps"


def study(name, chain, measure, truth, keys, **goal):
    results = [jg.estimate(chain, measure, key=key, **goal) for key in range(keys)]
    share, steps = (
        np.mean([covered(x, truth) for x in results]),
        np.mean([x.steps for x in results]),
    )
    warned = sum(bool(x.warnings) for x in results)
    row(name, goal, results[0].method, f"{share:.1%}", warned, f"{steps:,.0f}")


def batches(keys):
    heading(*COLUMNS)
    study("AR(1)", models.autoregression(0.995, 10), jg.Mean(itself), 0, keys, atol=0.2)
    forced = jg.Mean(itself, jg.BatchMeans())
    study("M/M/1", models.waits(0.9, 113.0), forced, 9, keys, rtol=0.02)
    wait, error = models.two_servers_wait()
    name = f"G/G/2, against {wait:.5f} ± {error:.5f}"
    study(name, models.two_servers(), jg.Mean(lambda work: work[0]), wait, keys, rtol=0.02)
    study("20 stations", models.line(20, 0.8), jg.Mean(jnp.sum), 80, keys, rtol=0.03)


def wide(keys):
    # A GPU's lanes and batches, in a CPU's loops: written-out ones take the same paths, slowly.
    usual, loops = policy.CPU, ("marks_loops", "unroll", "step_block")
    lanes = policy.ACCELERATOR._replace(**{name: getattr(usual, name) for name in loops})
    policy.BY_PLATFORM["cpu"] = lanes
    batches(keys)
    # Only a long run takes more lanes than a CPU would.
    study("AR(1)", models.autoregression(0.995, 10), jg.Mean(itself), 0, keys // 5, atol=0.05)
    policy.BY_PLATFORM["cpu"] = usual


def splitting(keys):
    heading(*COLUMNS)
    chain = models.autoregression(0.9, 10, split=True)
    study("AR(1) at 0.9", chain, jg.Mean(jnp.square), 1 / 0.19, keys, rtol=0.01)
    study(
        "independence sampler", models.independence_sampler(), jg.Mean(itself), 1, keys, rtol=0.01
    )


def kernels(density, size):
    return {
        "MALA": blackjax.mala(density, 0.25 / size ** (1 / 3)),
        "HMC": blackjax.hmc(density, 0.5 / size**0.25, jnp.ones(size), 5),
    }


def mcmc(keys):
    heading(*COLUMNS)
    density = models.gaussian(10)
    for name, kernel in kernels(density, 10).items():
        chain = jg.from_mcmc(kernel, density, np.ones(10))
        study(f"Gaussian, {name}", chain, jg.Mean(lambda x: x[0] * x[1]), 0.6, keys, steps=5e4)


def regression(keys, size=10, chains=64, draws=10_000):
    density = models.logistic_regression(size)
    with jax.enable_x64(True):
        nuts = blackjax.nuts(density, 0.3, jnp.ones(size))

        def one_chain(key):
            step = lambda state, key: (lambda new: (new, new.position))(nuts.step(key, state)[0])
            path = jax.lax.scan(step, nuts.init(jnp.zeros(size)), jax.random.split(key, draws))[1]
            return path[500:].mean(axis=0)

        means = np.asarray(jax.lax.map(one_chain, jax.random.split(jax.random.key(0), chains)))
    truth, error = means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(chains)
    heading("kernel", "largest gap to NUTS, in standard errors", "largest standard error")
    for name, kernel in kernels(density, size).items():
        chain = jg.from_mcmc(kernel, density, np.zeros(size))
        result = jg.estimate(chain, jg.Mean(itself), key=0, steps=2e6)
        errors = np.hypot(result.stderr, error)
        row(name, f"{np.max(np.abs(result.value - truth) / errors):.1f}", f"{errors.max():.4f}")


def dimensions(keys):
    """Steps a cycle, with an exact kernel so that only the atom matters."""
    laws = {
        "Gaussian": (jax.random.normal, lambda x: -(x**2) / 2),
        "logistic": (jax.random.logistic, jax.scipy.stats.logistic.logpdf),
        "Gumbel": (jax.random.gumbel, lambda x: -x - jnp.exp(-x)),
    }
    heading("dimensions", *laws)
    for size in (1, 10, 30, 100, 300, 1000):
        lengths = []
        for draw, density in laws.values():
            step = lambda key, x, draw=draw: draw(key, x.shape)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jg.InputWarning)
                chain = jg.from_mcmc(step, lambda x, f=density: f(x).sum(), np.zeros(size))
            if caught:
                lengths.append("batch means")
                continue
            moves = {
                "all": jg.TransitionReward(1),
                "entries": jg.TransitionReward(chain_entries(chain)),
            }
            rates = jg.estimate(chain, jg.Mean(moves), key=0, steps=1e5).value
            lengths.append(f"{rates['all'] / rates['entries']:.1f}")
        row(size, *lengths)


def chain_entries(chain):
    """The moves into the atom, which is the chain's initial state."""
    is_atom = lambda x: (x == chain.initial).all()
    return lambda x, y: ~is_atom(x) & is_atom(y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    every = ["batches", "wide", "splitting", "mcmc", "regression", "dimensions"]
    parser.add_argument("parts", nargs="*", default=every)
    parser.add_argument("--keys", type=int, default=1000)
    options = parser.parse_args()
    for part in options.parts:
        globals()[part](options.keys)
