"""What every driver shares: its thread, reopening its port, and leaving its outputs safe."""

import contextlib
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

from hal.drivers.faults import DeviceFault, PortFault
from hal.drivers.pace import Pace
from hal.interface import Reading
from hal.outputs import OutputTable

ATTEMPTS = 3
"""Failures in a row before a device counts as lost."""
LONGEST_WAIT_S = 1.0
REOPEN_S = 0.25
STUCK_S = 3.0
"""Longer than any one step with a device that is merely silent."""
CLOSE_S = 2.0
"""How long a device that fails is given to take its safe values."""
LONGEST_CLOSE_S = 7.0
"""The same for a whole port, however many of its devices fail."""


class Shared(NamedTuple):
    readings: dict[str, Reading]
    """Each entry is replaced whole, by one driver."""
    table: OutputTable
    pace: Pace


class Driver(ABC):
    _stuck_s = STUCK_S
    _longest_close_s = LONGEST_CLOSE_S

    def __init__(
        self, shared: Shared, place: str, inputs: Iterable[str], outputs: Iterable[str] = ()
    ) -> None:
        self.errors = 0
        self._readings, self._table, self._pace = shared
        self._place = place
        self._input_names = list(inputs)
        self._mine = [self._table.get(name) for name in outputs]
        self._bell = threading.Lock()
        """Released to wake the thread. An Event would cost more than the rest of a wait."""
        for state in self._mine:
            state.wake = self._wake
        self._is_open = False
        self._failures = 0
        self._reopen_s = 0.0
        self._stepped_s = time.monotonic()
        self._stopping = False
        self._stopped_s = math.inf
        self._thread = threading.Thread(target=self._run, name=place, daemon=True)

    @abstractmethod
    def _open(self) -> None:
        """Raise a Fault if the port cannot be used yet."""

    @abstractmethod
    def _step(self) -> float:
        """Do one bounded piece of work, and return when the next is due."""

    @abstractmethod
    def _close(self) -> None: ...

    def start(self) -> None:
        self._thread.start()

    def supervise(self, now_s: float) -> None:
        """Called by the tick, because a thread that is stuck cannot report itself."""
        if self._mine and now_s - self._stepped_s > self._stuck_s:
            why = f"The driver of {self._place} is stuck. Check the adapter, or restart filterctl."
            self._table.lose(self._mine, why)

    def stop(self) -> None:
        self._stopped_s = min(self._stopped_s, time.monotonic())
        self._stopping = True
        self._wake()

    def join(self) -> None:
        self._thread.join(max(0.0, self._stopped_s + self._longest_close_s - time.monotonic()))

    def _has_untried_outputs(self) -> bool:
        """Whether one has yet to have its turn, because others' failures used up the time."""
        return False

    def _is_finished(self, now_s: float) -> bool:
        stopping_s = now_s - self._stopped_s
        if stopping_s > self._longest_close_s or self._table.at_rest(self._mine):
            return True
        return stopping_s > CLOSE_S and not (self._is_open and self._has_untried_outputs())

    def _wake(self) -> None:
        if self._bell.locked():
            with contextlib.suppress(RuntimeError):  # another thread rang first
                self._bell.release()

    def _publish(self, name: str, reading: Reading) -> None:
        """A fault keeps its first wording, so that noise in its figure makes no new alarm."""
        last = self._readings[name]
        if reading.detail and reading.quality == last.quality:
            reading = reading.replace(detail=last.detail)
        self._readings[name] = reading

    def _fail_inputs(self, names: Iterable[str], quality: str, detail: str) -> None:
        for name in names:
            self._readings[name] = Reading(None, quality, time.monotonic(), detail=detail)

    def _run(self) -> None:
        while True:
            self._bell.acquire(blocking=False)
            self._stepped_s = now_s = time.monotonic()
            if self._stopping and self._is_finished(now_s):
                break
            due_s = self._guarded_step(now_s)
            if self._mine:
                due_s = min(due_s, self._table.hangs_at_s)
            if (wait_s := due_s - time.monotonic()) > 0:
                longest_s = REOPEN_S / 5 if self._stopping else LONGEST_WAIT_S
                self._bell.acquire(timeout=min(wait_s, longest_s))
        self._release()

    def _guarded_step(self, now_s: float) -> float:
        try:
            self._table.notice_hang()
            if not self._is_open:
                if now_s < self._reopen_s:
                    return self._reopen_s
                self._open()
                self._is_open = True
            return self._step()
        except PortFault as fault:
            # A port that opens again at once has cost no more than a lost frame.
            passing = self._is_open and not fault.lasting
            self._failures = self._failures + 1 if passing else ATTEMPTS
            self._give_up_port(fault)
        except Exception as error:
            self._failures = ATTEMPTS
            self._give_up_port(
                DeviceFault(f"The driver of {self._place} failed: {error!r}. Report it.")
            )
        return self._reopen_s

    def _give_up_port(self, fault: DeviceFault) -> None:
        self.errors += 1
        self._release()
        for state in self._mine:
            self._table.mark_unknown(state)
        if self._failures >= ATTEMPTS:
            self._fail_inputs(self._input_names, fault.quality, str(fault))
            self._table.lose(self._mine, str(fault))
            self._reopen_s = time.monotonic() + (REOPEN_S / 5 if self._stopping else REOPEN_S)

    def _release(self) -> None:
        self._is_open = False
        with contextlib.suppress(Exception):  # a device that has gone may fail in any way
            self._close()
