"""Built-in models. They use only the public interface, so they are also examples to copy."""

from ._birth_death import birth_death, ehrenfest, erlang_loss
from ._queues import gg1, jackson, mg1, mm1_waiting, mmc
from ._reliability import failure_biasing, reliability
from ._restart import restart

__all__ = [
    "birth_death",
    "ehrenfest",
    "erlang_loss",
    "failure_biasing",
    "gg1",
    "jackson",
    "mg1",
    "mm1_waiting",
    "mmc",
    "reliability",
    "restart",
]
