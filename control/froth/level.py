"""PI control of the froth's depth. Opening the tailings valve deepens the froth."""

from typing import NamedTuple


class LevelTuning(NamedTuple):
    gain_pct_per_m: float
    integral_time_s: float
    min_valve_pct: float
    max_valve_pct: float


class LevelPi:
    """In velocity form, with the proportional term on the measurement.

    So a start or a new set point causes no bump, and there is no sum to wind up at a limit.
    """

    def __init__(self, valve_pct: float) -> None:
        self._valve_pct = valve_pct
        self._last: tuple[float, float] | None = None

    def update(self, time_s: float, height_m: float, set_m: float, tuning: LevelTuning) -> float:
        then_s, then_m = self._last or (time_s, height_m)
        self._last = (time_s, height_m)
        move_m = then_m - height_m + (set_m - height_m) * (time_s - then_s) / tuning.integral_time_s
        valve_pct = self._valve_pct + tuning.gain_pct_per_m * move_m
        self._valve_pct = min(max(valve_pct, tuning.min_valve_pct), tuning.max_valve_pct)
        return float(self._valve_pct)
