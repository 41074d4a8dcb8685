"""Keeps one balance's reading fresh, whether it must be asked or sends by itself."""

import time
from collections.abc import Iterator

from hal.drivers.balance.frames import PAUSE_S, Frame
from hal.drivers.balance.protocols import DIALECTS, framing_of, parser_for, settings_of
from hal.drivers.balance.session import BalanceSession, to_reading
from hal.drivers.driver import Driver, Shared
from hal.drivers.faults import NoReply
from hal.settings.balance import BalanceInput
from hal.settings.base import Wiring, of_kind

REPLY_S = 0.5
_LISTEN_S = 0.15
_UNASKED_FRAMES = 4
"""More weights than this for one request mean that it sends by itself."""
_NO_WEIGHT = Frame("other")


def drivers(shared: Shared, wiring: Wiring) -> Iterator[Driver]:
    for name, balance in of_kind(wiring.inputs, BalanceInput).items():
        yield BalanceDriver(shared, name, balance)


class BalanceDriver(Driver):
    _session: BalanceSession

    def __init__(self, shared: Shared, name: str, balance: BalanceInput) -> None:
        super().__init__(shared, balance.place, [name])
        self._name, self._balance = name, balance
        self._parser = parser_for(balance.protocol, balance.unit, balance.weight)
        self._interval_s = self._pace.interval_s([balance], DIALECTS[balance.protocol].fastest_s)
        self._takes_s = 0.02 + 24 * framing_of(balance).byte_s
        self._asked_s = self._ask_s = self._weighed_s = 0.0
        self._weights_since_asking = 1
        self._answered = False
        self._excuse: Frame | None = None

    def _open(self) -> None:
        self._session = BalanceSession(self._balance, self._parser)
        self._weighed_s = time.monotonic()
        self._ask_s = self._weighed_s + 1.5 * PAUSE_S
        self._weights_since_asking, self._answered, self._excuse = 1, False, None

    def _close(self) -> None:
        self._session.close()

    def _step(self) -> float:
        now_s = time.monotonic()
        if now_s >= self._ask_s:
            self._ask(now_s)
        data, frames = self._session.listen(min(self._ask_s - now_s, _LISTEN_S))
        now_s = time.monotonic()
        if data:
            self._failures = 0
            self._excuse = self._excuse or _NO_WEIGHT
        for frame in frames:
            self._take(frame, now_s)
        if now_s - self._weighed_s > self._balance.stale_after_s:
            self._explain_silence(now_s)
        # Gathering for a moment keeps a port that floods, or trickles, from eating the processor.
        return now_s + 0.005 if data and len(frames) != 1 else now_s

    def _ask(self, now_s: float) -> None:
        if not self._weights_since_asking:
            self._session.port.require_present()
            self.errors += bool(self._session.request_count)
            if not self._answered:
                self._session.try_another_request()
        self._session.ask()
        self._asked_s, self._ask_s = now_s, now_s + REPLY_S
        self._weights_since_asking = 0

    def _take(self, frame: Frame, now_s: float) -> None:
        if frame.kind not in ("weight", "overload", "underload"):
            # One refusal or stray line is no fault: it explains the reading if that goes stale.
            if frame.kind != "other" or not self._excuse:
                self._excuse = frame
            if self._answered and frame.kind != "other":
                self._ask_s = min(self._ask_s, self._asked_s + 2 * self._interval_s)
            return
        self._publish(self._name, to_reading(self._name, self._balance, frame, now_s))
        self._weighed_s, self._answered, self._excuse = now_s, True, None
        self._weights_since_asking += 1
        if self._session.streams or self._weights_since_asking > _UNASKED_FRAMES:
            self._ask_s = now_s + 2 * REPLY_S
        else:
            self._ask_s = self._pace.next_s(self._asked_s, self._interval_s, self._takes_s)

    def _explain_silence(self, now_s: float) -> None:
        self._answered = False
        if self._excuse:
            self._readings[self._name] = to_reading(self._name, self._balance, self._excuse, now_s)
        else:
            detail = (
                f"The balance on {self._place} is silent. Check its power, its cable, and that "
                f"it is set to {settings_of(self._balance)}."
            )
            self._fail_inputs([self._name], NoReply.quality, detail)
            self._session.reconnect()
        self._weighed_s, self._excuse = now_s, None
