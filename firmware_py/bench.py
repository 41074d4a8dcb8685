"""The firmware in virtual time, for hardware-in-the-loop tests."""

import math
import os
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from types import TracebackType
from typing import Any, Self

import msgspec

from firmware_py.config.catalogue import load_catalogue
from firmware_py.config.overrides import load_overridden
from firmware_py.protocol.commands import Ticket
from firmware_py.protocol.link import encode
from firmware_py.protocol.messages import Message, Payload
from firmware_py.runtime.boot import STOPPED_CLEANLY, boot
from firmware_py.simulation.plants import build_plant
from firmware_py.store.writer import Store
from firmware_py.uplink.commands.clock import ClockCheck
from firmware_py.uplink.commands.dispatcher import CommandDispatcher
from firmware_py.uplink.commands.gate import CommandGate
from firmware_py.uplink.commands.request import Request
from firmware_py.uplink.payloads import is_urgent
from hal.mock.hal import MockHal, Plant

_COMMIT_EVERY_MESSAGES = 2000


class Bench:
    """What `filterctl run` runs, interlocks and all, with every driver replaced by a plant.

    Its history and memory are kept in `bench` under the config's `state_dir`, apart from a real
    gateway's, so a second Bench on the same config is a restart. With `remember=False` it starts
    afresh and leaves nothing. `seed` is the built-in plant's; `start_time` labels the first tick.
    `overrides` replaces config keys, as in `{"feed.max_time_s": 60}`; None removes one.
    `telemetry`, `events` and `cycles` are lists of the MQTT payloads so far.
    """

    def __init__(
        self,
        config: str | os.PathLike[str],
        plant: Plant | None = None,
        *,
        seed: int | None = None,
        remember: bool = True,
        start_time: datetime | None = None,
        overrides: Mapping[str, object] | None = None,
    ) -> None:
        settings = load_overridden(Path(config), overrides or {})
        catalogue = load_catalogue(settings)
        self.plant: Any = build_plant(settings, seed) if plant is None else plant
        self.telemetry: list[Payload] = []
        self.events: list[Payload] = []
        self.cycles: list[Payload] = []
        self._rate_hz = settings.gateway.rate_hz
        self._start_s = start_time.timestamp() if start_time else round(time.time(), 3)
        self._ticks = 0
        self._owed_ticks = 0.0
        self._uncommitted = 0
        self._closed = False
        self._scratch = None if remember else TemporaryDirectory(prefix="filterctl-")
        folder = Path(self._scratch.name) if self._scratch else settings.gateway.state_dir / "bench"
        self._store = Store(folder, settings.store)
        self._hal = MockHal(self.plant, settings.inputs, settings.outputs, 1 / self._rate_hz)
        self._controller = boot(settings, self._hal, catalogue, self._store, self._start_s)
        self._controller.posts_overviews = False
        self._clock = ClockCheck(self._store, self._start_s)
        self._tickets: list[Ticket] = []
        # Virtual time may stand still between commands, so no rate of them is a flood.
        self._dispatcher = CommandDispatcher(
            CommandGate(self._store, self._clock), self._tickets.append, self._clocks, False
        )
        self._raise_alarms()
        self._keep([Message("description", dict(self._controller.description))])

    @property
    def time_s(self) -> float:
        """Virtual time so far."""
        return self._ticks / self._rate_hz

    @property
    def outputs(self) -> dict[str, float]:
        """The outputs as last written."""
        return dict(self._hal.outputs)

    @property
    def overview(self) -> Payload:
        """Trips, active alarms, settings and advice, as the page sees them."""
        return _as_json(self._controller.overview())

    def command(self, command: Mapping[str, object]) -> Payload:
        """Run one tick with this command in it, and return its `ack`."""
        self._require_open()
        answers: list[Payload] = []
        self._dispatcher.take(Request(command, "bench", answers.append, math.inf))
        while not answers:
            self._dispatcher.advance()
            self._dispatcher.release()
            if self._tickets:
                self._tick()
        self._commit()
        return answers[0]

    def run(self, seconds: float) -> None:
        """Advance virtual time. A part of a tick is carried over to the next call."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"Bench.run needs a finite time of 0 s or more, not {seconds}.")
        self._owed_ticks += seconds * self._rate_hz
        ticks = math.floor(self._owed_ticks + 1e-6)
        self._owed_ticks -= ticks
        for _ in range(ticks):
            self._tick()

    def run_until(self, test: Callable[[Self], object], timeout_s: float) -> None:
        """Run until `test(bench)` is true, or raise TimeoutError after this much virtual time.

        It is asked after every tick, once there is telemetry to look at.
        """
        if not 0 <= timeout_s < math.inf:
            raise ValueError(
                f"Bench.run_until needs a finite time of 0 s or more, not {timeout_s}."
            )
        last_tick = self._ticks + math.ceil(timeout_s * self._rate_hz - 1e-6)
        while not (self.telemetry and test(self)):
            if self._ticks >= last_tick:
                now = self.telemetry[-1] if self.telemetry else {}
                event = self.events[-1]["message"] if self.events else None
                raise TimeoutError(
                    f"The test was still false after {timeout_s:g} s. The state is "
                    f"{now.get('state')}, the stage {now.get('stage')}, the last event: {event}"
                )
            self._tick()

    def fail_output(self, name: str) -> None:
        """From now on this output stays where it is, and its writes fail."""
        self._hal.fail_output(name)

    def power_cut(self) -> None:
        """End with no clean stop. The next Bench on this config finds what a restart would."""
        if not self._closed:
            self._release()

    def close(self) -> None:
        """Stop cleanly, as on SIGTERM."""
        if not self._closed:
            self._keep([*self._controller.shut_down(), STOPPED_CLEANLY])
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Leaving through an exception is a power cut."""
        if error is None:
            self.close()
        else:
            self.power_cut()

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError("This Bench is closed. Make a new one, which is a restart.")

    def _clocks(self) -> tuple[float, float]:
        return self.time_s, self._start_s + self.time_s

    def _tick(self) -> None:
        self._require_open()
        now_s = self.time_s
        self._ticks += 1
        try:
            messages = self._controller.tick(now_s, self._start_s + now_s, self._tickets)
        except BaseException:
            self._release()
            raise
        self._tickets.clear()
        if messages:
            self._keep(messages)

    def _keep(self, messages: list[Message]) -> None:
        lists = {"event": self.events, "cycle": self.cycles}
        # Nobody could read a scratch store's history.
        keep_sample = self._store.number if self._scratch else self._store.append
        for topic, payload in messages:
            if topic == "telemetry":  # which holds only what JSON would give back
                self.telemetry.append(keep_sample(topic, payload))
            elif topic == "memory":
                self._store.remember(payload["key"], _as_json(payload)["value"])
            elif topic == "description":
                self._store.note("description", _as_json(payload))
            elif topic == "recording":
                self._store.record_trip(_as_json(payload))
            elif topic == "ack":
                self._dispatcher.answered(_as_json(payload))
            else:
                lists[topic].append(self._store.append(topic, _as_json(payload)))
        self._uncommitted += len(messages)
        if self._uncommitted > _COMMIT_EVERY_MESSAGES or any(is_urgent(*m) for m in messages):
            self._commit()

    def _commit(self) -> None:
        self._uncommitted = 0
        self._store.commit(sync=False)
        self._raise_alarms()

    def _raise_alarms(self) -> None:
        clock_problems = self._clock.problems(self._clocks()[1])
        self._controller.uplink_alarms(self._store.problems | clock_problems)

    def _release(self) -> None:
        self._closed = True
        self._hal.close()
        self._clock.advance(self._start_s, self._controller.overview())
        self._store.close()
        if self._scratch:
            self._scratch.cleanup()


def _as_json(payload: Payload) -> Payload:
    """Exactly what a subscriber would decode."""
    decoded: Payload = msgspec.json.decode(encode(payload))
    return decoded
