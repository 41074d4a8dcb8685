"""The conditions that trip a filter."""

from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

from control.cycle.signals import DISCHARGE, FEED_PRESSURE, PRESSURES, Values
from control.cycle.stages import STAGES

TripKind = Literal[
    "",
    "overpressure",
    "no_reading",
    "position",
    "not_vented",
    "no_response",
    "output",
    "underfilled",
]


class TripCause(NamedTuple):
    signal: str | None
    message: str
    kind: TripKind = ""


class PressureLimits:
    """The feed's limit always holds. A stage's limit holds in that stage. At other times, and in
    a stage with none, a pressure is held to the highest limit of the stages that raise it."""

    def __init__(self, feed_kpa: float | None, stages_kpa: Mapping[str, float | None]) -> None:
        limited = {stage: kpa for stage, kpa in stages_kpa.items() if kpa is not None}
        own = {stage: STAGES[stage].pressure if stage in STAGES else None for stage in limited}
        always: dict[str, float] = {}
        for stage, signal in own.items():
            if signal and signal != FEED_PRESSURE:
                always[signal] = max(limited[stage], always.get(signal, 0.0))
        if feed_kpa is not None:
            always[FEED_PRESSURE] = feed_kpa
        self._limits_kpa: dict[str | None, dict[str, float]] = {None: always}
        for stage, signal in own.items():
            self._limits_kpa[stage] = always | {
                name: min(limited[stage], always.get(name, limited[stage]))
                for name in ((signal,) if signal else PRESSURES)
            }

    def of(self, stage: str | None) -> Mapping[str, float]:
        return self._limits_kpa.get(stage) or self._limits_kpa[None]

    def check(
        self, stage: str | None, highest_kpa: Values, over_range: Collection[str]
    ) -> TripCause | None:
        """A transmitter above its range may be hiding any pressure, so that needs no limit."""
        for signal, limit_kpa in self.of(stage).items():
            pressure_kpa = highest_kpa.get(signal)
            if pressure_kpa is not None and pressure_kpa > limit_kpa:
                return TripCause(
                    signal,
                    f"Overpressure: {signal} is {pressure_kpa:.0f} kPa, above its limit of "
                    f"{limit_kpa:g} kPa. Vent the filter, and check the regulator and supply.",
                    "overpressure",
                )
        for signal in over_range:
            return TripCause(
                signal,
                f"Overpressure: {signal} is above its transmitter's range. Vent the filter, "
                "and check the regulator, the supply and the transmitter.",
                "overpressure",
            )
        return None


class PositionSwitches:
    """Each fitted switch must come to agree with its valve within the travel time. The plates
    get no such time to stand open once they have shut, or while a supply is on."""

    def __init__(self, travel_s: Mapping[str, float], supplies: Collection[str]) -> None:
        """`travel_s` has each valve with a switch."""
        self._valves = [(valve, f"{valve}_open", time_s) for valve, time_s in travel_s.items()]
        self._supplies = supplies
        self._astray: dict[str, tuple[float, float]] = {}
        self._plates_shut = False

    @property
    def agree(self) -> bool:
        """As of the last check, no valve was on its way."""
        return not self._astray

    def check(self, now_s: float, commanded: Values, values: Values) -> TripCause | None:
        cause = None
        for valve, switch, travel_s in self._valves:
            wanted, found = commanded.get(valve), values.get(switch)
            if valve == DISCHARGE:
                cause = self._opened_by_itself(commanded, found) or cause
            if wanted is None or found is None or wanted == found:
                self._astray.pop(valve, None)
                continue
            if valve not in self._astray or self._astray[valve][0] != wanted:
                self._astray[valve] = (wanted, now_s)
            if cause is None and now_s - self._astray[valve][1] > travel_s:
                told, stands = ("open", "closed") if wanted else ("close", "open")
                cause = TripCause(
                    valve,
                    f"{valve} was told to {told}, but {switch} still shows it {stands} after "
                    f"{travel_s:g} s. Check the valve, its air supply and the switch.",
                    "position",
                )
        return cause

    def _opened_by_itself(self, commanded: Values, found: float | None) -> TripCause | None:
        wanted = commanded.get(DISCHARGE)
        self._plates_shut = wanted == 0 and (found == 0 or self._plates_shut)
        if found != 1 or not (self._plates_shut or any(map(commanded.get, self._supplies))):
            return None
        return TripCause(
            DISCHARGE,
            "The filter has opened without being told to: discharge_open shows it open. Keep "
            "clear, vent it, and check the closing gear and the switch.",
            "position",
        )
