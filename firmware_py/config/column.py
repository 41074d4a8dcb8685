"""The config's `[column]`."""

from hal.table import Positive, Table


class Column(Table, frozen=True, kw_only=True):
    h1_m: Positive = 1.4
    h2_m: Positive = 2.4
    froth_density_kg_m3: Positive = 250
    set_point_m: Positive | None = None
