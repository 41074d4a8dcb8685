"""What carries a Modbus request to a unit and brings its reply back."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

GiveWay = Callable[[], bool]
"""Asked during a wait: True abandons it, because something more urgent needs the line."""

GIVE_WAY_CHECK_S = 0.01
EXCEPTION = 0x80
MASK_WRITE = 22
KNOWN_REQUESTS = 256
"""A bus asks the same things at every tick, so what follows from a request is worked out once."""


class Line(Protocol):
    def exchange(self, unit: int, request: bytes, give_way: GiveWay | None) -> bytes:
        """The reply to this very request, both from the function code on; or raise a fault."""


def read_request(table: int, start: int, count: int) -> bytes:
    return struct.pack(">BHH", table, start, count)


def is_read(request: bytes) -> bool:
    return request[0] <= 4


@lru_cache(maxsize=KNOWN_REQUESTS)
def reply_size(request: bytes) -> int:
    """Of an ordinary reply, from the function code on."""
    if not is_read(request):
        return 7 if request[0] == MASK_WRITE else 5
    count = int.from_bytes(request[3:5])
    return 2 + (2 * count if request[0] > 2 else (count + 7) // 8)
