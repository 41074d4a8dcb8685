"""The config's `[diagnosis]`."""

from hal.table import Table


class Diagnosis(Table, frozen=True, kw_only=True):
    enabled: bool = True
