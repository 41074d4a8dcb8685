"""The stages of a cycle, in order, with the valve each opens and the pressure it raises."""

from collections.abc import Mapping
from typing import NamedTuple

Values = Mapping[str, float | None]
"""Signals by name: None where bad, absent where the site has none."""


class StageKind(NamedTuple):
    valve: str
    pressure: str | None


STAGES = {
    "feed": StageKind("feed_valve", "feed_pressure_kpa"),
    "press": StageKind("press_valve", "press_pressure_kpa"),
    "wash": StageKind("wash_valve", "feed_pressure_kpa"),
    "second_press": StageKind("press_valve", "press_pressure_kpa"),
    "dry": StageKind("air_valve", "air_pressure_kpa"),
    "discharge": StageKind("vent_valve", None),
}
SUPPLIES = ("feed_valve", "press_valve", "wash_valve", "air_valve")
VALVES = (*SUPPLIES, "vent_valve", "discharge", "cloth_wash")
PRESSURES = ("feed_pressure_kpa", "press_pressure_kpa", "air_pressure_kpa")
SWITCHES = {valve: f"{valve}_open" for valve in VALVES}
