"""The uplink's main loop: from the control process to the store, the brokers and the page."""

import math
import select
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import msgspec

from firmware_py.config.root import Config
from firmware_py.protocol.commands import Ticket
from firmware_py.protocol.link import Link
from firmware_py.protocol.messages import Payload, timestamp
from firmware_py.store.database import TOPICS
from firmware_py.store.kept import needs_flush
from firmware_py.store.reader import History
from firmware_py.store.writer import Store
from firmware_py.uplink.call_queue import CallQueue
from firmware_py.uplink.commands.clock import ClockCheck
from firmware_py.uplink.commands.dispatcher import CommandDispatcher
from firmware_py.uplink.commands.gate import CommandGate
from firmware_py.uplink.journal import EventLog
from firmware_py.uplink.payloads import Health, is_urgent
from firmware_py.uplink.snapshot import Snapshot
from firmware_py.uplink.web_starter import WebStarter
from firmware_py.version import __version__

if TYPE_CHECKING:
    from firmware_py.uplink.mqtt.channel import BrokerChannel
    from firmware_py.uplink.mqtt.json_channel import JsonChannel
    from firmware_py.uplink.mqtt.shared_login import EvictionCheck
    from firmware_py.uplink.support import SupportHandler

_COMMIT_AFTER_S = 0.8
"""Every commit writes a page. So a sample waits this long for others, and at 1 Hz two share one."""
_REVIEW_EVERY_S = 0.8
_COMMIT_SLACK_S, _REVIEW_SLACK_S = 0.25, 0.4
"""Waking is dearer than the work itself, so each waits this long for a message to do that."""
_PACED_WAIT_S = 0.005
_FLUSH_S, _FAREWELL_S = 1.0, 0.6
_SHARING = (
    "The broker allows one session a login, so JSON now shares Sparkplug's connection, and status "
    "has no last will. To part them, give [sparkplug] a username of its own."
)


