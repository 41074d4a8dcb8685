"""What each output should be and what it is, shared between the tick and the drivers' threads.

A driver takes what is `pending`, calls `begin`, and writes. Then it calls `acknowledge`, reads the
output back by its `read_back_s` and now and then, and hands each result to `read_back`. For an
output that cannot be read it calls `confirm` instead.

An output at fault ignores the tick and is driven to its safe value. It obeys again only once
that value is confirmed and the tick has written after being told of the fault.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from control.cycle.signals import DISCHARGE, REGULATOR
from hal.interface import Confirmed, Outputs
from hal.settings.base import Output
from hal.signals import HEARTBEAT

READ_BACK_S = 0.5
LAG_S = 1.0
"""How long a device may take to show what it was written, as through a gateway's cache."""
KEPT_S = 0.25
"""A value read back this long after its write has outlived a PLC's scan."""
MISMATCHES = 3
REWRITE_S = 0.1
SOURCE_S = 1.0
"""The least time between two writes of a `source` that drifts."""
UNCONFIRMED = "Its device has not yet confirmed the safe value."
HUNG = "The control loop stalled, so the outputs were made safe. Check the gateway's load."
NOT_KEPT = "It does not keep what is written. Check what else drives it, or set read_back = false."

Band = tuple[float, float]
"""The values between a lowest and a highest."""
NO_BAND = (math.inf, -math.inf)


class Rank(IntEnum):
    """Lower ranks are written first."""

    SHUTTING_SUPPLY = 0
    CLOSING = 1
    TO_SAFE = 2
    ADJUSTING = 3
    OPENING = 4
    REPORTING = 5


@dataclass(slots=True, eq=False)
class TrackedOutput:
    name: str
    is_switch: bool
    is_supply: bool
    is_source: bool
    safe: float | None
    wanted: float | None
    wake: Callable[[], None] = lambda: None
    written: float | None = None
    """The value that its device last acknowledged."""
    written_s: float = -math.inf
    alike: Band = NO_BAND
    """The values that its device could not tell from `written`."""
    put_right_s: float = math.inf
    """When it was first written after a mismatch, or after `shut`."""
    unknown: bool = True
    """The device may not hold `written`, so it is to be written again."""
    write_s: float = -math.inf
    """It is not written before this, unless what is wanted changes."""
    read_back_s: float = math.inf
    """When it must be read back, ahead of its turn."""
    is_adjustment: bool = False
    """Of the write that was last begun."""
    unverified: bool = False
    """`written` counts only once it has been read back."""
    shown: Confirmed | None = None
    disturbed: bool = False
    """Another value has been sent since it was `shown`."""
    earlier: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=64))
    """Values written before, each with when it was replaced."""
    mismatches: int = 0
    mismatched_s: float = 0.0
    not_kept: str = ""
    forced_fault: str = ""
    """Why it is at fault although its device accepts writes."""
    fault: str = UNCONFIRMED
    fault_reported: bool = True
    fault_acknowledged: bool = True

    @property
    def is_written(self) -> bool:
        return not self.unknown and self.wanted in (None, self.written)

    @property
    def settled(self) -> bool:
        return self.is_written and not self.unverified

    @property
    def is_slight_adjustment(self) -> bool:
        """Whether the device holds what is wanted already, so that its driver need not wake."""
        low, high = self.alike
        return (
            self.wanted is not None
            and low < self.wanted < high
            and self.safe not in (self.wanted, self.written)
            and not (self.unknown or self.unverified or self.mismatches)
        )

    def recent_values(self, now_s: float) -> Iterator[float]:
        """What it may rightly show. One that is being adjusted may be a little behind."""
        if self.written is not None:
            yield self.written
        adjusted = not self.is_switch and self.written != self.safe
        if adjusted or (self.name == HEARTBEAT and not self.unverified):
            yield from (value for value, replaced_s in self.earlier if now_s - replaced_s < LAG_S)

    @property
    def rank(self) -> Rank:
        if self.is_source:
            return Rank.REPORTING
        if self.name == HEARTBEAT:
            return Rank.ADJUSTING
        if self.is_switch and not self.wanted:
            return Rank.SHUTTING_SUPPLY if self.is_supply else Rank.CLOSING
        if self.wanted == self.safe:
            return Rank.TO_SAFE
        rising = self.is_supply and self.written == self.safe
        return Rank.OPENING if self.is_switch or rising else Rank.ADJUSTING


