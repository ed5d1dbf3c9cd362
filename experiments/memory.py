"""Peak memory of whole processes, and how loading scales. Needs a Unix."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from reporting import heading, row

import jregen as jg


def replications(count, cycles):
    measures = {
        method: jg.VarianceConstant("load", method) for method in (jg.Standard(), jg.Permuted())
    }
    jg.replicate(
        jg.models.erlang_loss(50),
        measures,
        key=0,
        start=25,
        cycles=int(cycles),
        replications=int(count),
    )


def from_file(path):
    began = time.perf_counter()
    chain = jg.load(path)
    print(f"loaded in {time.perf_counter() - began:.2f} s;", end=" ")
    print(jg.estimate(chain, jg.Mean(lambda state: state % 2), key=0), end="; ")


def write_chain(path, states):
    """Five moves a row on average, a tenth of the chance back to state 0, and one very long row."""
    rng = np.random.default_rng(0)
    source = np.concatenate([np.zeros(states, int), np.repeat(np.arange(1, states), 4)])
    target = np.concatenate(
        [np.arange(states), (rng.integers(states, size=(states - 1, 4)) * [0, 1, 1, 1]).ravel()]
    )
    chance = np.concatenate(
        [np.full(states, 1 / states), np.tile([0.1, 0.3, 0.3, 0.3], states - 1)]
    )
    np.savetxt(
        path,
        np.column_stack([source, target, chance]),
        "%d %d %g",
        header=f"{states} {source.size}",
        comments="",
    )


def peak(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def main():
    heading("run", "peak memory")
    for count, cycles in ((2048, 15_905), (2048, 159_050), (10**6, 10)):
        row(f"{count:,} replications of {cycles:,} cycles", peak("replications", count, cycles))
    with tempfile.TemporaryDirectory() as folder:
        for states in (10**5, 10**6):
            write_chain(path := Path(folder, "chain.tra"), states)
            row(f"a file of {states:,} states", peak("from_file", path))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        globals()[sys.argv[1]](*sys.argv[2:])
        print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")
    else:
        main()
