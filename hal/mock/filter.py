"""What the simulated leaf filter and press have in common: a rig, a slurry, and a feed line."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

from control.filtration.cake import Cloth, Slurry
from hal.mock.faults import Faults
from hal.mock.machine import Hookup, Machine
from hal.mock.parts import Delay, Pressure, gauss_stream

_PUMP_RAMP_S = 2.0
_SOLIDS_THROUGH_A_TEAR = 0.08


@dataclass(frozen=True, kw_only=True)
class Rig:
    """A filter as it really is."""

    slurry: Slurry
    cloth: Cloth
    area_m2: float
    chamber_volume_m3: float
    scatter: float
    """The standard deviation of ln α between cycles."""
    regulator_lag_s: float
    filtrate_delay_s: float
    pump_kpa: float
    """The feed pressure where there is no regulator."""
    hookup: Hookup


class SimulatedFilter(Machine):
    def __init__(self, rig: Rig, faults: Faults, seed: int) -> None:
        super().__init__(rig.hookup, faults)
        self.rig = rig
        self.slurry = rig.slurry
        """With this cycle's scatter, and any fault."""
        self.cloth = rig.cloth
        self._gauss = gauss_stream(seed, "cycles")
        self._scatter = self._draw_scatter()
        self._feed = Pressure()
        self._pipe = Delay(rig.filtrate_delay_s)
        self._arrived_kg = 0.0
        self._feeding = False
        self._shut = False
        """The feed valve has shut, and its line has no pressure left."""
        self._feed_s = 0.0
        self._solids_lost = 0.0

    def step(self, dt_s: float, outputs: Mapping[str, float], truth: dict[str, float]) -> None:
        self._move_valves(dt_s, outputs, truth)
        self._process(dt_s, self._feed_pressure_kpa(dt_s, outputs), truth)
        truth["feed_pressure_kpa"] = self._feed.kpa
        if "feed_flow_m3_h" in truth or "feed_total_m3" in truth:
            _meter("feed", dt_s, self.fed_m3, truth)
        if "filtrate_flow_m3_h" in truth or "filtrate_total_m3" in truth:
            _meter("filtrate", dt_s, self._arrived_kg / self.slurry.filtrate_density_kg_m3, truth)

    def refresh(self) -> None:
        super().refresh()
        size, base = self._faults.size, self._fed_slurry()
        thickest = max(base.solids_fraction, 0.75)
        self.slurry = replace(
            base,
            alpha0=base.alpha0 * self._scatter,
            solids_fraction=min(base.solids_fraction * (1 - size("feed_density_change")), thickest),
        )
        self._solids_lost = _SOLIDS_THROUGH_A_TEAR * size("cloth_torn")
        self._refresh_cloth()

    def _refresh_cloth(self) -> None:
        size = self._faults.size
        ratio = (self._cloth_ratio() + size("cloth_clogged")) * (1 - size("cloth_torn"))
        self.cloth = replace(self.rig.cloth, clean_1_m=self.rig.cloth.clean_1_m * ratio)

    @abstractmethod
    def _process(self, dt_s: float, feed_kpa: float, truth: dict[str, float]) -> None: ...

    @abstractmethod
    def _discharge(self) -> None:
        """Drop the cake, if there is one."""

    def _fed_slurry(self) -> Slurry:
        return self.rig.slurry

    def _cloth_ratio(self) -> float:
        return 1.0

    def _draw_scatter(self) -> float:
        return math.exp(self.rig.scatter * self._gauss())

    def _feed_pressure_kpa(self, dt_s: float, outputs: Mapping[str, float]) -> float:
        driven = self.hookup.driven
        if self._shut and not outputs.get("feed_valve") and not self.valves["feed_valve"].opening:
            return 0.0
        if "regulator_kpa" in driven:
            supply_kpa = max(0.0, outputs.get("regulator_kpa", 0.0))
        else:
            supply_kpa = self.rig.pump_kpa * min(1.0, (self._feed_s + dt_s) / _PUMP_RAMP_S)
        if "feed_valve" in driven:
            opening, feeding = (
                self.valves["feed_valve"].opening,
                outputs.get("feed_valve", 0) >= 0.5,
            )
        else:
            opening, feeding = float(supply_kpa > 0), supply_kpa > 0
        if feeding and not self._feeding and "discharge" not in driven:
            self._discharge()
        self._feeding = feeding
        self._feed_s = self._feed_s + dt_s if opening else 0.0
        supply_kpa = self._faulty_feed_kpa(supply_kpa)
        mean_kpa = self._feed.step(dt_s, supply_kpa * opening, self.rig.regulator_lag_s)
        self._shut = "feed_valve" in driven and not (feeding or opening or self._feed.kpa)
        return mean_kpa


def _meter(name: str, dt_s: float, total_m3: float, truth: dict[str, float]) -> None:
    truth[f"{name}_flow_m3_h"] = 3600 * (total_m3 - truth.get(f"{name}_total_m3", 0.0)) / dt_s
    truth[f"{name}_total_m3"] = total_m3
