"""Which request an RTU reply belongs to. No I/O.

An RTU reply does not name its request, so a late one looks like the answer to the next request
of the same size. But a unit answers in order. So every unanswered request is remembered, and a
reply goes to the oldest that it could answer; the requests before that one will never be answered.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from hal.drivers.crc import crc16
from hal.drivers.modbus.line import EXCEPTION, KNOWN_REQUESTS, is_read, reply_size

FORGET_S = 5.0
_LONGEST_FRAME = 256


@dataclass(slots=True, eq=False)
class ModbusRequest:
    frame: bytes
    head: bytes
    """How its reply begins."""
    reply_length: int
    is_read: bool
    sent_s: float = 0.0
    given_up_s: float = math.inf
    """Set once a repeat has been answered: silence until then shows that it was lost."""

    @classmethod
    def of(cls, unit: int, request: bytes) -> "ModbusRequest":
        return cls(*_framed(unit, request))


@lru_cache(maxsize=KNOWN_REQUESTS)
def _framed(unit: int, request: bytes) -> tuple[bytes, bytes, int, bool]:
    frame, size, reads = bytes([unit]) + request, reply_size(request), is_read(request)
    head = bytes([unit, request[0], size - 2]) if reads else frame[:6]
    return frame + crc16(frame), head, size + 3, reads


class Replies:
    def __init__(self) -> None:
        self._open: defaultdict[int, list[ModbusRequest]] = defaultdict(list)
        self._heard = bytearray()

    def expect(self, request: ModbusRequest) -> None:
        self._open[request.frame[0]].append(request)

    def forget_old(self, unit: int, now_s: float) -> bool:
        """Whether any request was given up for good."""
        if not (before := self._open[unit]):
            return False
        self._open[unit] = [
            one for one in before if now_s < min(one.sent_s + FORGET_S, one.given_up_s)
        ]
        return len(self._open[unit]) < len(before)

    def rival(self, request: ModbusRequest) -> ModbusRequest | None:
        """The latest request whose reply may still come, and could not be told from this one's."""
        for one in reversed(self._open[request.frame[0]]):
            if one.head == request.head:
                return one
        return None

    def only_twins(self, request: ModbusRequest) -> bool:
        """Whether every reply that could pass for its own would answer the same question."""
        waiting = self._open[request.frame[0]]
        return all(one.frame == request.frame for one in waiting if one.head == request.head)

    def give_up(self, request: ModbusRequest, at_s: float) -> None:
        """Forget it and its like at `at_s`."""
        for one in self._open[request.frame[0]]:
            if one.head == request.head:
                one.given_up_s = min(at_s, one.sent_s + FORGET_S)

    def withdraw(self, request: ModbusRequest) -> None:
        waiting = self._open[request.frame[0]]
        if request in waiting:
            waiting.remove(request)

    def feed(self, data: bytes) -> Iterator[tuple[ModbusRequest, bytes]]:
        """Each whole, valid reply with its request. Anything else is passed over."""
        self._heard += data
        start = 0
        while start + 5 <= len(self._heard):
            if found := self._reply_at(start):
                del self._heard[: start + len(found[1])]
                start = 0
                yield found
            else:
                start += 1
        del self._heard[:-_LONGEST_FRAME]

    def drop_if_spoilt(self, request: ModbusRequest) -> None:
        """A frame of its reply's shape with a wrong checksum was its reply: no other will come."""
        waiting = self._open[request.frame[0]]
        last = self._heard[-request.reply_length :]
        shaped = len(last) == request.reply_length and last.startswith(request.head)
        if shaped and waiting == [request]:
            waiting.clear()
            self._heard.clear()

    def _reply_at(self, start: int) -> tuple[ModbusRequest, bytes] | None:
        heard = self._heard
        waiting = self._open.get(heard[start], [])
        for index, request in enumerate(waiting):
            if heard.startswith(request.head, start):
                length = request.reply_length
            elif heard[start + 1] == request.frame[1] | EXCEPTION:
                length = 5
            else:
                continue
            frame = bytes(heard[start : start + length])
            if len(frame) == length and crc16(frame[:-2]) == frame[-2:]:
                del waiting[: index + 1]
                return request, frame
        return None
