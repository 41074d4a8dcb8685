"""The site's state as `description`, `telemetry` and `overview` payloads."""

import functools
import math
import operator
from collections import deque
from collections.abc import Iterable, Mapping

from control.cycle.stages import STAGES
from firmware_py.config import Config
from firmware_py.config.sequence import limits_of, stage_names
from firmware_py.core.filter.observed import ObservedFilter
from firmware_py.core.site import Site
from firmware_py.protocol.messages import (
    Description,
    Instrument,
    Message,
    OutputState,
    Overview,
    Payload,
    Signal,
    State,
    timestamp,
)
from firmware_py.signals import BINARY, unit_of
from firmware_py.version import __version__
from hal.interface import GOOD, Outputs, Reading

_RECORDED_S = 30.0
_MOST_RECORDED_TICKS = 600
"""They are put into messages within one tick."""
_ALL_GOOD: Mapping[str, Reading] = {}


def description(site: Site) -> Description:
    config = site.settings.config
    signals: dict[str, Signal] = {}
    for name, channel in config.inputs.items():
        signals[name] = Signal(kind="input", unit=unit_of(name), range=_range(name, channel.range))
    for name, output in config.outputs.items():
        signals[name] = Signal(
            kind="output",
            unit=unit_of(name),
            range=(0.0, 1.0) if output.is_switch(name) else output.range,
        )
    for name in _derived(site):
        signals.setdefault(name, Signal(kind="derived", unit=unit_of(name), range=None))
    return Description(
        site=config.gateway.site,
        node=config.gateway.node,
        version=__version__,
        units=list(site.units),
        stages=_stages(config),
        publish_hz=config.gateway.publish_hz,
        signals=signals,
        settings=site.settings.describe(),
        actions=site.actions(),
        recipes=list(config.recipes),
    )


def _stages(config: Config) -> list[str]:
    """With those that only a PLC's step number shows."""
    own = stage_names(config)
    if not (config.plc and own) or config.drives_filter:
        return own
    return [
        name
        for name in dict.fromkeys([*STAGES, *config.plc.stages])
        if name in own or name in config.plc.stages
    ]


def _range(name: str, configured: tuple[float, float] | None) -> tuple[float, float] | None:
    return (0.0, 1.0) if name in BINARY else configured


def _derived(site: Site) -> dict[str, float | None]:
    derived: dict[str, float | None] = {}
    for unit in site.units.values():
        derived |= unit.published()
    if cycles := site.filter and site.filter.cycles:
        derived |= cycles.optimiser.published()
    return derived


def values_of(site: Site, outputs: Outputs) -> tuple[dict[str, float | None], dict[str, str]]:
    """Telemetry's values, and the quality of those that are not good."""
    inputs = site.inputs
    values = {**_derived(site), **inputs.values, **outputs}
    quality = (
        _quality(inputs.readings, inputs.output_faults)
        if inputs.any_bad or inputs.output_faults
        else {}
    )
    for name in inputs.output_faults:
        values[name] = None
    if site.column and "froth_height_m" in values and site.column.froth.quality != GOOD:
        quality["froth_height_m"] = site.column.froth.quality
    return values, quality


def _quality(readings: Mapping[str, Reading], output_faults: Iterable[str]) -> dict[str, str]:
    bad = {name: reading.quality for name, reading in readings.items() if reading.quality != GOOD}
    return bad | dict.fromkeys(output_faults, "not_written")


_States = tuple[float, State, int, str | None, float, State | None]
"""The time, the filter's state, its cycle, stage and stage's time, and the column's state."""


def _states(site: Site, wall_s: float) -> _States:
    unit, column_state = site.filter, site.column.state if site.column else None
    if unit is None:
        return wall_s, "idle", 0, None, 0.0, column_state
    cycles = unit.cycles
    stage = None if isinstance(unit, ObservedFilter) and unit.between_stages else cycles.stage
    return wall_s, unit.state, cycles.trace.number, stage, cycles.stage_time_s, column_state


def _payload(states: _States, values: Outputs, quality: dict[str, str], late_ms: float) -> Payload:
    wall_s, state, cycle, stage, stage_time_s, column_state = states
    return {
        "time": timestamp(wall_s),
        "state": state,
        "cycle": cycle,
        "stage": stage,
        "stage_time_s": round(float(stage_time_s), 3) if stage else None,
        **({"column_state": column_state} if column_state else {}),
        "late_ms": round(late_ms, 3),
        "values": _rounded(values),
        "quality": quality,
    }


