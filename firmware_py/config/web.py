"""The config's `[web]`."""

import re
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from hal.table import Table

_AUTHORITY = re.compile(r"([A-Za-z0-9_.-]{1,253}|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?")


class Web(Table, frozen=True, kw_only=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=1, le=65535)] = 8080
    allowed_hosts: tuple[str, ...] = ()
    token_file: Path | None = None
    token_credential: Annotated[str, Meta(min_length=1, max_length=255)] | None = None
    simulator_socket: Path | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.:%-]{1,253}", self.host, re.ASCII) or self.host.count(":") == 1:
            raise ValueError(
                'host takes an address alone, such as "127.0.0.1", or "0.0.0.0" for every '
                "network. Give port as a key of its own."
            )
        for name in self.allowed_hosts:
            if not _AUTHORITY.fullmatch(name):
                raise ValueError(
                    f"allowed_hosts cannot hold {name!r:.80}. Give each name as it stands in the "
                    'browser, without https://, a path or a wildcard: "press1.plant.example".'
                )
        if self.token_file and self.token_credential:
            raise ValueError("has both token_file and token_credential. Remove one.")
