"""The config's `[optimiser]`."""

from typing import Literal

from hal.table import Positive, Table


class Optimiser(Table, frozen=True, kw_only=True):
    mode: Literal["advise", "apply"] = "advise"
    moisture_limit_pct: Positive | None = None
