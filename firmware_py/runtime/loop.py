"""Fixed-rate pacing on the monotonic clock."""

import contextlib
import os
import threading
import time
from collections.abc import Callable


class Pacer:
    """Keeps absolute deadlines. A tick that is missed is counted and skipped, never made up."""

    def __init__(
        self,
        rate_hz: float,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._period_s = 1 / rate_hz
        self._clock = clock
        self._sleep = sleep
        self._first_s = clock()
        self._count = 0
        self.overruns = 0

    def wait(self) -> tuple[float, float]:
        """Sleep until the next tick. Returns the time, and how late that is."""
        deadline_s = self._first_s + self._count * self._period_s
        if (ahead_s := deadline_s - self._clock()) > 0:
            self._sleep(ahead_s)
        now_s = self._clock()
        late_s = max(0.0, now_s - deadline_s)
        missed = int(late_s / self._period_s)
        self.overruns += missed
        self._count += 1 + missed
        return now_s, late_s


def claim_priority(priority: int) -> None:
    """Real-time scheduling, where allowed, for this thread and those already running.

    The drivers' threads need it too: one that is pre-empted holding the GIL would hold up the tick.
    """
    if priority == 0 or not hasattr(os, "sched_setscheduler"):
        return
    policy = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
    for thread in threading.enumerate():
        level = priority if thread is threading.current_thread() else max(1, priority - 1)
        with contextlib.suppress(OSError):
            os.sched_setscheduler(thread.native_id or 0, policy, os.sched_param(level))
