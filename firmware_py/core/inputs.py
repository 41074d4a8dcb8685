"""One tick's view of the plant: readings screened for the impossible, and lost outputs."""

import math
from collections.abc import Iterable, Mapping

from control.cycle.interlocks import TripCause
from control.cycle.signals import PRESSURES
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.signals import BINARY, ESTOP, HEARTBEAT
from hal.interface import GOOD, NO_DATA, Confirmed, Hal, Reading

START_UP_S = 5.0
"""A device not yet heard from blocks a start at once, but trips or alarms only after this."""
_VACUUM_KPA = -102.0
_ABSURD_KPA = 1e5
_IMPOSSIBLE = "The reading is impossible. Check the sensor, and its scaling in the config."


class Inputs:
    def __init__(self, config: Config, events: Annunciator) -> None:
        self._events = events
        binary = BINARY.union(f"{name}_open" for name in config.filter_outputs)
        self._binary = [name for name in config.inputs if name in binary]
        self._analogue = [
            (name, *_possible(name, each.range))
            for name, each in config.inputs.items()
            if name not in binary
        ]
        self._pressures = [name for name in PRESSURES if name in config.inputs]
        self._began_s: float | None = None
        self._never_written = set(config.outputs)
        self._has_heartbeat = HEARTBEAT in config.outputs
        # A lost copy of a value is no reason to cut the power to valves.
        moving = [name for name, output in config.outputs.items() if not output.source]
        self._watched = moving if set(moving) - {HEARTBEAT} else list(config.outputs)
        self._troubled = False
        self._frozen: set[str] = set()
        self.names = config.inputs.keys()
        self.starting_up = True
        unread = Reading(None, NO_DATA, -math.inf)
        self.readings: Mapping[str, Reading] = dict.fromkeys(config.inputs, unread)
        self.values: dict[str, float | None] = dict.fromkeys(config.inputs)
        """A new dict in each tick."""
        self.contacts: list[float | None] = []
        """The on/off values alone, to tell at a glance that no switch has moved."""
        self.any_bad = True
        self.highest_kpa: dict[str, float | None] = {}
        """The greater of each pressure and its uncalibrated value, so that no slip hides a trip."""
        self.over_range: list[str] = []
        """Pressures whose transmitter is saturated, or has failed high."""
        self.confirmed: Mapping[str, Confirmed] = {}
        self.output_faults: Mapping[str, str] = {}

    def update(self, now_s: float, hal: Hal) -> None:
        if self.starting_up:
            self._began_s = now_s if self._began_s is None else self._began_s
            self.starting_up = now_s - self._began_s < START_UP_S
        self._screen(hal.read(now_s))
        self.output_faults, self.confirmed = hal.output_faults(), hal.confirmed()
        if self._never_written:
            self._never_written.intersection_update(self.output_faults)
        if self.any_bad or self.output_faults or self._troubled:
            self._annunciate()

    def _screen(self, readings: Mapping[str, Reading]) -> None:
        values, contacts = self.values.copy(), []
        self.readings, self.values, self.any_bad = readings, values, False
        for name, low, high in self._analogue:
            reading = readings[name]
            value = values[name] = reading.value
            if value is None or reading.quality != GOOD or not low <= value <= high:
                self._reject(name, reading)
        for name in self._binary:
            reading = readings[name]
            value = values[name] = reading.value
            if reading.quality != GOOD or value not in (0.0, 1.0):
                self._reject(name, reading)
            contacts.append(values[name])
        self.contacts, self.over_range = contacts, []
        for name in self._pressures:
            reading, kpa = readings[name], values[name]
            if reading.over_range or _ABSURD_KPA < (reading.value or 0.0) < math.inf:
                self.over_range.append(name)
            if kpa is not None and reading.uncalibrated is not None:
                kpa = max(kpa, reading.uncalibrated)
            self.highest_kpa[name] = kpa

    def _reject(self, name: str, reading: Reading) -> None:
        if reading.quality == GOOD:
            reading = reading.replace(quality="impossible", detail=_IMPOSSIBLE)
        self.readings = {**self.readings, name: reading.replace(value=None)}
        self.values[name], self.any_bad = None, True

    def _annunciate(self) -> None:
        bad = (name for name, value in self.values.items() if value is None)
        readings = {
            f"reading.{name}": self.why_bad(name) for name in bad if not self._awaited(name)
        }
        outputs = {
            f"output.{n}": c.message for n in self.output_faults if (c := self._lost(n, True))
        }
        self._events.replace_alarms("readings", readings)
        self._events.replace_alarms("outputs", outputs, "high")
        self._troubled = bool(readings or outputs)

    @property
    def may_beat(self) -> bool:
        """The heartbeat stops while an output is not confirmed: only its relay can make it safe."""
        return not self.output_faults or not any(n in self.output_faults for n in self._watched)

    def _awaited(self, name: str) -> bool:
        return self.starting_up and self.readings[name].quality == NO_DATA

    def why_bad(self, name: str) -> str:
        reading = self.readings[name]
        return f"{name} is bad ({reading.quality}): {reading.detail.removeprefix(f'{name}: ')}"

    def mark_frozen(self, name: str, frozen: bool) -> None:
        if frozen:
            self._frozen.add(name)
            self._events.raise_alarm(
                f"frozen.{name}",
                f"{name} seems frozen: it has not changed, though the process is being driven. "
                "Check the sensor and its line.",
            )
        elif name in self._frozen:
            self._frozen.remove(name)
            self._events.clear_alarm(f"frozen.{name}")

    def bad_input(self, names: Iterable[str]) -> TripCause | None:
        """The first of `names` that this site has, and that is not good."""
        for name in names:
            if self.values.get(name, 0) is None:
                return TripCause(name, self.why_bad(name), "no_reading")
        return None

    def lost_output(self, names: Iterable[str], patient: bool = True) -> TripCause | None:
        """`patient` passes over outputs that are still being opened at start-up."""
        for name in names if self.output_faults else ():
            stops_beat = self._watched if name == HEARTBEAT and self._has_heartbeat else [name]
            for other in stops_beat:
                if cause := self._lost(other, patient):
                    return cause
        return None

    def _lost(self, name: str, patient: bool) -> TripCause | None:
        opening = patient and self.starting_up and name in self._never_written
        if name not in self.output_faults or opening:
            return None
        why = self.output_faults[name].removeprefix(f"{name}: ")
        return TripCause(name, f"{name} cannot be written: {why}", "output")

    def emergency_stop(self) -> TripCause | None:
        pressed = self.values.get(ESTOP, 0)
        if pressed is None and not self._awaited(ESTOP):
            return TripCause(ESTOP, f"The emergency stop counts as pressed. {self.why_bad(ESTOP)}")
        if pressed:
            return TripCause(
                ESTOP, "The emergency stop (estop) is pressed. Release it, then reset."
            )
        return None


def _possible(name: str, span: tuple[float, float] | None) -> tuple[float, float]:
    """A high pressure stays believed far beyond its range, so that it trips as overpressure."""
    low, high = -1e12, 1e12
    if span is not None:
        margin = abs(span[1] - span[0]) / 16  # 1 mA of a 4-20 mA loop
        low, high = min(span) - margin, max(span) + margin
    if name in PRESSURES:
        return max(low, _VACUUM_KPA), max(high, _ABSURD_KPA)
    if name.startswith("column_p"):
        return max(low, _VACUUM_KPA), high
    if name == "slurry_density_kg_m3":
        return max(low, 0.0), min(high, 25_000.0)
    return low, high
