"""Finds a balance by listening, and keeps reading it.

One maker's read command starts another's calibration. So nothing is sent until the user has named
the make, and then only its read command, at one speed, to one port that has stayed quiet.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol, cast

from msgspec.structs import replace
from serial.tools import list_ports

from hal.drivers.balance.frames import Frame
from hal.drivers.balance.protocols import DIALECTS, decode, recognise
from hal.drivers.balance.session import BalanceSession, to_reading
from hal.drivers.faults import PortFault
from hal.probe.search import BAUDS
from hal.settings import BalanceInput
from hal.settings.balance import BalanceProtocol

_OVERHEAR_S = 2.5  # two frames of a balance that prints each second
_PATIENT_S = 15.0  # at a lone port, where nothing else is kept waiting
_QUIET_S = 1.2
_REPLY_S = 1.0
_LOST_S = 30.0
_RETRY_S = 1.0
_SLICE_S = 0.2
_MOST_BYTES = 2048


class Weight(NamedTuple):
    time_s: float
    grams: float


class WeightSource(Protocol):
    status: str
    """Where the weights come from, or why there are none."""

    def run(self, take: Callable[[Weight], None]) -> None:
        """Until it is closed."""

    def close(self) -> None: ...

    def begin(self, pressure_kpa: float) -> None:
        """A run has started."""

    def now_s(self) -> float: ...

    def ports(self) -> list[str]: ...

    def choose(self, port: str | None, protocol: str | None) -> None: ...


class SerialBalance:
    def __init__(
        self,
        port: str | None,
        protocol: str | None,
        baud: int | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.status = "Looking for a balance."
        self._given, self._baud = port, baud
        self._chosen = port, protocol
        self._clock = clock
        self._closed, self._interrupted = False, threading.Event()

    def now_s(self) -> float:
        return self._clock()

    def begin(self, pressure_kpa: float) -> None:
        """The pressure is set by hand."""

    def ports(self) -> list[str]:
        if self._given:
            return [self._given]
        return sorted(port.device for port in list_ports.comports() if port.hwid != "n/a")

    def choose(self, port: str | None, protocol: str | None) -> None:
        self._chosen = port or self._given, protocol
        self._interrupted.set()

    def close(self) -> None:
        self._closed = True
        self._interrupted.set()

    def run(self, take: Callable[[Weight], None]) -> None:
        while True:
            self._interrupted.clear()
            if self._closed:
                return
            chosen, protocol = self._chosen
            ports = [chosen] if chosen else self.ports()
            if not ports:
                self.status = "There is no serial port. Plug the balance's adapter in."
            for port in ports:
                if self._interrupted.is_set():
                    break
                try:
                    if balance := self._find(port, protocol, alone=len(ports) == 1):
                        self._read(balance, take)
                        break
                except PortFault as fault:
                    self.status = str(fault)
            self._interrupted.wait(_RETRY_S)

    def _find(self, port: str, protocol: str | None, alone: bool) -> BalanceInput | None:
        heard_by = BalanceInput(
            port=Path(port), mode="listen", parity="none", baud=self._baud or BAUDS[0]
        )
        named = cast("BalanceProtocol | None", protocol)
        may_ask = named and alone and DIALECTS[named].polls
        if not may_ask:
            self.status = (
                f"Listening on {port}. Set the balance to send continuously, or choose its port "
                "and make so that it can be asked."
            )
        heard = self._overhear(
            heard_by, _QUIET_S if may_ask else _PATIENT_S if alone else _OVERHEAR_S
        )
        if named and may_ask and not heard:
            return BalanceInput(port=Path(port), protocol=named, baud=self._baud)
        for baud in [self._baud] if self._baud else BAUDS if heard else []:
            if baud != heard_by.baud:
                heard_by = replace(heard_by, baud=baud)
                heard = self._overhear(heard_by, _OVERHEAR_S)
            if protocols := _protocols(heard):
                chosen = protocol if protocol in protocols else protocols[0]
                return replace(heard_by, protocol=chosen)
            self.status = f"What {port} sends is not a weight. Check the balance's unit and format."
        return None

    def _overhear(self, balance: BalanceInput, patience_s: float) -> bytes:
        heard, until_s = b"", time.monotonic() + patience_s
        with contextlib.closing(BalanceSession(balance)) as session:
            while time.monotonic() < until_s and not self._interrupted.is_set():
                if data := session.listen(_SLICE_S)[0]:
                    until_s = until_s if heard else time.monotonic() + _OVERHEAR_S
                    heard += data
                    if len(heard) > _MOST_BYTES or _protocols(heard, weights=3):
                        break
        return heard

    def _read(self, balance: BalanceInput, take: Callable[[Weight], None]) -> None:
        found = f"{balance.port}, {balance.protocol}"
        if balance.protocol == "generic":
            found += " (a number with no unit is taken as grams)"
        weighed_s = time.monotonic()
        with contextlib.closing(BalanceSession(balance)) as session:
            while not self._interrupted.is_set() and time.monotonic() - weighed_s < _LOST_S:
                session.ask()
                frames = self._reply(session)
                for frame in frames:
                    if frame.grams is not None:
                        weighed_s, self.status = time.monotonic(), found
                        take(Weight(self._clock(), frame.grams))
                    elif frame.kind != "other" or time.monotonic() - weighed_s > _REPLY_S:
                        self.status = to_reading("_g", balance, frame, 0.0).detail or found
                if session.request_count and all(frame.grams is None for frame in frames):
                    session.try_another_request()
                if session.request_count and not frames:
                    self.status = f"{found}: no reply. Check the cable, the make and the baud."
                if session.request_count:
                    self._interrupted.wait(DIALECTS[balance.protocol].fastest_s)

    def _reply(self, session: BalanceSession) -> list[Frame]:
        until_s = time.monotonic() + _REPLY_S
        while time.monotonic() < until_s:
            if frames := session.listen(_SLICE_S)[1]:
                return frames
        return []


def _protocols(heard: bytes, weights: int = 1) -> list[str]:
    """Noise may pass for one bare number, but not for a maker's frame."""
    found = []
    for protocol in recognise(heard):
        count = sum(frame.kind == "weight" for frame in decode(protocol, heard))
        if count >= max(weights, 1 + (protocol == "generic")):
            found.append(protocol)
    return found
