"""The config's `[mqtt]`, `[sparkplug]` and `[store]`."""

from hal.table import Positive, Table


class Mqtt(Table, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: int = 1883
    commands: bool = False


class Sparkplug(Table, frozen=True, kw_only=True):
    group: str


class Storage(Table, frozen=True, kw_only=True):
    max_size_mb: Positive = 1000
