"""The optimiser in the tick: stage times, moisture, feed types, production and advice."""

from collections.abc import Generator, Mapping
from typing import Any

from control.cycle.fill import full_chambers_kg
from control.cycle.trace import CycleTrace
from firmware_py.config import Config
from firmware_py.config.optimiser import Optimiser
from firmware_py.core.annunciator import Annunciator
from firmware_py.errors import Refused


class Advisor:
    def __init__(self, config: Config, say: Annunciator, memories: Mapping[str, Any]) -> None:
        self.config = config
        self._say = say

    def feed_target_gain_kg(self, values: Mapping[str, float | None]) -> float | None:
        volume_m3, slurry = self.config.filter.chamber_volume_m3, self.config.slurry
        if volume_m3 is None or slurry.solids_density_kg_m3 is None:
            return None
        solids = (self.config.optimiser or Optimiser()).cake_solids_by_volume
        return full_chambers_kg(
            volume_m3, solids, slurry.solids_density_kg_m3, slurry.filtrate_density_kg_m3
        )

    def stage_time_s(self, stage: str, trace: CycleTrace) -> float:
        return float(getattr(self.config, stage).time_s)

    def step(self) -> None:
        pass

    def review(self, trace: CycleTrace) -> Generator[None, None, dict[str, Any]]:
        yield
        return {"feed_type": None}

    def moisture(self, cycle: int, value_pct: float) -> None:
        if not 0 < value_pct < 100:
            raise Refused(f"moisture: {value_pct:g}% is impossible. Give per cent, such as 11.2.")
        message = f"The laboratory found {value_pct:g}% moisture in the cake of cycle {cycle}."
        self._say.event("moisture", message, cycle=cycle, value_pct=value_pct)

    def accept(self) -> None:
        raise Refused("accept_advice: no advice is waiting.")

    def overview(self) -> dict[str, Any]:
        settings = self.config.optimiser
        return {
            "mode": settings.mode if settings else None,
            "moisture_limit_pct": settings.moisture_limit_pct if settings else None,
            "feed_type": None,
            "recipe_s": {name: stage.time_s for name, stage in self.config.timed_stages.items()},
            "recipe_source": "configured",
            "advice": None,
            "pressure_advice": None,
            "status": "The configured times are in force.",
            "feed_types": [],
            "cakes": [],
        }