def _rounded(values: Outputs) -> dict[str, float | None]:
    return dict(zip(values, map(_eight_digits, values.values()), strict=True))


@functools.lru_cache(maxsize=256)  # most values stand still, and formatting is dear
def _eight_digits(value: float | None) -> float | None:
    """They hold any instrument's resolution, and halve the bytes of a full double."""
    return float(f"{value:.8g}") + 0.0 if value is not None and math.isfinite(value) else None


def telemetry(site: Site, outputs: Outputs, wall_s: float, late_ms: float) -> Payload:
    payload, driven = (
        _payload(_states(site, wall_s), *values_of(site, outputs), late_ms),
        site.driven,
    )
    payload["held"] = driven is not None and driven.activity == "held"
    payload["manual"] = [driven.stroke.output] if driven and driven.stroke else []
    if site.column:
        payload["manual"] += site.column.manual_outputs
    if driven:
        payload["contents"], payload["waiting_for"] = driven.vessel.contents, driven.waiting_for
    return payload


class TripRecording:
    """The inputs and outputs of each recent tick, to be stored if a unit trips."""

    def __init__(self, rate_hz: float) -> None:
        length = min(round(_RECORDED_S * rate_hz), _MOST_RECORDED_TICKS)
        self._ticks: deque[tuple[_States, Outputs, Outputs, Mapping[str, Reading], Iterable[str]]]
        self._ticks = deque(maxlen=length)
        self._tripped: tuple[bool, bool] | None = None

    def add(self, site: Site, outputs: Outputs, wall_s: float) -> Message | None:
        states, inputs = _states(site, wall_s), site.inputs
        readings = inputs.readings if inputs.any_bad else _ALL_GOOD
        lost = tuple(inputs.output_faults) if inputs.output_faults else ()
        self._ticks.append((states, inputs.values, outputs, readings, lost))
        before = self._tripped
        now = self._tripped = (states[1] == "tripped", states[-1] == "tripped")
        if now == before or before is None or not any(map(operator.gt, now, before)):
            return None
        samples = [
            _payload(states, {**read, **written, **dict.fromkeys(lost)}, _quality(bad, lost), 0.0)
            for states, read, written, bad, lost in self._ticks
        ]
        self._ticks.clear()
        return Message("recording", {"samples": samples})


def overview(site: Site, outputs: Outputs, overruns: int, device_errors: int) -> Overview:
    cycles, events, driven = site.filter.cycles if site.filter else None, site.events, site.driven
    latches = {"filter": driven and driven.latch, "column": site.column and site.column.latch}
    confirmed, readings = site.inputs.confirmed, site.inputs.readings
    ages_s = _rounded({name: max(0.0, events.now_s - one.time_s) for name, one in readings.items()})
    return Overview(
        trips={name: latch.trip for name, latch in latches.items() if latch and latch.trip},
        contents=driven.vessel.contents if driven else None,
        recipe=cycles.recipe if cycles else None,
        finishing=cycles is not None and cycles.is_last,
        sequence=[row.name for row in driven.sequencer.rows]
        if driven
        else _stages(site.settings.config),
        actions=site.refusals(),
        outputs={
            name: OutputState(
                commanded=value, confirmed=confirmed[name].value if name in confirmed else None
            )
            for name, value in outputs.items()
        },
        limits_kpa=dict(
            driven.protection.limits.of(driven.sequencer.limited_stage)
            if driven
            else limits_of(site.settings.config).of(None)
        ),
        alarms=events.alarms(),
        settings=site.settings.values(),
        stage_planned_s=cycles.planned_s() if cycles else None,
        feed_target_kg=cycles.goal.target_kg if cycles else None,
        instruments={
            name: Instrument(
                raw=reading.raw,
                current_ma=reading.current_ma,
                age_s=ages_s[name],
                quality=reading.quality,
                detail=reading.detail,
                over_range=reading.over_range,
            )
            for name, reading in readings.items()
        },
        output_faults=dict(site.inputs.output_faults),
        overruns=overruns,
        device_errors=device_errors,
        optimiser=cycles.advisory("optimiser", cycles.optimiser.overview) if cycles else None,
        diagnosis=cycles.advisory("diagnosis", cycles.diagnosis.overview) if cycles else None,
    )
