"""What JSON and Sparkplug share: a connection, an outbox, and their health."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from paho.mqtt.client import MQTTMessage

from firmware_py.config.root import Config
from firmware_py.config.uplink import Mqtt
from firmware_py.protocol.messages import Payload
from firmware_py.store.writer import Store
from firmware_py.uplink.call_queue import CallQueue
from firmware_py.uplink.commands.dispatcher import CommandDispatcher
from firmware_py.uplink.commands.request import Request
from firmware_py.uplink.journal import EventLog
from firmware_py.uplink.mqtt.connection import TOO_LARGE, Connection, Listener
from firmware_py.uplink.mqtt.outbox import Outbox
from firmware_py.uplink.mqtt.retained import RetainedDetector
from firmware_py.uplink.payloads import BrokerHealth
from firmware_py.uplink.snapshot import Snapshot

_QUEUED_S = 10.0
_DISABLED = "Commands over MQTT are disabled. Set commands = true under [mqtt], and restart."


@dataclass(frozen=True)
class ChannelContext:
    config: Config
    store: Store
    snapshot: Snapshot
    dispatcher: CommandDispatcher
    calls: CallQueue
    journal: EventLog


class BrokerChannel(Listener, ABC):
    prefix: str
    """Of its topics."""

    def __init__(self, name: str, client_id: str, settings: Mqtt, context: ChannelContext) -> None:
        self.name = name
        self.context = context
        self.settings = settings
        self.connection = Connection(self.settings, client_id, self, context.calls)
        self.outbox = Outbox(context.store, name, self.settings.backlog_rate_hz)
        self.optional_topics: set[str] = set()
        """An ACL may refuse these without an alarm."""
        self.detectors: dict[str, RetainedDetector] = {}
        """By the topic that commands come on."""
        self._logged = ""
        self._packet_bytes = 0

    @abstractmethod
    def offer(self, topic: str, payload: Payload) -> None:
        """A message from the tick. Telemetry, events and cycles have just been stored."""

    @abstractmethod
    def pump(self, now_s: float) -> bool:
        """Hand the connection what it has room for. True if more waits only for its pace."""

    @abstractmethod
    def is_flushed(self) -> bool:
        """Whether the broker has confirmed everything."""

    @abstractmethod
    def publish_offline(self, reason: str) -> None:
        """Publish that the gateway is offline, and nothing more after it."""

    @abstractmethod
    def close(self) -> None: ...

    def is_receiving(self) -> bool:
        """Whether, once connected, anybody takes the backlog."""
        return True

    def can_read_later(self, now_s: float) -> bool:
        """Whether nothing that the broker may send is worth waking for."""
        return False

    def listen(self, topic: str, read: Callable[[bytes], list[Request]]) -> None:
        """Take commands from `topic` for as long as this connection lasts."""
        if topic not in self.detectors:
            take = self.context.dispatcher.take
            self.detectors[topic] = RetainedDetector(self.connection, topic, read, take)

    def request(
        self, fields: object, refusal: str | None, reply: Callable[[Payload], None]
    ) -> Request:
        refusal = refusal if self.settings.commands else _DISABLED
        return Request(fields, self.name, reply, time.monotonic() + _QUEUED_S, refusal)

    def serve_detectors(self, now_s: float) -> float:
        """Returns when they next have work."""
        due_s = math.inf
        for detector in self.detectors.values():
            detector.service(now_s)
            due_s = min(due_s, detector.due_s)
        return due_s

    def received(self, message: MQTTMessage) -> None:
        if detector := self.detectors.get(message.topic):
            detector.receive(bytes(message.payload), bool(message.retain))

    def disconnected(self) -> None:
        for detector in self.detectors.values():
            detector.abandon()
        self.detectors = {}
        self.outbox.rewind()

    def health(self) -> BrokerHealth:
        connection = self.connection
        protocol = "5" if connection.version_5 else "3.1.1"
        return BrokerHealth(
            address=connection.address,
            connected=connection.is_connected,
            protocol=protocol if connection.is_connected else None,
            problem=connection.problem or self._refusal(),
            backlog=self.outbox.backlog(),
        )

    def review(self, now_s: float) -> None:
        self.connection.service(now_s)
        self.outbox.save_if_due(now_s)
        self._log_changes()
        if self._packet_bytes < (packet_bytes := self.connection.limits.packet_bytes):
            self.outbox.retry_set_aside()
        self._packet_bytes = packet_bytes

    def oversized(self) -> str | None:
        """What the broker's packet limit is keeping back."""
        count = self.outbox.too_large
        return f"{count} of the stored messages" if count else None

    def problems(self) -> dict[str, str]:
        if refusal := self._refusal():
            return {f"{self.name}_refused": refusal}
        down_s = time.monotonic() - self.connection.down_since_s
        if self.connection.problem and down_s >= self.settings.alarm_after_s:
            return {f"{self.name}_broker": self._absence()}
        return {}

    def _log_changes(self) -> None:
        """A cause is logged at once and only once, though its alarm waits."""
        connection = self.connection
        if connection.is_connected:
            version = "5" if connection.version_5 else "3.1.1"
            limits = connection.limits
            lacks = ", at QoS 0" * (not limits.qos) + ", with nothing retained" * (
                not limits.retain
            )
            kind, line = self.name, f"Connected to {connection.address} with MQTT {version}{lacks}."
        elif connection.problem:
            kind, line = "warning", self._absence()
        else:
            return
        if line != self._logged:
            self._logged = line
            self.context.journal.log(kind, line, self.name)

    def _absence(self) -> str:
        return (
            f"No {self.name} connection to the broker at {self.connection.address}: "
            f"{self.connection.problem} Messages are kept until it is back."
        )

    def _refusal(self) -> str | None:
        if not self.connection.is_connected:
            return None
        refusals = {
            topic: why
            for topic, why in self.connection.refusals.items()
            if topic.startswith(self.prefix) and topic not in self.optional_topics
        }
        if what := self.oversized() or next(
            (t for t in refusals if refusals[t] == TOO_LARGE), None
        ):
            return (
                f"The broker at {self.connection.address} takes no packet over "
                f"{self.connection.limits.packet_bytes} bytes, which keeps back {what}. Raise "
                "its limit. History is kept until then."
            )
        for topic, why in refusals.items():
            return (
                f"The broker at {self.connection.address} refuses {topic}: {why}. Check its ACL "
                "for this gateway's user. History is kept until it is accepted."
            )
        return None
