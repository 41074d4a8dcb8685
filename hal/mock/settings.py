"""The config's `[mock]`: what the simulated plant is really like."""

from hal.table import Table


class Mock(Table, frozen=True, kw_only=True):
    seed: int = 0
