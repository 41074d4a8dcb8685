"""The demo's terminal sees the plant as a SCADA system would: over MQTT."""

import contextlib
import json
import queue
from collections.abc import Iterator

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from firmware_py.demo.children import LOOPBACK
from firmware_py.messages import Payload

Heard = queue.SimpleQueue[tuple[str, Payload]]


@contextlib.contextmanager
def subscription(port: int, root: str) -> Iterator[Heard]:
    heard = Heard()

    def take(_client: object, _data: object, message: mqtt.MQTTMessage) -> None:
        with contextlib.suppress(ValueError):
            heard.put((message.topic.rpartition("/")[2], json.loads(message.payload)))

    def subscribe(*_: object) -> None:
        client.subscribe([(f"{root}/{topic}", 0) for topic in ("telemetry", "event")])

    client = mqtt.Client(CallbackAPIVersion.VERSION2)
    client.on_connect = subscribe
    client.on_message = take
    client.connect(LOOPBACK, port)
    client.loop_start()
    try:
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()
