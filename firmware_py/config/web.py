"""The config's `[web]`."""

from hal.table import Table


class Web(Table, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: int = 8080
