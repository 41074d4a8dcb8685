"""A unit's trip: it keeps its first cause, across restarts, until it is reset."""

from collections.abc import Mapping
from typing import Any

from control.cycle.interlocks import Breach
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.field import Field
from firmware_py.errors import Refused
from firmware_py.messages import Trip, timestamp


class Latch:
    def __init__(self, unit: str, say: Annunciator, memories: Mapping[str, Any]) -> None:
        self._unit = unit
        self._say = say
        self.trip: Trip | None = None
        self._signal: str | None = None
        match memories.get(f"trip.{unit}"):
            case None | {"version": 1, "cause": None}:
                pass
            case {"version": 1, "cause": str(cause), "time": str(time), "signal": signal}:
                self.trip, self._signal = Trip(cause=cause, time=time), signal
            case _:
                cause = "The stored trip cannot be read, so it counts as one. Inspect the plant."
                self.trip = Trip(cause=cause, time=timestamp(say.wall_s))
        if self.trip:
            say.event(
                "trip", f"Still tripped since {self.trip['time']}: {self.trip['cause']}", unit=unit
            )

    def set(self, breach: Breach) -> None:
        if self.trip is None:
            self.trip = Trip(cause=breach.message, time=timestamp(self._say.wall_s))
            self._signal = breach.signal
            self._store({**self.trip, "signal": breach.signal})
            self._say.event("trip", breach.message, unit=self._unit)

    def reset(self, field: Field, standing: Breach | None) -> None:
        """`standing` is what would trip the unit now."""
        if self.trip is None:
            return
        if breach := standing or field.bad_input([self._signal] if self._signal else []):
            raise Refused(f"The {self._unit} stays tripped. {breach.message}")
        self.trip = self._signal = None
        self._store({"cause": None})
        self._say.event("reset", f"The {self._unit}'s trip was reset.", unit=self._unit)

    def refuse_if_tripped(self) -> None:
        if self.trip:
            raise Refused(f"The {self._unit} is tripped and needs reset. {self.trip['cause']}")

    def _store(self, fields: Mapping[str, object]) -> None:
        self._say.remember(f"trip.{self._unit}", {"version": 1, **fields})