class OutputTable:
    """The lock is never held across an exchange with a device."""

    def __init__(self, outputs: Mapping[str, Output], period_s: float) -> None:
        self._all = {
            name: TrackedOutput(
                name,
                output.is_switch(name),
                output.is_supply(name) or name == REGULATOR,
                output.source is not None,
                output.safe_value,
                output.safe_value,
            )
            for name, output in outputs.items()
        }
        self._patience_s = max(1.0, 5 * period_s)
        self._lock = threading.Lock()
        self._shut = False
        self.hangs_at_s = math.inf
        """When the tick will count as stalled, unless it writes first."""

    def get(self, name: str) -> TrackedOutput:
        return self._all[name]

    def write(self, outputs: Outputs) -> None:
        with self._lock:
            if self._shut:
                return
            self._notice_hang()
            now_s = time.monotonic()
            self.hangs_at_s = now_s + self._patience_s
            for state in self._all.values():
                if state.fault:
                    state.fault_acknowledged = state.fault_reported
                    self._restore(state)
                value = outputs.get(state.name)
                if value is not None and value != state.wanted and not state.fault:
                    state.wanted = value if math.isfinite(value) else state.safe
                    drifts = state.is_source and not state.is_switch
                    state.write_s = state.written_s + SOURCE_S if drifts else -math.inf
                    if state.is_slight_adjustment:
                        state.written = value
                        self._show(state, value, now_s)
            self._wake_writers(now_s)

    def faults(self) -> dict[str, str]:
        with self._lock:
            self._notice_hang()
            faults = {}
            for state in self._all.values():
                if state.fault:
                    state.fault_reported = True
                    faults[state.name] = state.fault
            return faults

    def confirmed(self) -> dict[str, Confirmed]:
        """One that may be moving has been as it was shown for no time at all."""
        with self._lock:
            return {
                name: state.shown._replace(time_s=time.monotonic())
                if state.disturbed
                else state.shown
                for name, state in self._all.items()
                if state.shown
            }

    def shut(self) -> None:
        """From now on only the safe values are wanted, each written afresh."""
        with self._lock:
            if self._shut:
                return
            self._shut, self.hangs_at_s = True, math.inf
            for state in self._all.values():
                state.wanted, state.unknown = state.safe, state.safe is not None
                state.write_s, state.read_back_s, state.put_right_s = -math.inf, math.inf, math.inf

    def at_rest(self, states: Iterable[TrackedOutput]) -> bool:
        """After `shut`: whether nothing is left to write or to read back."""
        with self._lock:
            return all(s.safe is None or (s.settled and s.read_back_s == math.inf) for s in states)

    def unsafe(self) -> dict[str, str]:
        """After `shut`, the outputs that have not confirmed their safe value."""
        with self._lock:
            return {
                state.name: state.forced_fault or state.not_kept or state.fault or UNCONFIRMED
                for state in self._all.values()
                if state.safe is not None
                and (state.forced_fault or state.mismatches or not state.settled)
            }

    def pending(self, states: Iterable[TrackedOutput]) -> list[TrackedOutput]:
        """Those to write now, in order. An opening waits for every closing, on any port."""
        with self._lock:
            due = self._due(states, time.monotonic())
            return sorted(due, key=lambda state: state.rank) if len(due) > 1 else due

    def next_s(self, states: Iterable[TrackedOutput]) -> float:
        """When one of them must next be read back, or written after a pause."""
        now_s = time.monotonic()
        return min(
            (min(s.read_back_s, s.write_s if s.write_s > now_s else math.inf) for s in states),
            default=math.inf,
        )

    def begin(self, state: TrackedOutput) -> float | None:
        """The value to write, or None if it is no longer to be written."""
        with self._lock:
            if state.wanted is None or self._must_wait(state):
                return None
            state.unknown, state.read_back_s = True, math.inf
            state.disturbed |= state.shown is not None and state.shown.value != state.wanted
            state.is_adjustment = state.rank in (Rank.ADJUSTING, Rank.REPORTING)
            return state.wanted

    def acknowledge(self, state: TrackedOutput, value: float, alike: Band = NO_BAND) -> None:
        """The device took the write. A mere adjustment is read back only in its turn."""
        with self._lock:
            now_s = self._note_written(state, value, alike)
            if state.is_adjustment and not (state.fault or state.mismatches or self._shut):
                self._settle(state, now_s)
            else:
                state.unverified, state.read_back_s = True, now_s

    def confirm(self, state: TrackedOutput, value: float | None, alike: Band = NO_BAND) -> None:
        """For one that cannot be read back. None says only that a held output can be reached."""
        with self._lock:
            now_s = self._note_written(state, value, alike)
            state.read_back_s, state.mismatches, state.not_kept = math.inf, 0, ""
            self._settle(state, now_s)

    def read_back(
        self,
        state: TrackedOutput,
        shown: float | None,
        where: str,
        stands_for: Callable[[float], bool] | None = None,
    ) -> None:
        """The wire shows `shown`; None is a value with no meaning. Where a device rounds,
        `stands_for(value)` says whether what it shows is what writing `value` would leave."""
        matches = stands_for or (lambda value: value == shown)
        with self._lock:
            now_s, state.read_back_s = time.monotonic(), math.inf
            if state.wanted is None or state.written is None:
                state.unknown &= state.wanted is not None
                self._show(state, shown, now_s)
                self._restore(state)
            elif state.unknown:
                return
            elif any(map(matches, state.recent_values(now_s))):
                self._matched(state, now_s)
            else:
                self._mismatched(state, shown, where, now_s)

    def mark_unknown(self, state: TrackedOutput) -> None:
        with self._lock:
            state.unknown, state.read_back_s = True, math.inf

    def lose(self, states: Iterable[TrackedOutput], why: str) -> None:
        with self._lock:
            for state in states:
                self._lose(state, why)

    def force_fault(self, state: TrackedOutput, why: str) -> None:
        """Keep it at fault, whatever its device confirms, until called with no reason."""
        with self._lock:
            if why != state.forced_fault:
                self._lose(state, why or state.fault)
            state.forced_fault = why

    def notice_hang(self) -> None:
        if time.monotonic() > self.hangs_at_s:
            with self._lock:
                self._notice_hang()

    def _note_written(self, state: TrackedOutput, value: float | None, alike: Band) -> float:
        now_s = time.monotonic()
        if state.written is not None and state.written != value:
            state.earlier.append((state.written, now_s))
        state.written, state.alike, state.written_s, state.unknown = value, alike, now_s, False
        state.put_right_s = min(state.put_right_s, now_s)
        return now_s

    def _matched(self, state: TrackedOutput, now_s: float) -> None:
        first_at_exit = self._shut and state.unverified  # no later read would correct that one
        if now_s >= state.put_right_s + KEPT_S and not first_at_exit:
            state.mismatches, state.not_kept = 0, ""
        elif state.mismatches or self._shut:
            state.read_back_s = state.put_right_s + KEPT_S
        self._settle(state, now_s)

    def _mismatched(
        self, state: TrackedOutput, shown: float | None, where: str, now_s: float
    ) -> None:
        if not state.mismatches:
            state.mismatched_s = now_s
        state.mismatches += 1
        if state.mismatches >= MISMATCHES and now_s - state.mismatched_s >= LAG_S:
            state.not_kept = f"{where}: {NOT_KEPT}"
            self._lose(state, state.not_kept)
        if shown is not None:
            self._show(state, shown, now_s)
        state.unknown, state.put_right_s = True, math.inf
        if state.wanted == state.written:
            state.write_s = now_s + (READ_BACK_S if state.not_kept else REWRITE_S)

    def _settle(self, state: TrackedOutput, now_s: float) -> None:
        state.unverified = False
        self._show(state, None if state.forced_fault else state.written, now_s)
        self._restore(state)
        self._wake_writers(now_s)

    def _show(self, state: TrackedOutput, value: float | None, now_s: float) -> None:
        if value is None:
            state.shown = None
        elif state.disturbed or state.shown is None or state.shown.value != value:
            state.shown = Confirmed(value, now_s)
        state.disturbed = False

    def _lose(self, state: TrackedOutput, why: str) -> None:
        if not state.fault or state.fault == UNCONFIRMED:
            state.fault_reported = state.fault_acknowledged = bool(state.fault)
        state.fault, state.unknown, state.shown = why, True, None
        state.write_s, state.read_back_s = -math.inf, math.inf
        state.wanted = state.written if state.safe is None and not self._shut else state.safe

    def _restore(self, state: TrackedOutput) -> None:
        if (
            state.fault_acknowledged
            and state.settled
            and not (state.forced_fault or state.not_kept)
        ):
            state.fault = ""

    def _due(self, states: Iterable[TrackedOutput], now_s: float) -> list[TrackedOutput]:
        return [
            state
            for state in states
            if (state.unknown or state.wanted != state.written)
            and state.wanted is not None
            and now_s >= state.write_s
            and not self._must_wait(state)
        ]

    def _must_wait(self, state: TrackedOutput) -> bool:
        """Once the tick has acted on a closing that failed, only a supply's still holds anything
        up: another supply, and the discharge. So the filter can yet be vented."""
        if state.rank != Rank.OPENING:
            return False
        dangerous = state.is_supply or state.name == DISCHARGE
        for other in self._all.values():
            closing = other.rank <= (Rank.TO_SAFE if other.is_supply else Rank.CLOSING)
            if closing and (other.not_kept or not other.settled):
                given_up = other.fault and other.fault_acknowledged
                if not given_up or (dangerous and other.is_supply):
                    return True
        return False

    def _notice_hang(self) -> None:
        if (now_s := time.monotonic()) > self.hangs_at_s:
            self.hangs_at_s = math.inf
            for state in self._all.values():
                self._lose(state, state.fault or HUNG)
            self._wake_writers(now_s)

    def _wake_writers(self, now_s: float) -> None:
        for state in self._due(self._all.values(), now_s):
            state.wake()
