"""A subscriber with a session that outlasts the broker's restarts, and a login if need be."""

import threading

import paho.mqtt.client as mqtt

from tests.support.broker import Subscriber
from tests.uplink.secure import password_of


class Historian(Subscriber):
    def __init__(self, port, user=None, certificates=None, topic="#"):
        self.messages = []
        subscribed = threading.Event()
        self.client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, "historian", clean_session=False
        )
        if user:
            self.client.username_pw_set(user, password_of(user))
            self.client.tls_set(certificates / "ca.crt")
        self.client.reconnect_delay_set(0.1, 0.5)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.connect("localhost" if user else "127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(10)
