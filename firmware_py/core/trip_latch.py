"""A unit's trip: it keeps its first cause, across restarts, until it is reset."""

from msgspec import UNSET, Struct, UnsetType

from control.cycle.interlocks import TripCause
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.inputs import Inputs
from firmware_py.core.memory import Format, Memory, Unreadable
from firmware_py.errors import Refused
from firmware_py.protocol.messages import Trip, timestamp


class _Stored(Struct, omit_defaults=True):
    cause: str | None
    time: str | None = None
    signal: str | UnsetType | None = UNSET
    kind: str = ""


_FORMAT = Format(_Stored)


class TripLatch:
    def __init__(self, unit: str, events: Annunciator, memory: Memory) -> None:
        self._unit = unit
        self._events = events
        self.trip: Trip | None = None
        self.signal: str | None = None
        self.kind = ""
        self._memory = memory
        try:
            stored = memory.load(f"trip.{unit}", _FORMAT)
        except Unreadable:
            stored = _Stored(
                "The stored trip cannot be read, so it counts as one. Inspect the plant."
            )
        if stored and stored.cause is not None:
            self.trip = Trip(cause=stored.cause, time=stored.time or timestamp(events.wall_s))
            self.signal, self.kind = stored.signal or None, stored.kind
        if self.trip:
            events.event(
                "trip", f"Still tripped since {self.trip['time']}: {self.trip['cause']}", unit=unit
            )

    def set(self, cause: TripCause) -> None:
        if self.trip is None:
            self.trip = Trip(cause=cause.message, time=timestamp(self._events.wall_s))
            self.signal, self.kind = cause.signal, cause.kind
            self._store(_Stored(cause.message, self.trip["time"], cause.signal, cause.kind))
            self._events.event("trip", cause.message, unit=self._unit)

    def reset_refusal(
        self, inputs: Inputs, standing: TripCause | None, holds_cake: bool = False
    ) -> str | None:
        """`standing` is what would trip the unit now. A reading that is merely still bad does not
        keep a cake locked in: each command goes on to check the readings that it needs."""
        excused = holds_cake and self.kind == "no_reading"
        cause = standing or inputs.bad_input([self.signal] if self.signal and not excused else [])
        return f"The {self._unit} stays tripped. {cause.message}" if self.trip and cause else None

    def reset(self, inputs: Inputs, standing: TripCause | None, holds_cake: bool = False) -> None:
        if self.trip is None:
            return
        if why := self.reset_refusal(inputs, standing, holds_cake):
            raise Refused(why)
        self.clear("was reset")

    def clear(self, how: str) -> None:
        self.trip = self.signal = None
        self._store(_Stored(None))
        self._events.event("reset", f"The {self._unit}'s trip {how}.", unit=self._unit)

    def refuse_if_tripped(self) -> None:
        if self.trip:
            raise Refused(f"The {self._unit} is tripped and needs reset. {self.trip['cause']}")

    def _store(self, stored: _Stored) -> None:
        self._memory.save(f"trip.{self._unit}", _FORMAT, stored)
