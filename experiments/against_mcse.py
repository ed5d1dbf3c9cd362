"""Regenerative error bars against ArviZ's `mcse`, N-Skart and batch means, on the same paths."""

import arviz
import kim_convergence
import numpy as np
import quantecon
from reporting import covered, heading, mean, row
from scipy import stats

import jregen as jg

PATHS, LENGTH = 400, 20_000
BATCHES = (20,)  # a usual choice
BATCH_MEANS = jg.BatchMeans()


def finite(chain, reward, method):
    truth = jg.exact(chain, {"mean": jg.Mean(reward), "variance": jg.VarianceConstant(reward)})
    matrix = quantecon.MarkovChain(chain.transition_matrix.toarray())
    paths = matrix.simulate_indices(LENGTH + 2000, num_reps=PATHS, random_state=0)[:, 2000:]
    return paths, lambda state: reward[state], method, truth["mean"], truth["variance"]


def waiting(load):
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.exponential(size=(2, PATHS, LENGTH + 2000)).T @ [1, -1 / load], axis=0).T
    paths = (walk - np.minimum.accumulate(np.minimum(walk, 0), axis=1))[:, 2000:]
    constant = load * (2 + 5 * load - 4 * load**2 + load**3) / (1 - load) ** 4
    return paths, lambda wait: wait, None, load / (1 - load), constant


def n_skart(series, truth):
    """The variance constant that its interval implies, and whether that covers."""
    method = kim_convergence.N_SKART()
    half_width = method.ucl(series, confidence_coefficient=0.95)
    return (half_width / 1.96) ** 2 * series.size, abs(method.mean - truth) <= half_width


def main():
    rng = np.random.default_rng(0)
    cases = {
        "Erlang, s = 50": finite(jg.models.erlang_loss(50), np.arange(51) / 50, jg.Permuted()),
        "Ehrenfest, s = 8": finite(jg.models.ehrenfest(8), np.arange(9.0), jg.Permuted()),
        "random, 20 states": finite(
            jg.dtmc(rng.dirichlet(np.full(20, 0.1), 20)), rng.random(20), jg.SemiRegenerative()
        ),
        "restart(200)": finite(jg.models.restart(200), np.arange(200) / 200, None),
        "M/M/1 wait, load 0.8": waiting(0.8),
    }
    heading("model", "estimator", "relative mean squared error", "coverage")
    for name, (paths, reward, method, truth, constant) in cases.items():
        results = {}
        for asked in dict.fromkeys([None, method, BATCH_MEANS]):
            found = [jg.analyze(path, jg.Mean(reward, asked)) for path in paths]
            used = " or ".join(sorted({repr(x.method) for x in found}))
            results[f"jregen{', no method:' if asked is None else ','} {used}"] = (
                [x.stderr**2 * x.steps for x in found],
                [covered(x, truth) for x in found],
            )
        values = reward(paths)
        errors = {
            "ArviZ mcse": (
                np.array([arviz.mcse(series[None]) for series in values]).ravel(),
                np.inf,
            )
        }
        for count in BATCHES:
            batches = values[:, : LENGTH // count * count].reshape(PATHS, count, -1).mean(axis=2)
            errors[f"{count} batch means"] = batches.std(axis=1, ddof=1) / count**0.5, count - 1
        for label, (stderr, freedom) in errors.items():
            results[label] = (
                stderr**2 * LENGTH,
                np.abs(values.mean(axis=1) - truth) <= stats.t.ppf(0.975, freedom) * stderr,
            )
        results["N-Skart"] = zip(*(n_skart(series, truth) for series in values), strict=True)
        for label, (constants, hits) in results.items():
            row(
                name, label, mean((np.array(constants) / constant - 1) ** 2), f"{np.mean(hits):.1%}"
            )


if __name__ == "__main__":
    main()
