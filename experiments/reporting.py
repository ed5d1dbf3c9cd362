"""What the experiments share."""

import warnings

import numpy as np

import jregen as jg
from jregen._results.display import plus_minus


def heading(*columns):
    """Start a Markdown table. The experiments count doubtful runs, and do not print each."""
    warnings.simplefilter("ignore", jg.ReliabilityWarning)
    print()
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mean(values):
    """With one standard error."""
    return plus_minus(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))


def variance(values):
    return mean((values - values.mean()) ** 2)


def variance_ratio(first, second):
    """Of two estimators on common paths, by the delta method."""
    a, b = (first - first.mean()) ** 2, (second - second.mean()) ** 2
    ratio = a.mean() / b.mean()
    return mean(ratio + (a - ratio * b) / b.mean())


def covered(estimate, truth):
    low, high = estimate.interval()
    return (low <= truth) & (truth <= high)


def coverage_over_keys(run, truth, keys):
    estimates = [run(key) for key in range(keys)]
    share = np.mean([covered(estimate, truth) for estimate in estimates])
    return f"{share:.1%}", f"{np.mean([estimate.steps for estimate in estimates]):,.0f}"
