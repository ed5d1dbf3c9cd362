"""Sweeps under stress: `python experiments/sweep_trials.py [kills] [rate]`."""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow.parquet as pq

import jregen as jg

CONFIG = """
model = "erlang_loss"
params = { s = 10 }
cycles = 100
replications = 4800
piece = 32
grid = { start = [4, 5, 6, 7] }
"""


def kills(folder, count=20):
    """SIGKILL at random moments: during start-up, or a random time after a piece appears."""
    (folder / "sweep.toml").write_text(CONFIG)
    command = [sys.executable, "-m", "jregen", "run", folder / "sweep.toml", "--out"]
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(folder / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    options = {"env": os.environ | cache, "stdout": subprocess.DEVNULL}
    subprocess.run([*command, folder / "calm"], check=True, **options)
    rng, saved = random.Random(0), lambda: len(list((folder / "killed").glob("results/*")))
    progress = []
    for attempt in range(count):
        before = saved()
        with subprocess.Popen([*command, folder / "killed"], **options) as process:
            while attempt % 4 and saved() == before and process.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0, 0.3 if attempt % 4 else 3))
            process.kill()
        assert process.returncode == -9, "the sweep ended before it could be killed"
        progress.append(saved())
    subprocess.run([*command, folder / "killed"], check=True, **options)
    calm, killed = (
        pq.read_table(folder / name / "results").to_pandas() for name in ("calm", "killed")
    )
    assert calm.equals(killed)
    print(f"{count} kills, at {progress} of {saved()} pieces: all {len(calm):,} rows are identical")


def rate(folder):
    """The whole command, start-up and compilation included, against one warm cell."""
    measures = {
        method: jg.VarianceConstant("load", method) for method in (jg.Standard(), jg.Permuted())
    }

    def single():
        began = time.perf_counter()
        runs = jg.replicate(
            jg.models.erlang_loss(50), measures, key=0, start=25, cycles=15_905, replications=2048
        )
        return next(iter(runs.values())).steps.sum() / (time.perf_counter() - began)

    rates = [single() for _ in range(6)][1:]
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "jregen", "run", "erlang_grid", "--out", folder],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    seconds, steps = (
        time.perf_counter() - began,
        pq.read_table(folder / "results")["steps_used"].to_numpy().sum() / 2,
    )
    typical = sorted(rates + [single() for _ in range(6)])[5]
    print(
        f"{steps:.2g} steps in {seconds:.0f} s: {steps / seconds / typical:.0%} of "
        f"one cell's median {typical / 1e6:.0f} million a second"
    )


if __name__ == "__main__":
    for trial in sys.argv[1:] or ["kills", "rate"]:
        with tempfile.TemporaryDirectory() as scratch:
            globals()[trial](Path(scratch))
