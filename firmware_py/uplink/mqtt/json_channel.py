"""JSON over MQTT, under `filterctl/<site>/<node>/`."""

import time
from collections import deque
from functools import partial

import msgspec

from firmware_py.config.uplink import Mqtt
from firmware_py.protocol.messages import Payload, timestamp
from firmware_py.store.database import TOPICS
from firmware_py.uplink.commands.request import Request, decode_command
from firmware_py.uplink.mqtt.channel import BrokerChannel, ChannelContext
from firmware_py.uplink.mqtt.connection import TOO_LARGE, Connection, Outcome, Will
from firmware_py.uplink.mqtt.outbox import Item
from firmware_py.uplink.payloads import (
    Status,
    alarm_states,
    listed_alarms,
    standing_alarms,
    topic_root,
)

_STATUS_SOONEST_S, _STATUS_LATEST_S = 2.0, 30.0
_STATUS_LAPSES_S = 90
_WAITING_ACKS = 3000
_encode = msgspec.json.encode


class JsonChannel(BrokerChannel):
    prefix = "filterctl/"

    def __init__(self, context: ChannelContext, settings: Mqtt) -> None:
        self._root = topic_root(context.config.gateway)
        client_id = settings.client_id or self._root.replace("/", ":")
        super().__init__("mqtt", client_id, settings, context)
        # An ack tells of a refused bundle, and an ACL may be older than the alarms topic.
        self.optional_topics |= {f"{self._root}/support", f"{self._root}/alarms"}
        if not self.settings.commands:
            self.optional_topics |= {f"{self._root}/cmd", f"{self._root}/ack"}
        self._acks: deque[bytes] = deque(maxlen=_WAITING_ACKS)
        self._notices: dict[str, tuple[bytes, bool, Outcome | None]] = {}
        """At most one of each waits: status, description, alarms, support."""
        self._status: Status | None = None
        self._status_s = 0.0
        self._alarm_states: object = None
        self._alarms: object = None
        self._may_retain = True
        self._leaving = self._left = self._is_guest = False

    def share(self, connection: Connection) -> None:
        """Give up its own connection, and with it the last will, for a place on another."""
        self._may_retain = self.connection.limits.retain
        self.connection.close(with_will=False)
        self.connection, self._is_guest = connection, True
        connection.listeners.append(self)
        if connection.is_connected:
            self.connected()

    def will(self) -> Will:
        return Will(f"{self._root}/status", _encode(Status(online=False)), retain=True)

    def connected(self) -> None:
        self.listen(f"{self._root}/cmd", self._read)
        self._status = self._alarms = self._alarm_states = None
        self._update_status(time.monotonic())
        self._describe()
        self.outbox.promote_small_backlogs()

    def disconnected(self) -> None:
        super().disconnected()
        self._notices.clear()

    def offer(self, topic: str, payload: Payload) -> None:
        if not self.connection.is_connected:
            return
        if topic in TOPICS:
            self.outbox.offer(topic, _encode(payload))
        elif topic == "description":
            self._notices[topic] = (_encode(payload), True, None)
        elif topic == "overview" and alarm_states(payload) != self._alarm_states:
            self._update_alarms()

    def publish_support(self, bundle: bytes, then: Outcome) -> None:
        self._notices["support"] = (bundle, False, then)

    def review(self, now_s: float) -> None:
        super().review(now_s)
        is_due = now_s - self._status_s >= _STATUS_SOONEST_S
        if is_due and self.connection.is_connected and not self._leaving:
            self._update_status(now_s)

    def pump(self, now_s: float) -> bool:
        connection, outbox = self.connection, self.outbox
        if not connection.is_connected:
            return False
        while connection.in_flight < connection.limits.window and self._send_next():
            pass
        if self._leaving or outbox.is_up_to_date():
            return False
        # Part of the window is left free, so that a live message never waits for an answer.
        room = max(connection.limits.window * 4 // 5, 1) - connection.in_flight
        if room <= 0:
            return False
        items = outbox.take_backlog(room, now_s)
        for item in items:
            self._send_item(item)
        return len(items) < room and outbox.has_backlog_ready(now_s)

    def can_read_later(self, now_s: float) -> bool:
        """Never where a stop could come."""
        return (
            not self.settings.commands
            and self.connection.can_gather_receipts(now_s)
            and self.outbox.is_up_to_date()
        )

    def is_flushed(self) -> bool:
        return not (self.connection.in_flight or self._notices or self._acks or self.outbox.live)

    def publish_offline(self, reason: str) -> None:
        self._leaving = True
        status = self._current_status()
        status.update({"online": False, "time": timestamp(time.time()), "reason": reason})
        self._notices["status"] = (_encode(status), True, self._has_left)

    def close(self) -> None:
        if not self._is_guest:
            self.connection.close(with_will=not self._left)

    def _has_left(self, refusal: str | None) -> None:
        self._left = refusal is None

    def _send_next(self) -> bool:
        if self._notices:
            topic = next(iter(self._notices))
            payload, retain, then = self._notices.pop(topic)
            # With no will to say otherwise, "online" must not outlast the gateway.
            lapses = self._is_guest and topic == "status" and not self._leaving
            self.connection.publish(
                f"{self._root}/{topic}",
                payload,
                retain=retain and self._may_retain,
                then=then,
                expiry_s=_STATUS_LAPSES_S if lapses else None,
            )
        elif self.outbox.live:
            self._send_item(self.outbox.live.popleft())
        elif self._acks:
            payload = self._acks.popleft()
            self.connection.publish(f"{self._root}/ack", payload)
        else:
            return False
        return True

    def _send_item(self, item: Item) -> None:
        then = partial(self._item_answered, item)
        self.connection.publish(f"{self._root}/{item.topic}", item.payload, then=then)

    def _item_answered(self, item: Item, refusal: str | None) -> None:
        if refusal == TOO_LARGE:
            self.outbox.set_aside(item)
        elif refusal:
            self.outbox.refused(item, time.monotonic())
        else:
            self.outbox.delivered(item)

    def _current_status(self) -> Status:
        snapshot, store = self.context.snapshot, self.context.store
        overview = snapshot.overview or {}
        return Status(
            online=True,
            version=snapshot.health["version"],
            commands=self.settings.commands,
            overruns=overview.get("overruns", 0),
            device_errors=overview.get("device_errors", 0),
            backlog=self.outbox.backlog(),
            drops=store.drops,
            alarms=standing_alarms(overview),
        )

    def _update_status(self, now_s: float) -> None:
        status = self._current_status()
        if status == self._status and now_s - self._status_s < _STATUS_LATEST_S:
            return
        self._status, self._status_s = status, now_s
        changing = {
            "time": timestamp(time.time()),
            "uptime_s": self.context.snapshot.health["uptime_s"],
            "store_bytes": self.context.store.size_bytes,
        }
        self._notices["status"] = (_encode({**status, **changing}), True, None)
        connection = self.connection
        # Where nothing is retained, a late subscriber can only wait for the next.
        repeats = not (connection.limits.retain and self._may_retain)
        if repeats or f"{self._root}/description" in connection.refusals:
            self._describe()
        if repeats or f"{self._root}/alarms" in connection.refusals:
            self._alarms = None
        self._update_alarms()

    def _describe(self) -> None:
        if description := self.context.snapshot.description:
            self.offer("description", description)

    def _update_alarms(self) -> None:
        overview = self.context.snapshot.overview
        if overview and (alarms := listed_alarms(overview)) != self._alarms:
            self._alarms, self._alarm_states = alarms, alarm_states(overview)
            payload = {"time": timestamp(time.time()), "alarms": alarms}
            self._notices["alarms"] = (_encode(payload), True, None)

    def _read(self, payload: bytes) -> list[Request]:
        return [self.request(*decode_command(payload), self._reply)]

    def _reply(self, answer: Payload) -> None:
        self._acks.append(_encode(answer))
