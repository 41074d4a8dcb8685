"""One connection to the broker, kept up for good and driven from the caller's select loop.

Each attempt has a new paho client: paho's own queues are unbounded and its reconnection repeats
a stale will. Only opening the socket (DNS, TCP, TLS) has a thread.
"""

import math
import random
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import paho.mqtt.client as paho
from msgspec import structs
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from firmware_py.config.uplink import Mqtt
from firmware_py.uplink.call_queue import CallQueue
from firmware_py.uplink.mqtt import client as mqtt_client
from firmware_py.uplink.mqtt.limits import BrokerLimits

TOO_LARGE = "larger than the broker's packet limit"
_HEADER_BYTES = 16
_STEP_S = 0.25
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 4.0
_STABLE_S = 10.0
_ANSWER_S, _FIRST_ANSWER_S = 10.0, 1.0
_READS_AT_ONCE = 200
_GATHER_S = 0.5
"""Several receipts read together cost little more than one."""
_UNSUPPORTED_VERSION = 0x84
_WITH_WILL = 0x04

Outcome = Callable[[str | None], object]
"""Called with None once the broker has taken a message, or with its reason for refusing."""


class Will(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class _Sent(NamedTuple):
    topic: str
    size_bytes: int
    then: Outcome | None


class Listener:
    """What a connection tells its owner."""

    def will(self) -> Will | None:
        return None

    def socket_opened(self) -> None:
        """The socket is open, and CONNECT is about to be sent."""

    def connected(self) -> None: ...

    def received(self, message: paho.MQTTMessage) -> None: ...

    def disconnected(self) -> None: ...


class Connection:
    def __init__(
        self, settings: Mqtt, client_id: str, listener: Listener, calls: CallQueue
    ) -> None:
        self.is_connected = False
        self.version_5 = settings.protocol != "3.1.1"
        self.problem: str | None = None
        """Why the last attempt failed or the connection ended."""
        self.down_since_s = time.monotonic()
        self.opened_s = self.lost_s = self._read_s = -math.inf
        self.limits = BrokerLimits(settings)
        self.listeners = [listener]
        """The first has the will."""
        self.went_unanswered = False
        """Whether the last attempt opened a socket, on a port that has never spoken MQTT."""
        self.refusals: dict[str, str] = {}
        """Topics that the broker last refused to take or to send, and why."""
        self.address = mqtt_client.address(settings)
        self._settings, self._client_id = settings, client_id
        self._calls = calls
        self._client: paho.Client | None = None
        self._in_flight: dict[int, _Sent] = {}
        self._unfenced: list[int] = []
        """Those of them that only a later round trip can confirm."""
        self._fenced: set[int] = set()
        self._subscribing: dict[int, str] = {}
        self._fences: dict[int, Callable[[], object]] = {}
        self._retry_s: float | None = 0.0
        """When to try next; None while connecting, connected or closed."""
        self._delay_s = _FIRST_RETRY_S
        self._speaks_5: bool | None = {"5": True, "3.1.1": False}.get(settings.protocol)
        self._probing = self._closed = self._heard = False
        self._verdict: ReasonCode | None = None
        self._socket_error = ""
        self._web_port: str | None = None
        self._reconnects = self._has_answered = False

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    @property
    def is_trying(self) -> bool:
        """Whether an attempt is under way or has succeeded."""
        return not self._closed and not self._retry_s

    def due_s(self, now_s: float) -> float:
        """When `service` is next needed."""
        if self.is_connected:
            return now_s + self.limits.keepalive_s / 4
        return self._retry_s if self._retry_s is not None else now_s + _STEP_S

    def room_bytes(self, topic: str) -> int:
        """The largest payload that the broker would take there."""
        return self.limits.packet_bytes - len(topic.encode()) - _HEADER_BYTES

    def fileno(self) -> int:
        connection = self._client.socket() if self._client else None
        return connection.fileno() if connection else -1

    def wants_write(self) -> bool:
        return self._client is not None and self._client.want_write()

    def has_buffered(self) -> bool:
        """TLS may hold decrypted bytes that select cannot see."""
        pending = getattr(self._client.socket(), "pending", None) if self._client else None
        return bool(pending and pending())

    def publish(
        self,
        topic: str,
        payload: bytes,
        *,
        retain: bool = False,
        then: Outcome | None = None,
        expiry_s: int | None = None,
    ) -> None:
        """At QoS 1, if the broker has it. The caller keeps `in_flight` within the window."""
        limits = self.limits
        size_bytes = len(payload) + len(topic.encode()) + _HEADER_BYTES
        if size_bytes > limits.packet_bytes:
            if then:
                then(TOO_LARGE)
            else:
                self.refusals[topic] = TOO_LARGE
        elif self._client:
            properties = mqtt_client.expiring(expiry_s) if expiry_s and self.version_5 else None
            retain &= limits.retain
            mid = self._client.publish(topic, payload, limits.qos, retain, properties).mid
            self._in_flight[mid] = _Sent(topic, size_bytes, then)
            if self._needs_fence(size_bytes):
                self._unfenced.append(mid)

    def publish_unconfirmed(self, topic: str, payload: bytes) -> None:
        if self._client:
            self._client.publish(topic, payload)

    def subscribe(self, topic: str) -> None:
        if not self._client:
            return
        if self.version_5:
            options = SubscribeOptions(qos=1, retainAsPublished=True)
            _, mid = self._client.subscribe(topic, options=options)
        else:
            _, mid = self._client.subscribe(topic, qos=1)
        self._subscribing[mid or 0] = topic

    def fence(self, topic: str, then: Callable[[], object]) -> None:
        """Call `then` once the broker has dealt with all that was sent before.

        The round trip is an UNSUBSCRIBE from `topic`, which must not be subscribed to.
        """
        if self._client:
            self._fences[self._client.unsubscribe(topic)[1] or 0] = then

    def can_gather_receipts(self, now_s: float) -> bool:
        """Whether it awaits only receipts, which hold nothing up, and has just been read."""
        return (
            now_s < self._read_s + _GATHER_S
            and 0 < len(self._in_flight) < self.limits.window // 2
            and not (self._fences or self._subscribing)
        )

    def read(self) -> None:
        self._read_s = time.monotonic()
        for _ in range(_READS_AT_ONCE):
            self._heard = False
            self._run(paho.Client.loop_read)
            if not self._heard:
                return

    def write(self) -> None:
        if self._unfenced:
            mids, self._unfenced = self._unfenced, []
            self._fenced.update(mids)
            self.fence(f"{self._in_flight[mids[0]].topic}/fence", partial(self._confirm, mids))
        if self.wants_write():
            self._run(paho.Client.loop_write)

    def service(self, now_s: float) -> None:
        if self._retry_s is not None and now_s >= self._retry_s:
            self._begin()
        elif self.is_connected:
            self.limits.age(now_s)
            self._run(paho.Client.loop_misc)
        elif self._client:
            self._await_answer(now_s - self.opened_s)

    def restart(self, *, with_will: bool) -> None:
        """Leave, and connect anew. Under 3.1.1 only a dropped socket has the will published."""
        if self._client and self.is_connected and (self.version_5 or not with_will):
            reason = ReasonCode(PacketTypes.DISCONNECT, identifier=_WITH_WILL)
            self._client.disconnect(reason if with_will else None)
            self.write()
        if self._client:
            self._end("closed")
        self.problem = None

    def close(self, *, with_will: bool) -> None:
        self._closed, self._retry_s = True, None
        self.restart(with_will=with_will)

    def _needs_fence(self, size_bytes: int) -> bool:
        """Under 3.1.1, mosquitto acknowledges a message that is too large, and then hangs up."""
        untried = size_bytes > self.limits.proven_bytes
        return not self.limits.qos or (untried and not self.version_5)

    def _await_answer(self, waited_s: float) -> None:
        """An old broker (amqtt) may choke silently on the parts of an MQTT 5 CONNECT. To tell
        that from a slow broker, a bare CONNECT asks it outright."""
        if waited_s > _ANSWER_S:
            self._unanswered("the broker does not answer. Check it, and [mqtt] port and protocol.")
        elif waited_s > _FIRST_ANSWER_S and self._is_guessing() and not self._probing:
            self._try_again_at_once()
            self._probing = True

    def _is_guessing(self) -> bool:
        return self._speaks_5 is None and self.version_5

    def _try_again_at_once(self) -> None:
        before = self.problem, self._delay_s
        self._end("")
        self.problem, self._delay_s = before
        self._retry_s = None if self._closed else 0.0

    def _begin(self) -> None:
        self._retry_s = None
        client = mqtt_client.new_client(self._client_id + "-probe" * self._probing, self.version_5)
        limits, self._reconnects = self.limits, False
        if not self._probing and (will := self.listeners[0].will()):
            client.will_set(will.topic, will.payload, limits.qos, will.retain and limits.retain)
        settings = structs.replace(self._settings, keepalive_s=limits.keepalive_s)

        def open_socket() -> None:
            if self.went_unanswered:
                self._web_port = mqtt_client.explain_web_port(settings)
            failure = mqtt_client.open_socket(client, settings, bare=self._probing)
            self._calls.post(partial(self._socket_opened, client, failure))

        threading.Thread(target=open_socket, name="connect", daemon=True).start()

    def _socket_opened(self, client: paho.Client, failure: str | None) -> None:
        self._client, self.opened_s = client, time.monotonic()
        self._verdict, self._socket_error = None, ""
        self.went_unanswered = False
        if failure or self._closed:
            self.limits.forget()
            self._end(failure or "closed")
            return
        client.on_connect = self._on_connect
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = self._on_unsubscribe
        client.on_log = self._on_log  # paho gives a TLS alert away only in its log
        if not self._probing:
            self.listeners[0].socket_opened()

    def _run(self, step: Callable[[paho.Client], object]) -> None:
        if not (client := self._client):
            return
        try:
            step(client)
        except Exception as error:  # paho raises all sorts on bytes that are not MQTT
            self._hung_up(f"its answer was not understood ({error!r:.100}). Check [mqtt] port.")
            return
        if client.socket() is None:
            self._hung_up(None)

    def _hung_up(self, why: str | None) -> None:
        verdict = self._verdict
        unsupported = verdict is not None and verdict.value == _UNSUPPORTED_VERSION
        if self.is_connected:
            self.lost_s = time.monotonic()
            self.limits.lost([sent.size_bytes for sent in self._in_flight.values()], self.lost_s)
            self._end(why or mqtt_client.explain_loss(verdict))
        elif self._reconnects or (verdict and self.limits.refused(verdict.value)):
            self._try_again_at_once()
        elif self._is_guessing() and (unsupported or verdict is None):
            self._try_again_at_once()
            self.version_5 = False
        elif verdict:
            if unsupported and self._settings.protocol == "auto":
                self._speaks_5 = None  # the broker has been replaced
            self._end(mqtt_client.explain_refusal(verdict.value, str(verdict)))
        else:
            has_will = not self.version_5 and self.listeners[0].will()
            delay_s = self._delay_s
            self._unanswered(why or mqtt_client.explain_hang_up(self._settings, self._socket_error))
            if has_will and self.limits.hung_up_on_will() and not self._closed:
                self._retry_s, self._delay_s, self.went_unanswered = 0.0, delay_s, False

    def _unanswered(self, why: str) -> None:
        self._end(self._web_port or why)
        self.went_unanswered = not self._has_answered

    def _end(self, why: str) -> None:
        now_s, was_connected = time.monotonic(), self.is_connected
        if self._client and (connection := self._client.socket()):
            connection.close()
        self._client, self.is_connected, self.problem = None, False, why
        self._in_flight, self._subscribing, self._fences = {}, {}, {}
        self._unfenced, self._fenced = [], set()
        # A connection that keeps dropping, as when two gateways share a name, counts as down.
        if was_connected and now_s - self.opened_s > _STABLE_S:
            self._delay_s, self.down_since_s = _FIRST_RETRY_S, now_s
        self._retry_s = None if self._closed else now_s + self._delay_s * random.uniform(0.5, 1)
        self._delay_s = min(2 * self._delay_s, _LAST_RETRY_S)
        self.version_5, self._probing = self._speaks_5 is not False, False
        for listener in self.listeners if was_connected else ():
            listener.disconnected()

    def _on_connect(
        self, client: paho.Client, _data: Any, _flags: Any, reason: ReasonCode, properties: Any
    ) -> None:
        self._has_answered, self._web_port = True, None
        if self.version_5 and reason.value != _UNSUPPORTED_VERSION:
            self._speaks_5 = True
        if reason.is_failure:
            self._verdict = reason
            self._reconnects = self._probing and bool(self._speaks_5)
            return
        if self._probing or not self.limits.accepted(self.version_5, properties):
            self._reconnects = True
            client.disconnect()
            return
        client.on_log = None
        self.is_connected, self.problem, self.refusals = True, None, {}
        for listener in self.listeners:
            listener.connected()

    def _on_disconnect(self, _c: Any, _d: Any, flags: Any, reason: ReasonCode, _p: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._verdict = reason

    def _on_message(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        self._heard = True
        for listener in self.listeners:
            listener.received(message)

    def _on_publish(self, _c: Any, _d: Any, mid: int, reason: ReasonCode, _p: Any) -> None:
        self._heard = len(self._in_flight) > 1  # else reading on would mostly find nothing
        if mid not in self._fenced and mid not in self._unfenced:
            self._confirm([mid], str(reason) if reason.is_failure else None)

    def _confirm(self, mids: list[int], refusal: str | None = None) -> None:
        self._fenced.difference_update(mids)
        for sent in filter(None, (self._in_flight.pop(mid, None) for mid in mids)):
            if not refusal:
                self.limits.proven_bytes = max(self.limits.proven_bytes, sent.size_bytes)
            self._outcome(sent.topic, sent.then, refusal)

    def _outcome(self, topic: str, then: Outcome | None, refusal: str | None) -> None:
        if refusal:
            self.refusals[topic] = refusal
        else:
            self.refusals.pop(topic, None)
        if then:
            then(refusal)

    def _on_subscribe(self, _c: Any, _d: Any, mid: int, reasons: list[ReasonCode], _p: Any) -> None:
        if topic := self._subscribing.pop(mid, None):
            self._outcome(topic, None, str(reasons[0]) if reasons[0].is_failure else None)

    def _on_unsubscribe(self, _c: Any, _d: Any, mid: int, _reasons: Any, _p: Any) -> None:
        self._heard = True
        if then := self._fences.pop(mid, None):
            then()

    def _on_log(self, _client: Any, _data: Any, level: int, text: str) -> None:
        if level == paho.MQTT_LOG_ERR:
            self._socket_error = text.partition("socket: ")[2]
