"""How much of the machine a run uses."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from .._errors import whole_number

_HOST_BYTES = 2**28  # for the lanes of one thread


@dataclass(frozen=True, kw_only=True)
class Engine:
    """Limits on a run's resources. None of them changes the result of `replicate`.

    `lanes` is the number of replications that one thread advances together, `threads` the number
    of host threads, and `chunk` the steps that a lane takes between two returns to Python.
    `devices` defaults to all local devices. `progress=None` shows a bar on a terminal only.
    """

    lanes: int | None = None
    threads: int | None = None
    chunk: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name in ("lanes", "threads", "chunk"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if self.devices is not None and not len(self.devices):
            raise ValueError("devices is empty; leave it out to use all local devices.")


def worker_devices(engine: Engine) -> list[Any]:
    """The device of each host thread. A call to a CPU uses one core, so each core gets a thread."""
    devices = list(jax.local_devices() if engine.devices is None else engine.devices)
    threads = len(devices)
    if devices[0].platform == "cpu":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        threads = max(threads, cores or 1)
    return [devices[thread % len(devices)] for thread in range(engine.threads or threads)]


def batch_size(device: Any) -> int:
    """Lanes collected together. Lane counts are multiples of it."""
    return 16 if device.platform == "cpu" else 256


def lane_count(device: Any, jobs: int, lane_bytes: int, one_kernel: bool) -> int:
    """Few lanes keep a CPU's tables in cache. Many pay for launching several kernels a step."""
    if device.platform == "cpu":
        most, memory = (128 if one_kernel else 512), _HOST_BYTES
    else:
        most, memory = 2**17, (device.memory_stats() or {}).get("bytes_limit", 2**32) // 4
    lanes = batch_size(device)
    while lanes < min(most, jobs) and 2 * lanes * lane_bytes <= memory:
        lanes *= 2
    return lanes
