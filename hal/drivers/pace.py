"""When to poll: once a tick, timed to end just before it, so that the tick gets new samples."""

import math
import time
from collections.abc import Iterable

from hal.settings import Input

FASTEST_S = 0.02
MARGIN_S = 0.01


class Pace:
    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self.tick_s = time.monotonic()
        """When the tick last took the readings."""

    def interval_s(self, inputs: Iterable[Input], fastest_s: float = FASTEST_S) -> float:
        """A multiple of the period, or a part of it if a slow loop would let samples go stale."""
        slowest_s = max(fastest_s, min((one.stale_after_s for one in inputs), default=2.0) / 4)
        if self._period_s > slowest_s:
            return max(fastest_s, self._period_s / math.ceil(self._period_s / slowest_s))
        return self._period_s * math.ceil(fastest_s / self._period_s - 1e-9)

    def next_s(self, polled_s: float, interval_s: float, takes_s: float = 0.0) -> float:
        """The time for the poll after one at `polled_s`, if polling takes `takes_s`."""
        step_s = min(interval_s, self._period_s)
        phase_s = self.tick_s - takes_s - MARGIN_S
        earliest_s = polled_s + interval_s - step_s / 2
        return phase_s + step_s * math.ceil((earliest_s - phase_s) / step_s)
