"""The config's `[feed]`."""

from typing import Literal

from hal.table import NonNegative, Positive, Table


class Feed(Table, frozen=True, kw_only=True):
    mode: Literal["constant_rate", "constant_pressure", "pump_curve"] = "constant_pressure"
    pressure_kpa: Positive | None = None
    ramp_s: NonNegative = 0
    start_pressure_kpa: NonNegative = 0
    flow_l_min: Positive | None = None
    controller: Literal["adaptive", "p", "pi", "pd", "pid"] = "adaptive"
    gain_kpa_per_l_min: Positive | None = None
    sample_time_s: Positive | None = None
    target_filtrate_kg: Positive | None = None
    target_filter_mass_kg: Positive | None = None
    max_time_s: Positive = 3600
