"""The config's `[slurry]`. What is absent is identified or left unreported."""

from typing import Annotated

from msgspec import Meta

from hal.table import Fraction, Positive, Table


class Slurry(Table, frozen=True, kw_only=True):
    viscosity_pa_s: Positive | None = None
    filtrate_density_kg_m3: Positive = 1000
    solids_density_kg_m3: Positive | None = None
    solids_fraction: Fraction | None = None
    compressibility: Annotated[float, Meta(ge=0, lt=1)] | None = None
