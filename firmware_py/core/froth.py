"""The column's froth height, and the loop that holds it."""

from collections.abc import Mapping
from typing import Any

from control.froth.gauges import heads
from firmware_py.config.column import Column
from firmware_py.config.root import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.errors import Refused


class FrothWatch:
    def __init__(self, config: Config, say: Annunciator, memory: Any) -> None:
        self.config = config
        self.height_m: float | None = None
        self.quality = "no_data"
        self._raw_m: float | None = None
        self._error_m = 0.0

    def update(self, now_s: float, values: Mapping[str, float | None]) -> None:
        column = self.config.column or Column()
        upper, lower = values.get("column_p1_kpa"), values.get("column_p2_kpa")
        self.height_m, self._raw_m, self.quality = None, None, "bad_gauge"
        if upper is not None and lower is not None:
            seen = heads(upper, lower, column.h1_m, column.h2_m)
            if seen.pulp_kg_m3 > column.froth_density_kg_m3:
                self._raw_m = seen.height_m(column.froth_density_kg_m3)
                self.height_m, self.quality = self._raw_m - self._error_m, "good"

    def take_float(self, value_m: float) -> None:
        if self._raw_m is None or not 0 <= value_m <= (self.config.column or Column()).h1_m:
            raise Refused("Give the froth's depth in metres, while both gauges read.")
        self._error_m = self._raw_m - value_m

    def published(self) -> dict[str, float | None]:
        return {"froth_height_raw_m": self._raw_m, "froth_height_m": self.height_m}


class LevelLoop:
    def __init__(self, config: Config, valve_pct: float | None) -> None:
        self.config = config
        self._pct = 50.0 if valve_pct is None else valve_pct
        self._last: tuple[float, float] | None = None

    def valve_pct(self, now_s: float, height_m: float) -> float:
        column = self.config.column or Column()
        then_s, then_m = self._last or (now_s, height_m)
        error_m = (column.set_point_m or height_m) - height_m
        move_m = then_m - height_m + error_m * (now_s - then_s) / column.integral_time_s
        self._pct = min(100.0, max(0.0, self._pct + column.gain_pct_per_m * move_m))
        self._last = (now_s, height_m)
        return self._pct
