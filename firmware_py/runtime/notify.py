"""systemd's notification socket. Without one, this does nothing."""

import contextlib
import os
import socket

_LONGEST_GAP_S = 1.0


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, so that no child process can speak for the tick.
        address = os.environ.pop("NOTIFY_SOCKET", "")
        watchdog_usec = os.environ.pop("WATCHDOG_USEC", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        limit_s = int(watchdog_usec) / 1e6 if watchdog_usec.isdecimal() else 2 * _LONGEST_GAP_S
        self._gap_s = min(_LONGEST_GAP_S, limit_s / 4)
        self._fed_s: float | None = None

    def ticked(self, now_s: float) -> None:
        """Only a completed tick calls this, so a hung one starves the watchdog."""
        if self._fed_s is None:
            self._send("READY=1")
        if self._fed_s is None or now_s - self._fed_s >= self._gap_s:
            self._fed_s = now_s
            self._send("WATCHDOG=1")

    def close(self) -> None:
        self._send("STOPPING=1")
        self._socket.close()

    def _send(self, state: str) -> None:
        if self._address:
            with contextlib.suppress(OSError):
                self._socket.sendto(state.encode(), self._address)
