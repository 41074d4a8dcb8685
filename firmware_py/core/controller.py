"""The tick, which `run`, `simulate`, `replay` and `Bench` share. Only clock and HAL differ."""

import math
from collections.abc import Mapping, Sequence

from firmware_py.config import Config
from firmware_py.config.catalogue import Catalogue
from firmware_py.core import reporter
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.commands import carry_out
from firmware_py.core.config_changes import note_changes
from firmware_py.core.derived import ProcessAlarms, check_value_names, copied
from firmware_py.core.memory import Memory, Recalled
from firmware_py.core.reporter import TripRecording
from firmware_py.core.site import Site
from firmware_py.errors import Refused
from firmware_py.protocol.commands import Command, Effect, Start, Ticket, Unit
from firmware_py.protocol.messages import Message, Payload
from firmware_py.signals import HEARTBEAT
from hal.interface import NO_DATA, Hal

AUTOSTART_WITHIN_S = 30.0
"""Later than this after boot, nobody would expect the plant to move by itself."""
_FIRST_READINGS_S = 1.0
_OVERVIEW_PERIOD_S = 1.0
_DERIVED_PERIOD_S = 0.5
_HEARTBEAT_HALF_PERIOD_S = 0.5
_SLACK_S = 1e-6


class Controller:
    def __init__(
        self,
        config: Config,
        hal: Hal,
        catalogue: Catalogue,
        recalled: Recalled,
        wall_s: float,
    ) -> None:
        self._hal = hal
        self._events = Annunciator()
        self._events.wall_s = wall_s
        self.memory = Memory(recalled, self._events.post)
        self._events.restore(self.memory)
        self.site = Site(config, self._events, self.memory, catalogue)
        self.description = reporter.description(self.site)
        check_value_names(config, self.description["signals"])
        note_changes(config, self._events, self.memory)
        self._alarms = ProcessAlarms(config.alarms, self._events)
        self._copied = copied(config, dict.fromkeys(self.description["signals"]))
        self._derives = bool(config.alarms or self._copied)
        self._derived_due_s = 0.0
        self._recording = TripRecording(config.gateway.rate_hz)
        for warning in self.site.warnings():
            self._events.event("config", warning)
        self._period_s = 1 / config.gateway.rate_hz
        self._publish_period_s = 1 / config.gateway.publish_hz
        self._has_heartbeat = HEARTBEAT in config.outputs
        self._began_s: float | None = None
        self._publish_from_s = -math.inf
        """Half a tick before the next telemetry is due."""
        self._overview_due_s = 0.0
        self._worst_late_s = 0.0
        self._to_start: list[Unit] = []
        self._last_outputs: dict[str, float | None] = {}
        self.overruns = 0
        self.posts_overviews = True
        """False for a caller that asks for `overview` when it wants one."""

    def autostart(self, even_if_interrupted: bool = False) -> None:
        """Start each unit as soon as its devices answer, unless it is tripped.

        `even_if_interrupted`: a person asked, so a feed that was cut short may go on.
        """
        site = self.site
        holds_cake = site.driven is not None and site.driven.vessel.contents != "empty"
        if holds_cake and not even_if_interrupted:
            self.note("The filter did not start by itself, as it is not empty.")
        elif site.filter and (even_if_interrupted or not site.filter.cycles.interrupted):
            self._to_start.append("filter")
        if site.settings.config.controls_level:
            self._to_start.append("column")

    def note(self, message: str) -> None:
        self._events.event("service", message)

    def uplink_alarms(self, alarms: Mapping[str, str]) -> None:
        """The standing problems of the store, the broker and the page."""
        self._events.replace_alarms("uplink", alarms)

    def tick(
        self, now_s: float, wall_s: float, tickets: Sequence[Ticket] = (), late_s: float = 0.0
    ) -> list[Message]:
        """Read, decide and write. Every command gets one `ack`, in order."""
        site, events = self.site, self._events
        if self._began_s is None:
            self._began_s = now_s
        up_s = now_s - self._began_s
        if late_s > self._worst_late_s:
            self._worst_late_s = late_s
        events.advance(now_s, wall_s)
        site.inputs.update(now_s, self._hal)
        site.protect(now_s)
        acks = carry_out(tickets, self._execute, now_s, wall_s) if tickets else []
        if self._to_start:
            self._try_autostart(up_s)
        if site.column:
            site.column.about_to_start = "column" in self._to_start
        outputs = site.step(now_s)
        if self._copied:
            outputs = outputs | self._copied
        if self._has_heartbeat:
            outputs = outputs | {HEARTBEAT: self._heartbeat(up_s)}
        publishes = up_s >= self._publish_from_s and self._publishes(up_s)
        if self._derives and (publishes or up_s >= self._derived_due_s - _SLACK_S):
            self._derive(up_s, outputs)
            outputs = outputs | self._copied
        self._hal.write(outputs)

        if recording := self._recording.add(site, outputs, wall_s):
            events.post(recording)
        if publishes:
            late_ms, self._worst_late_s = 1000 * self._worst_late_s, 0.0
            events.post(Message("telemetry", reporter.telemetry(site, outputs, wall_s, late_ms)))
        self._last_outputs = outputs
        changed = events.save() or acks or recording
        if self.posts_overviews and (changed or up_s >= self._overview_due_s - _SLACK_S):
            self._overview_due_s = up_s + _OVERVIEW_PERIOD_S
            events.post(Message("overview", self.overview()))
        return events.take() + acks if acks else events.take()

    def overview(self) -> Payload:
        """As of the last tick."""
        errors = self._hal.error_count()
        return dict(reporter.overview(self.site, self._last_outputs, self.overruns, errors))

    def shut_down(self) -> list[Message]:
        """End the cycle in progress and finish its review. The HAL is the caller's to close."""
        site = self.site
        site.each(lambda unit: unit.stop(shutting_down=True))
        while site.filter and site.filter.cycles.reviewing:
            site.filter.cycles.work()
        self._events.save()
        return self._events.take()

    def _execute(self, command: Command) -> Payload | None:
        if command.effect is Effect.MAKES_SAFE:
            self._to_start.clear()
        return self.site.execute(command)

    def _try_autostart(self, up_s: float) -> None:
        for name, unit in self.site.units.items():
            if name not in self._to_start:
                continue
            refusal = ""
            if unit.state == "idle":
                try:
                    self.site.execute(Start(unit=name))
                except Refused as why:
                    refusal = f" {why}"
            if unit.state != "idle" or up_s > AUTOSTART_WITHIN_S:
                self._to_start.remove(name)
                if unit.state != "running":
                    remedy = "reset, then start" if unit.state == "tripped" else "start"
                    self.note(f"The {name} did not start by itself. Send {remedy}.{refusal}")

    def _heartbeat(self, up_s: float) -> float:
        half_period_s = max(_HEARTBEAT_HALF_PERIOD_S, self._period_s)
        beat = int((up_s + self._period_s / 2) / half_period_s) % 2
        return float(beat and self.site.inputs.may_beat)

    def _derive(self, up_s: float, outputs: dict[str, float | None]) -> None:
        self._derived_due_s = up_s + _DERIVED_PERIOD_S
        values, quality = reporter.values_of(self.site, outputs)
        self._alarms.update(up_s, values, quality)
        self._copied = copied(self.site.settings.config, values)

    def _publishes(self, up_s: float) -> bool:
        """Telemetry is due. The first waits a moment for every instrument's first reading."""
        from_s, early_s = self._publish_from_s, up_s - self._period_s / 2
        if from_s == -math.inf:
            readings = self.site.inputs.readings.values()
            if up_s < _FIRST_READINGS_S and any(r.quality == NO_DATA for r in readings):
                return False
            from_s = early_s
        # After a stall, carry on from now rather than catch up in a burst.
        self._publish_from_s = max(from_s + self._publish_period_s, early_s)
        return True
