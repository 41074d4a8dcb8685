"""The config's `[mqtt]`, `[sparkplug]` and `[store]`."""

import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, field

from hal.table import NonNegative, Positive, Table

_Name = Annotated[str, Meta(min_length=1, max_length=255)]
_SPARKPLUG_ID = re.compile(r"[^/+#\x00-\x1f\x7f-\x9f]{1,64}")


class Mqtt(Table, frozen=True, kw_only=True):
    host: _Name = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    commands: bool = False
    json: bool = True
    protocol: Literal["auto", "5", "3.1.1"] = "auto"
    client_id: _Name | None = None
    keepalive_s: Annotated[int, Meta(ge=1, le=3600)] = 10
    alarm_after_s: NonNegative = 30
    backlog_rate_hz: Annotated[float, Meta(ge=1, le=1e6)] = 4000
    username: _Name | None = None
    password_file: Path | None = None
    password_credential: _Name | None = None
    tls: bool | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def __post_init__(self) -> None:
        if re.search(r"[/@\s\x00]", self.host) or self.host.count(":") == 1:
            raise ValueError(
                'host takes a name or an address alone, such as "broker.plant.example". '
                "Give port, tls and username as keys of their own."
            )
        if self.password_file and self.password_credential:
            raise ValueError("has both password_file and password_credential. Remove one.")
        if (self.password_file or self.password_credential) and not self.username:
            raise ValueError("has a password but no username. Add username.")
        if self.key_file and not self.cert_file:
            raise ValueError("has key_file but no cert_file. Add the gateway's certificate.")
        if self.tls is False and (self.ca_file or self.cert_file):
            raise ValueError("has tls = false and a certificate file. Remove one of them.")

    @property
    def uses_tls(self) -> bool:
        if self.tls is None:
            return bool(self.ca_file or self.cert_file or self.port == 8883)
        return self.tls

    @property
    def tcp_port(self) -> int:
        return self.port or (8883 if self.uses_tls else 1883)


class Sparkplug(Table, frozen=True, kw_only=True):
    group: str
    primary_host: str | None = None
    deadband_pct: Annotated[float, Meta(ge=0, le=100)] = 0
    deadbands: dict[str, NonNegative] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, name in (("group", self.group), ("primary_host", self.primary_host)):
            if name is not None and not _SPARKPLUG_ID.fullmatch(name):
                raise ValueError(
                    f"{key} {name!r:.80} cannot be part of a Sparkplug topic. Use 1 to 64 "
                    "characters without /, + or #."
                )


class Storage(Table, frozen=True, kw_only=True):
    max_size_mb: Positive = 1000
