"""How often each 95% interval holds the true value, and how many cycles that takes."""

import jax
import numpy as np
from cyclic_phases import THREE_PHASES, three_phase_cycle
from reporting import covered, heading, row

import jregen as jg

REPLICATIONS = 4000
CYCLES = (30, 100, 300, 1000, 3000, 10_000)
V, HIT = jg.VarianceConstant, [7, 8]
QUEUE_CONSTANT = 2 * 0.2 * 1.2 / 0.8**4  # of the number in an M/M/1 queue at load 0.2
is_met = lambda share: 0.935 <= share <= 0.965


def study(chain, start, measures, truths=None):
    truths = truths or jg.exact(chain, measures, start=start)
    shares = {name: [] for name in measures}
    for cycles in CYCLES:
        if cycles > 1000 and all(is_met(values[-1]) for values in shares.values()):
            break
        runs = jg.replicate(
            chain,
            measures,
            key=0,
            start=start,
            cycles=cycles,
            replications=REPLICATIONS,
            stderr=True,
        )
        for name, run in runs.items():
            shares[name].append(covered(run, truths[name]).mean(axis=0).min())
    for name, values in shares.items():
        cells = [f"**{x:.1%}**" if is_met(x) else f"{x:.1%}" for x in values]
        row(name, *cells, *[""] * (len(CYCLES) - len(cells)))


def heavy_tailed():
    """These need far more cycles. For a matrix, the figure is that of the worst entry."""
    chain = jg.dtmc([[0.2, 0.3, 0.5], [0.4, 0.3, 0.3], [0.3, 0.4, 0.3]])
    heading("measure and method", "cycles", "coverage over 2,000 replications")
    options = {"key": 0, "replications": 2000, "stderr": True}
    bounded = jg.dtmc([[0, 0.5, 0.5], [0, 0, 1], [0.4, 0.3, 0.3]])
    cases = {
        "Standard()": (chain, jg.Standard(), 50_000),
        "Splitting(0)": (chain, jg.Splitting(0), 50_000),
        "Standard(), cycles of at most 3 steps": (bounded, jg.Standard(), 3000),
    }
    for name, (model, method, cycles) in cases.items():
        measure = jg.JointCovariance([0, 1, 3], method)
        runs = jg.replicate(model, measure, start=2, cycles=cycles, **options)
        share = covered(runs, jg.exact(model, measure, start=2)).mean(axis=0).min()
        row(f"JointCovariance, {name}", f"{cycles:,}", f"{share:.1%}")
    for cycles in (60_000, 250_000):
        runs = jg.replicate(jg.models.mg1(0.2, levels=16), V("customers"), cycles=cycles, **options)
        share = covered(runs, QUEUE_CONSTANT).mean()
        row("M/G/1 VarianceConstant, Permuted()", f"{cycles:,}", f"{share:.1%}")


def main():
    heading("measure and method", *(f"{cycles:,}" for cycles in CYCLES))
    urn, products = (
        jg.models.ehrenfest(8),
        [jg.Standard(), jg.Paired(5), jg.Permuted(), jg.SemiRegenerative()],
    )
    corrections = [jg.Tin(), jg.Tin(jg.Permuted()), jg.Jackknife()]
    study(urn, 3, {f"Mean, {m}": jg.Mean("state", m) for m in products + corrections})
    study(urn, 3, {f"VarianceConstant, {m}": V("state", m) for m in products})
    study(
        urn,
        3,
        {f"CycleProduct, {m}": jg.CycleProduct("state", 1, m) for m in products}
        | {"CycleMean": jg.CycleMean()},
    )
    hitting = [jg.Standard(), jg.Paired(6), jg.Permuted([3, 6])]
    study(
        urn,
        3,
        {
            f"HittingReward, {m}": jg.HittingReward(HIT, method=m)
            for m in [*hitting, jg.Tin(), jg.Jackknife()]
        },
    )
    study(
        urn,
        3,
        {f"HittingReward, {m}, independent": jg.HittingReward(HIT, 1, m, True) for m in hitting},
    )
    split = jg.Splitting(np.full(20, 1 / 20))
    kinds = {"Mean": jg.Mean, "VarianceConstant": V}
    study(
        jg.models.restart(20, 0.5),
        None,
        {f"{name}, Splitting": kind("position", split) for name, kind in kinds.items()},
    )
    for holding in ("expected", "sampled"):
        measures = {f"Mean, {holding} holding": jg.Mean("load")}
        measures |= {
            f"VarianceConstant, {m}, {holding} holding": V("load", m) for m in products[::2]
        }
        study(jg.models.erlang_loss(8, True, holding=holding), 4, measures)
    queue = {
        "M/G/1 Mean": jg.Mean("customers"),
        "M/G/1 VarianceConstant, Permuted()": V("customers"),
    }
    study(
        jg.models.mg1(0.2, levels=16),
        None,
        queue,
        dict(zip(queue, [0.25, QUEUE_CONSTANT], strict=True)),
    )
    heavy_tailed()
    heading("cyclic design", "time 20,000")
    phases = [jax.jit(phase) if callable(phase) else phase for phase in THREE_PHASES]
    cycle = jax.jit(three_phase_cycle)
    for design in ("phases", "both"):
        runs = [
            jg.cyclic(phases, cycle=cycle, key=key, time=2e4, design=design) for key in range(2000)
        ]
        row(design, f"{np.mean([covered(run, 11 / 13) for run in runs]):.1%}")


if __name__ == "__main__":
    main()
