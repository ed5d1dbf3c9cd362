"""How long a thread's calls last and how soon it refills its lanes, by the clock on the wall."""

import time

from .lanes import NARROW_STEPS
from .resources import REFILLS

_FIRST_CALL_STEPS = 2**19  # over all lanes; a short start, doubled while calls stay quick
_CALL_SECONDS = 0.05  # how long Ctrl-C may have to wait
_REFILL_SECONDS = 0.015  # a few times what one costs the host
_LONELY_SECONDS = 1.0  # after this, compiling for a few stragglers alone pays


class Pace:
    def __init__(self, width: int, block_steps: int, chunk: int | None) -> None:
        steps = min(chunk or _FIRST_CALL_STEPS // width, NARROW_STEPS)
        self.blocks = max(-(-steps // block_steps), 1)  # in a call
        self.refills = REFILLS  # in a turn of all lanes
        self._is_fixed = chunk is not None
        self._crowded_at = self._refilled_at = time.perf_counter()

    def after_whole_call(self, seconds: float) -> None:
        if not self._is_fixed and seconds < _CALL_SECONDS / 2:
            self.blocks *= 2

    def before_refill(self) -> None:
        """Where one refill follows another quickly, idle lanes cost less."""
        seconds = time.perf_counter() - self._refilled_at
        if seconds < _REFILL_SECONDS:
            self.refills = max(self.refills // 2, 1)
        elif seconds > 3 * _REFILL_SECONDS:
            self.refills = min(2 * self.refills, REFILLS)

    def after_refill(self) -> None:
        self._refilled_at = time.perf_counter()

    def has_long_been(self, lonely: bool) -> bool:
        if not lonely:
            self._crowded_at = time.perf_counter()
        return time.perf_counter() - self._crowded_at > _LONELY_SECONDS
