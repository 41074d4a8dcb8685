"""What carries a Modbus request to a unit and brings its reply back."""

from collections.abc import Callable
from typing import Protocol

GiveWay = Callable[[], bool]
"""Asked during a wait: True abandons it, because something more urgent needs the line."""

GIVE_WAY_CHECK_S = 0.01
EXCEPTION = 0x80


class Line(Protocol):
    def exchange(self, unit: int, request: bytes, give_way: GiveWay | None) -> bytes:
        """The reply to this very request, both from the function code on; or raise a Fault."""

    def close(self) -> None: ...
