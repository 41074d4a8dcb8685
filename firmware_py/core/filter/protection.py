"""Applies the filter's interlocks and plausibility checks to this site's signals."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from control.cycle.interlocks import PositionSwitches, TripCause
from control.cycle.plausibility import FrozenMonitor, FrozenTotalMonitor, RegulatorMonitor
from control.cycle.signals import (
    DISCHARGE,
    FEED_PRESSURE,
    MASSES,
    PRESSURES,
    REGULATOR,
    VALVES,
    Values,
)
from control.cycle.stages import STAGES, kind_of
from firmware_py.config import Config
from firmware_py.config.meters import filtrate_inputs
from firmware_py.config.sequence import limits_of, supplies_of
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.inputs import Inputs
from firmware_py.signals import ESTOP, HEARTBEAT

_MOVED_KPA = 20.0
_FROZEN_AFTER_S = {"feed": 5.0, "squeeze": 10.0, "blow": 10.0}
"""By kind. A wash may find its line still at the feed's pressure, with nothing to change."""


class Unmet(NamedTuple):
    action: str
    cause: TripCause


class Protection:
    def __init__(self, config: Config, events: Annunciator, inputs: Inputs) -> None:
        self._filter = config.filter
        self._events = events
        self._inputs = inputs
        self._permissives = config.permissives
        self._needed_outputs = (*config.filter_outputs, HEARTBEAT)  # which powers the valves
        travel_s = {
            valve: config.filter.valve_travel_s
            for valve in (*VALVES, *config.filter_outputs)
            if f"{valve}_open" in config.inputs
        }
        if DISCHARGE in travel_s and config.discharge:
            travel_s[DISCHARGE] = max(travel_s[DISCHARGE], config.discharge.close_time_s or 0.0)
        self._switches = [f"{valve}_open" for valve in travel_s]
        self._positions = PositionSwitches(
            travel_s,
            [
                n
                for n in supplies_of(config)
                if n in config.outputs and not config.outputs[n].safe_value
            ],
        )
        self._agreed: object = None
        """The outputs and switches that last agreed, which need no second look."""
        self.limits = limits_of(config)
        mode = config.feed.mode if config.feed else None
        self._flow_inputs = (
            filtrate_inputs(config)[:1]
            if REGULATOR in config.outputs and mode != "constant_pressure"
            else ()
        )
        self.enter(None)

    def standing(self, now_s: float, stage: str | None, outputs: Values) -> TripCause | None:
        """What trips the filter in any state."""
        inputs = self._inputs
        astray = None
        if self._switches and (seen := (outputs, inputs.contacts)) != self._agreed:
            astray = self._positions.check(now_s, outputs, inputs.values)
            self._agreed = seen if self._positions.agree and not astray else None
        return (
            inputs.emergency_stop()
            or self.limits.check(stage, inputs.highest_kpa, inputs.over_range)
            or (inputs.lost_output(self._needed_outputs) if inputs.output_faults else None)
            or astray
        )

    def blind(
        self, stage: str, amount_inputs: Iterable[str], vouched: Collection[str] = ()
    ) -> TripCause | None:
        """A bad reading that `stage` depends on. A gauge has been read for those `vouched`."""
        own = STAGES[stage].pressure if stage in STAGES else None
        needed = [own] if own else [name for name in PRESSURES if name not in vouched]
        if kind_of(stage) == "feed":
            needed += [*amount_inputs, *self._flow_inputs]
        return self._inputs.bad_input([*needed, *self._switches])

    def not_ready(
        self, stages: Iterable[str], amount_inputs: Iterable[str], vouched: Collection[str] = ()
    ) -> TripCause | None:
        """Why these stages could not be seen through: better said before the first."""
        inputs = self._inputs
        cause = inputs.bad_input([ESTOP]) or inputs.lost_output(self._needed_outputs, False)
        for stage in stages if inputs.any_bad else ():
            cause = cause or self.blind(stage, amount_inputs, vouched)
        return cause

    def unpermitted(self, stages: Collection[str]) -> Unmet | None:
        """A permissive of these stages that is not met: one that trips before one that holds."""
        found = None
        for name, permissive in self._permissives.items():
            value = self._inputs.values[permissive.input]
            covers = permissive.stages is None or any(s in permissive.stages for s in stages)
            if covers and not permissive.permits(value) and not (found and found.action == "trip"):
                reads = "is bad" if value is None else f"reads {value:g}"
                message = f"The permissive {name} is not met: {permissive.input} {reads}."
                found = Unmet(permissive.action, TripCause(None, message))
        return found

    def enter(self, stage: str | None) -> None:
        """Start the checks of a stage afresh."""
        rest_kpa = self._inputs.values.get(FEED_PRESSURE) or 0.0
        self._regulator = RegulatorMonitor(
            self._filter.response_time_s, min(rest_kpa, self._filter.open_below_kpa)
        )
        patience_s = _FROZEN_AFTER_S.get(kind_of(stage or ""))
        self._pressure = FrozenMonitor(_MOVED_KPA, patience_s) if patience_s else None
        self._masses = {n: FrozenTotalMonitor() for n in MASSES if n in self._inputs.names}
        self._began_s: float | None = None
        self._events.clear_alarm("low_pressure")
        for name in (*PRESSURES, *MASSES):
            self._inputs.mark_frozen(name, False)

    def unanswered(self, stage: str, time_s: float, outputs: Values) -> TripCause | None:
        """Does the process answer `outputs`, which have been in force since the last tick?"""
        if (row := STAGES.get(stage)) is None:
            return None
        if self._began_s is None:
            self._began_s = time_s
        time_s -= self._began_s  # a stage that is resumed is judged afresh
        values = self._inputs.values
        kind, valve, signal = row
        if signal and self._pressure:
            drive = outputs.get(REGULATOR) if kind == "feed" else None
            if drive is None:
                drive = _MOVED_KPA * (outputs.get(valve) or 0.0)
            frozen = self._pressure.frozen(time_s, values.get(signal), drive)
            self._inputs.mark_frozen(signal, frozen)
        if kind != "feed":
            return None
        told_kpa, measured_kpa = outputs.get(REGULATOR), values.get(FEED_PRESSURE)
        driven = (measured_kpa or 0.0) > self._filter.open_below_kpa
        for name, monitor in self._masses.items():
            self._inputs.mark_frozen(name, monitor.frozen(time_s, values.get(name), driven))
        if told_kpa is None or measured_kpa is None:
            return None
        return self._check_regulator(time_s, told_kpa, measured_kpa)

    def _check_regulator(self, time_s: float, told_kpa: float, kpa: float) -> TripCause | None:
        self._regulator.update(time_s, told_kpa, kpa)
        if not self._regulator.low and not self._regulator.silent:
            self._events.clear_alarm("low_pressure")
            return None
        state = f"{FEED_PRESSURE} is {kpa:.0f} kPa with {REGULATOR} at {told_kpa:.0f} kPa"
        if self._regulator.silent:
            return TripCause(
                FEED_PRESSURE,
                f"The regulator does not answer: {state}. Check its supply and wiring, the feed "
                "valve, and the transmitter.",
                "no_response",
            )
        self._events.raise_alarm(
            "low_pressure", f"The feed pressure is low: {state}. Check the supply, and for leaks."
        )
        return None
