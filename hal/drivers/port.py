"""A serial port, held exclusively, whose every failure is a PortFault with the remedy."""

import contextlib
import errno
import os
import select
import sys
import time
from pathlib import Path
from typing import NamedTuple

import serial

from hal.drivers.faults import PortFault
from hal.settings.bus import Parity

if sys.platform == "win32":
    _TermiosError = OSError
else:
    from termios import error as _TermiosError  # which is not an OSError

_ERRORS = (OSError, _TermiosError, ValueError)
_ON_LINUX = sys.platform == "linux"
"""Elsewhere, as on a laptop at a balance, a serial port cannot be waited on with poll."""
_GLANCE_S = 0.005
_BUSY = "is in use. Stop the other program: a running filterctl, a terminal, or ModemManager."
_DENIED = "may not be opened by this user. Add the user to the dialout group, then log in again."
_REMEDIES = {
    errno.ENOENT: "does not exist. Plug the adapter in, and compare with ls /dev/serial/by-id.",
    errno.EACCES: _DENIED,
    errno.EPERM: _DENIED,
    errno.EAGAIN: _BUSY,
    errno.EBUSY: _BUSY,
}


class Framing(NamedTuple):
    baud: int
    data_bits: int = 8
    parity: Parity = "none"
    stop_bits: int = 1

    def __str__(self) -> str:
        return f"{self.baud} {self.data_bits}{self.parity[0].upper()}{self.stop_bits}"

    @property
    def byte_s(self) -> float:
        return (1 + self.data_bits + (self.parity != "none") + self.stop_bits) / self.baud


class Port:
    def __init__(self, path: Path, framing: Framing) -> None:
        self._path = path
        try:
            self._serial = _open(path, framing)
        except _ERRORS as error:
            remedy = _REMEDIES.get(
                getattr(error, "errno", None) or 0,
                f"cannot be used as a serial port at {framing}. Check the path and the adapter.",
            )
            raise PortFault(f"{path} {remedy}") from None
        if _ON_LINUX:
            self._descriptor = self._serial.fileno()
            self._arrivals = select.poll()
            self._arrivals.register(self._descriptor, select.POLLIN)

    def fileno(self) -> int:
        return self._serial.fileno()

    def receive(self, timeout_s: float) -> bytes:
        """Whatever has arrived, waiting up to `timeout_s` for a first byte."""
        try:
            if not _ON_LINUX:
                return self._receive_anywhere(timeout_s)
            if not self._arrivals.poll(timeout_s * 1000 if timeout_s > 0 else 0):
                return b""
            data = os.read(self._descriptor, 4096)
        except BlockingIOError:
            return b""
        except _ERRORS:
            data = b""
        if not data:
            raise self._gone()
        return data

    def _receive_anywhere(self, timeout_s: float) -> bytes:
        until_s = time.monotonic() + timeout_s
        while not (count := self._serial.in_waiting) and time.monotonic() < until_s:
            time.sleep(_GLANCE_S)
        return self._serial.read(count)

    def send(self, data: bytes) -> None:
        """Never waits: a port with no room for one short frame is not sending."""
        try:
            sent = os.write(self._descriptor, data) if _ON_LINUX else self._serial.write(data) or 0
        except _ERRORS:
            sent = 0
        if sent < len(data):
            raise self._gone()

    def require_present(self) -> None:
        """A port whose name now leads elsewhere may give no error, only silence."""
        with contextlib.suppress(OSError):
            if not _ON_LINUX or os.path.samestat(
                self._path.stat(), os.fstat(self._serial.fileno())
            ):
                return
        raise self._gone()

    def close(self) -> None:
        self._descriptor = -1  # its number may be given to another file
        self._serial.close()

    def _gone(self) -> PortFault:
        return PortFault(f"{self._path} has stopped working. Check the adapter and its USB cable.")


def _open(path: Path, framing: Framing) -> serial.Serial:
    try:
        port = serial.Serial(
            str(path) if sys.platform != "win32" else path.name,
            framing.baud,
            framing.data_bits,
            framing.parity[0].upper(),
            framing.stop_bits,
            timeout=0,
            write_timeout=0.5,
            exclusive=True,
        )
    except _TermiosError as error:
        # Virtual ports have no parity or word length, and refuse to be given one.
        plain = framing._replace(data_bits=8, parity="none")
        if error.args[0] != errno.EINVAL or framing == plain:
            raise
        return _open(path, plain)
    if _ON_LINUX and framing.parity != "none":
        import termios

        # pyserial leaves parity unchecked. With this, a byte that fails it arrives as a zero.
        with contextlib.suppress(termios.error):
            flags = termios.tcgetattr(port.fileno())
            flags[0] = flags[0] & ~termios.IGNPAR | termios.INPCK
            termios.tcsetattr(port.fileno(), termios.TCSANOW, flags)
    return port
