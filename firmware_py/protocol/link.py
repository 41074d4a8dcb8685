"""The socket between the control and uplink processes: lines of JSON, and no call that blocks."""

import select
import socket
from collections import deque

import msgspec

from firmware_py.protocol.messages import Payload

_CHUNK_BYTES = 65_536
_decode = msgspec.json.Decoder(tuple[str, Payload]).decode
encode = msgspec.json.Encoder(enc_hook=lambda number: number.tolist()).encode
"""Strict JSON, in which numpy's numbers are plain ones and NaN is null."""


def encode_frame(topic: str, payload: Payload) -> bytes:
    return encode((topic, payload)) + b"\n"


class Link:
    """One end. Frames wait here until the socket takes them; the sender bounds `waiting`."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self._socket = end
        self._arrivals = select.poll()
        self._arrivals.register(end, select.POLLIN)
        self._unsent: deque[bytes] = deque()
        self._unread = b""
        self.closed = False
        """True once the other process has gone."""

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def waiting(self) -> int:
        """Frames that the socket has not yet taken."""
        return len(self._unsent)

    def send(self, topic: str, payload: Payload) -> None:
        self.send_frame(encode_frame(topic, payload))

    def send_frame(self, frame: bytes) -> None:
        self._unsent.append(frame)
        self.flush()

    def flush(self) -> None:
        while self._unsent:
            frame = self._unsent[0]
            try:
                sent = self._socket.send(frame)
            except OSError:  # full, or the other end has gone, which `receive` will report
                return
            if sent < len(frame):
                self._unsent[0] = frame[sent:]
                return
            self._unsent.popleft()

    def is_readable(self) -> bool:
        """Much cheaper than a `receive` that finds nothing."""
        return bool(self._arrivals.poll(0))

    def receive(self) -> list[tuple[str, Payload]]:
        """The whole frames in one bounded read."""
        try:
            chunk = self._socket.recv(_CHUNK_BYTES)
        except BlockingIOError:
            return []
        except OSError:
            chunk = b""
        if not chunk:
            self.closed = True
            return []
        *lines, self._unread = (self._unread + chunk).split(b"\n")
        return [_decode(line) for line in lines]

    def close(self) -> None:
        self.closed = True
        self._socket.close()
