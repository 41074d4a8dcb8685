"""The filter's cleaned totals, what they say of the cake, and the forecast of the feed's end."""

from collections.abc import Generator, Mapping

from control.filtration.rls import RuthRls
from control.filtration.totaliser import Totaliser
from firmware_py.config.root import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.summaries.cake import CakeFields


class CakeWatch:
    def __init__(self, config: Config, say: Annunciator, memory: object) -> None:
        self.config = config
        self._filtrate, self._gain = Totaliser(), Totaliser()
        self.begin(None, None)

    def begin(self, target_filtrate_kg: float | None, target_gain_kg: float | None) -> None:
        self.filtrate_kg: float | None = None
        self.filtrate_l: float | None = None
        self.filter_gain_kg: float | None = None
        self.flow_l_min: float | None = None
        self.chamber_full = self.disturbed = False
        self._target_kg = target_filtrate_kg
        self._filtrate.restart(5e-4 * (target_filtrate_kg or 0))
        self._gain.restart(5e-4 * (target_gain_kg or 0))
        self._filtrate.expect_change(0, (target_filtrate_kg or 0) / 10)
        self._gain.expect_change(0, (target_gain_kg or 0) / 10)
        self._rls = RuthRls()
        self._time_s = self._integral = self._pressure_kpa = 0.0
        self._fields: dict[str, float | None] = dict.fromkeys(CakeFields.__annotations__)
        self._end_s: float | None = None

    def update(self, time_s: float, values: Mapping[str, float | None], stage: str) -> None:
        litres = 1000 / self.config.slurry.filtrate_density_kg_m3
        mass, gain = values.get("filtrate_mass_kg"), values.get("filter_mass_kg")
        self.filter_gain_kg = None if gain is None else self._gain.update(time_s, gain)
        self.filtrate_kg = self.filtrate_l = self.flow_l_min = self._end_s = None
        if mass is None:
            return
        self.filtrate_kg = self._filtrate.update(time_s, mass)
        self.filtrate_l = self.filtrate_kg * litres
        self.flow_l_min = self._filtrate.rate_kg_s * litres * 60
        self.disturbed = self._filtrate.disturbed
        pressure = values.get("feed_pressure_kpa") or values.get("regulator_kpa")
        if stage != "feed" or not pressure or pressure < 0:
            return
        self._integral += pressure * (time_s - self._time_s)
        self._time_s = time_s
        self._rls.update(self.filtrate_l, self._integral)
        if self._rls.determined:
            a, b = self._rls.a, self._rls.b
            self._fields.update(
                ruth_a_kpa_s_l2=a,
                ruth_b_kpa_s_l=b,
                ruth_a_s_l2=a / pressure,
                ruth_b_s_l=b / pressure,
                feed_pressure_end_kpa=pressure,
                feed_pressure_mean_kpa=self._integral / max(time_s, 1e-9),
                feed_filtrate_l=self.filtrate_l,
            )
            if self._target_kg:
                volume = self._target_kg * litres
                self._end_s = time_s + (a * volume**2 + b * volume - self._integral) / pressure

    def end_feed(self, complete: bool) -> Generator[None, None, dict[str, float | None]]:
        yield
        return dict(self._fields)

    def published(self) -> dict[str, float | None]:
        return {
            "filtrate_l": self.filtrate_l,
            "flow_l_min": self.flow_l_min,
            "ruth_a_s_l2": self._fields["ruth_a_s_l2"],
            "ruth_b_s_l": self._fields["ruth_b_s_l"],
            "feed_end_s": self._end_s,
        }

    def idle(self) -> None:
        self.flow_l_min = self._end_s = None
