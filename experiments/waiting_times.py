"""M/M/1 waiting times against closed forms: sequential stopping, quantiles and tails."""

import numpy as np
from reporting import coverage_over_keys, covered, heading, mean, row

import jregen as jg


def main():
    heading("load 0.9", "coverage over 1,000 keys", "mean steps")
    busy = jg.models.mm1_waiting(0.9)
    row(
        "Mean, rtol = 0.05",
        *coverage_over_keys(
            lambda key: jg.estimate(busy, jg.Mean("wait"), key=key, rtol=0.05), 9, 1000
        ),
    )
    measures = {
        f"{p} quantile": (jg.Quantile("wait", p), np.log(0.8 / (1 - p)) / 0.2)
        for p in (0.5, 0.9, 0.99)
    }
    measures["P(wait > 10)"] = jg.TailProbability("wait", 10), 0.8 * np.exp(-2)
    queue, asked = (
        jg.models.mm1_waiting(0.8),
        {name: measure for name, (measure, _) in measures.items()},
    )
    runs = [jg.estimate(queue, asked, key=key, cycles=100_000) for key in range(1000)]
    heading("load 0.8, 100,000 cycles", "closed form", "mean over 1,000 keys", "coverage")
    for name, (_, truth) in measures.items():
        share = np.mean([covered(run[name], truth) for run in runs])
        row(name, f"{truth:.5g}", mean([run[name].value for run in runs]), f"{share:.1%}")


if __name__ == "__main__":
    main()
