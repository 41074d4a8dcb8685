"""The config's `[optimiser]`."""

from typing import Annotated, Literal

from msgspec import Meta

from hal.table import Fraction, NonNegative, Positive, Table


class Optimiser(Table, frozen=True, kw_only=True):
    mode: Literal["advise", "apply"] = "advise"
    moisture_limit_pct: Annotated[float, Meta(gt=0, lt=100)] | None = None
    laboratory_sd_pct: Positive = 0.03
    tariff_per_kwh: NonNegative | None = None
    cake_solids_by_volume: Fraction = 0.5
