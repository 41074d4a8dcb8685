"""The keys that `set` may change, with their bounds."""

from typing import Any

from firmware_py.config.root import TIMED_STAGES, Config

Bounds = tuple[float, float] | None
"""None for a key that is true or false."""

_SETTABLE = (
    *("feed.flow_l_min", "feed.pressure_kpa", "feed.start_pressure_kpa", "feed.ramp_s"),
    *("feed.gain_kpa_per_l_min", "feed.sample_time_s", "feed.max_time_s"),
    *("feed.integral_time_s", "feed.derivative_time_s"),
    *("feed.target_filtrate_kg", "feed.target_filter_mass_kg"),
    *(f"{stage}.time_s" for stage in TIMED_STAGES),
    *("optimiser.moisture_limit_pct", "optimiser.tariff_per_kwh", "cycle.repeat"),
    *("column.set_point_m", "column.gain_pct_per_m", "column.integral_time_s"),
)


def value_of(config: Config, key: str) -> Any:
    table, name = key.split(".")
    return getattr(getattr(config, table), name, None)


def bounds(config: Config) -> dict[str, Bounds]:
    """Only keys that have a value at this site. `[limits]` replaces a key's default bounds."""
    return {
        key: config.limits.get(key) or _default_bounds(config, key)
        for key in _SETTABLE
        if value_of(config, key) is not None and (config.feed or key.startswith("column."))
    }


def _default_bounds(config: Config, key: str) -> Bounds:
    value = value_of(config, key)
    table, name = key.split(".")
    if isinstance(value, bool):
        return None
    # Where the config has no limit, these still catch a slipped decimal point or unit.
    low, high = value / 100, value * 10
    match name:
        case "pressure_kpa":
            return low, config.filter.max_pressure_kpa or value
        case "start_pressure_kpa":
            return 0.0, config.filter.max_pressure_kpa or value
        case "ramp_s":
            return 0.0, max(value, value_of(config, "feed.max_time_s"))
        case "max_time_s":
            return min(1.0, value), value
        case "time_s":
            stage = config.timed_stages[table]
            return stage.min_time_s or min(1.0, value), stage.max_time_s or high
        case "moisture_limit_pct":
            return value / 2, min(value * 2, 99.0)
        case "set_point_m":
            return low, value_of(config, "column.h1_m")
    return low, high
