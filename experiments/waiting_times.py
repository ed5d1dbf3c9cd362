"""M/M/1 waiting times against closed forms: sequential stopping, quantiles and tails."""

import numpy as np
from reporting import coverage_over_keys, covered, heading, mean, row

import jregen as jg


def stopping():
    heading("load 0.9", "coverage over 1,000 keys", "mean steps")
    busy = jg.models.mm1_waiting(0.9)
    row(
        "Mean, rtol = 0.05",
        *coverage_over_keys(
            lambda key: jg.estimate(busy, jg.Mean("wait"), key=key, rtol=0.05), 9, 1000
        ),
    )


def quantiles():
    measures = {
        f"{p} quantile": (jg.Quantile("wait", p), np.log(0.8 / (1 - p)) / 0.2)
        for p in (0.5, 0.9, 0.99)
    }
    measures["P(wait > 10)"] = jg.TailProbability("wait", 10), 0.8 * np.exp(-2)
    queue, asked = (
        jg.models.mm1_waiting(0.8),
        {name: measure for name, (measure, _) in measures.items()},
    )
    heading("load 0.8", "cycles", "closed form", "mean of 1,000 replications", "coverage")
    for cycles, names in ((50_000, list(asked)), (200_000, ["0.99 quantile"])):
        wanted = {name: asked[name] for name in names}
        runs = jg.replicate(queue, wanted, key=0, cycles=cycles, replications=1000, stderr=True)
        for name, run in runs.items():
            truth = measures[name][1]
            row(
                name,
                f"{cycles:,}",
                f"{truth:.5g}",
                mean(run.value),
                f"{covered(run, truth).mean():.1%}",
            )


if __name__ == "__main__":
    stopping()
    quantiles()