class Uplink:
    def __init__(self, config: Config, link: Link, journal: EventLog) -> None:
        self.said_goodbye = False
        self._config, self._link, self._journal = config, link, journal
        self._started_s = time.monotonic()
        self._store = Store(config.gateway.state_dir, config.store)
        self._calls = CallQueue()
        self._clock = ClockCheck(self._store, time.time())
        self._dispatcher = CommandDispatcher(CommandGate(self._store, self._clock), self._forward)
        self._channels: list[BrokerChannel] = []
        self._support: SupportHandler | None = None
        self._json: JsonChannel | None = None
        self._evictions: EvictionCheck | None = None
        self._problems: dict[str, str] = {}
        link.send("alarms", {})  # clears those of an uplink that died
        history = History(config.gateway.state_dir)
        self.snapshot = Snapshot(history, self._health(), self._calls, self._dispatcher.take)
        self._open_channels()
        self._page = WebStarter(config, self.snapshot) if config.web else None
        self._commit_s = math.inf
        self._review_s = self._service_s = self._wait_s = self._committed_s = 0.0
        self._connected: list[bool] = []
        self._must_sync = self._must_write_all = False

    def run(self, frames: list[tuple[str, Payload]]) -> None:
        """Until the control process says goodbye or is gone. `frames` have been read already."""
        self._take(frames)
        while not (self.said_goodbye or self._link.closed):
            self._turn()

    def report(self, kind: str, message: str, **fields: str) -> None:
        """An event of the uplink's own."""
        event = {"time": timestamp(time.time()), "kind": kind, "message": message, **fields}
        self._take([("event", event)])

    def close(self, reason: str) -> None:
        """Takes under 2 s, whatever the broker does."""
        self._dispatcher.close()
        self._must_sync = self._must_write_all = True
        self._turn_until(_FLUSH_S, _has_delivered_all)
        for channel in self._channels:
            channel.publish_offline(reason)
        self._turn_until(_FAREWELL_S, lambda c: c.is_flushed() or not c.connection.is_connected)
        for channel in self._channels:
            channel.close()
            channel.outbox.save()
        if self._page:
            self._page.close()
        self._store.close()
        self._calls.close()

    def _open_channels(self) -> None:
        """Imported here, so that a gateway pays only for what it uses."""
        config = self._config
        if not (config.mqtt or config.sparkplug):
            return
        from firmware_py.uplink.mqtt.channel import ChannelContext

        parts = (self._store, self.snapshot, self._dispatcher, self._calls, self._journal)
        context = ChannelContext(config, *parts)
        if config.mqtt and config.mqtt.json:
            from firmware_py.uplink.mqtt.json_channel import JsonChannel
            from firmware_py.uplink.support import SupportHandler

            channel = self._json = JsonChannel(context, config.mqtt)
            self._channels.append(channel)
            self._support = SupportHandler(context, channel)
            self._dispatcher.take_support = self._support.take
        if config.sparkplug:
            from firmware_py.uplink.sparkplug.channel import SparkplugChannel

            self._channels.append(SparkplugChannel(context, config.sparkplug))
        if len(self._channels) > 1:
            from firmware_py.uplink.mqtt.shared_login import EvictionCheck

            self._evictions = EvictionCheck(*(channel.connection for channel in self._channels))

    def _turn_until(self, limit_s: float, is_done: Callable[["BrokerChannel"], bool]) -> None:
        deadline_s = time.monotonic() + limit_s
        self._wait_s = 0.0
        self._turn()
        while not all(map(is_done, self._channels)) and time.monotonic() < deadline_s:
            self._wait_s = min(self._wait_s, 0.02)
            self._turn()

    def _turn(self) -> None:
        ready = self._wait()
        if self._link in ready:
            self._take(self._link.receive())
            if self._link.closed:
                return  # the outputs may need making safe before anything else
        if self._calls in ready:
            self._calls.run()
        for channel in self._channels:
            if channel.connection in ready:
                channel.connection.read()
        if self._must_sync or self._dispatcher.has_work:
            self._flush_and_answer()
        self._link.flush()
        self._send_and_tidy(time.monotonic())

    def _flush_and_answer(self) -> None:
        self._dispatcher.advance()
        if self._must_sync or self._dispatcher.needs_commit:
            self._store.commit(everything=self._must_write_all)
            self._must_sync = self._must_write_all = False
            self._commit_s = math.inf
        self._dispatcher.release()

    def _send_and_tidy(self, now_s: float) -> None:
        if self._json and self._evictions and self._evictions.each_evicts_the_other():
            self._json.share(self._channels[-1].connection)
            self._evictions = None
            self.report("service", _SHARING)
        connected = [channel.connection.is_connected for channel in self._channels]
        if now_s >= self._review_s or now_s >= self._service_s or connected != self._connected:
            self._review_s, self._service_s = now_s + _REVIEW_EVERY_S, math.inf
            self._connected = connected
            self._review(now_s)
        self._wait_s = self._review_s + _REVIEW_SLACK_S - now_s
        for channel in self._channels:
            if channel.pump(now_s):
                self._wait_s = min(self._wait_s, _PACED_WAIT_S)
            self._wait_s = min(self._wait_s, channel.serve_detectors(now_s) - now_s)
            channel.connection.write()
            self._service_s = min(self._service_s, channel.connection.due_s(now_s))
        if now_s >= self._commit_s:
            self._commit_s, self._committed_s = math.inf, now_s
            self._store.commit(sync=False, everything=False)
        commit_s = self._commit_s + _COMMIT_SLACK_S
        self._wait_s = max(min(self._wait_s, self._service_s - now_s, commit_s - now_s), 0.0)

    def _wait(self) -> list[object]:
        """Those that have something to be read."""
        readers: list[Any] = [self._calls]
        writers: list[Any] = []
        buffered: list[object] = []
        is_leaving, now_s = self.said_goodbye or self._link.closed, time.monotonic()
        if not self._link.closed:
            readers.append(self._link)
            writers += [self._link] if self._link.waiting else []
        for channel in self._channels:
            if (connection := channel.connection).wants_write() and connection.fileno() >= 0:
                writers.append(connection)
            if (is_leaving or not channel.can_read_later(now_s)) and connection.fileno() >= 0:
                readers.append(connection)
                buffered += [connection] if connection.has_buffered() else []
        return select.select(readers, writers, [], 0.0 if buffered else self._wait_s)[0] + buffered

    def _take(self, frames: list[tuple[str, Payload]]) -> None:
        self.snapshot.heard_s = time.monotonic()
        for topic, payload in frames:
            if topic in TOPICS:
                payload = self._keep(topic, payload)
            elif topic == "memory":
                self._store.remember(payload["key"], payload["value"])
                self._must_sync |= needs_flush(payload["key"])
                self._commit_soon()
            elif topic == "ack":
                self._dispatcher.answered(payload)
                self._must_write_all = True
            elif topic == "overview":
                self.snapshot.overview = payload
            elif topic == "description":
                self.snapshot.description = payload
                self._store.note("description", payload)
            elif topic == "recording":
                self._store.record_trip(payload)
                self._commit_s = self._committed_s + _COMMIT_AFTER_S
            elif topic == "goodbye":
                self.said_goodbye = True
            for channel in self._channels:
                channel.offer(topic, payload)

    def _keep(self, topic: str, payload: Payload) -> Payload:
        payload = self._store.append(topic, payload)
        if topic == "telemetry":
            self.snapshot.telemetry = payload
            self._commit_soon()
            return payload
        self._commit_s = self._committed_s + _COMMIT_AFTER_S
        if topic == "event":
            self._journal.log(payload["kind"], payload["message"], payload.get("alarm", ""))
        if is_urgent(topic, payload):
            self._must_sync = self._must_write_all = True
        return payload

    def _commit_soon(self) -> None:
        self._commit_s = min(self._commit_s, self.snapshot.heard_s + _COMMIT_AFTER_S)

    def _review(self, now_s: float) -> None:
        wall_s = time.time()
        self._clock.advance(wall_s, self.snapshot.overview)
        problems = self._store.problems | self._dispatcher.problems() | self._clock.problems(wall_s)
        if self._page and self._page.problem:
            problems["page"] = self._page.problem
        if self._support:
            self._support.service(now_s)
        for channel in self._channels:
            channel.review(now_s)
            problems |= channel.problems()
        if problems != self._problems:
            self._problems = problems
            self._link.send("alarms", dict(problems))
        self.snapshot.health = self._health()

    def _health(self) -> Health:
        brokers = {channel.name: channel.health() for channel in self._channels}
        return Health(
            version=__version__,
            uptime_s=int(time.monotonic() - self._started_s),
            brokers=brokers,
            backlog=max((broker["backlog"] for broker in brokers.values()), default=0),
            drops=self._store.drops,
            store_bytes=self._store.size_bytes,
            store_max_bytes=int(self._config.store.max_size_mb * 1e6),
            problems=self._problems,
        )

    def _forward(self, ticket: Ticket) -> None:
        self._link.send("ticket", msgspec.to_builtins(ticket))


def _has_delivered_all(channel: "BrokerChannel") -> bool:
    if not channel.connection.is_connected:
        return not channel.connection.is_trying
    draining = channel.is_receiving() and channel.outbox.has_backlog_ready(time.monotonic())
    return channel.is_flushed() and not draining
