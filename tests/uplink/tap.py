"""A loopback relay in front of a broker. It records MQTT's packets, and can cut or swallow them."""

import contextlib
import select
import socket
import threading
import time
from dataclasses import dataclass, field

CONNECT, PUBLISH, SUBSCRIBE, DISCONNECT = 1, 3, 8, 14


class Reader:
    def __init__(self, content):
        self.rest = bytes(content)

    def take(self, count):
        if count > len(self.rest):
            raise EOFError
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def number(self, count):
        return int.from_bytes(self.take(count), "big")

    def varint(self):
        value, shift = 0, 0
        while True:
            byte = self.number(1)
            value |= (byte & 127) << shift
            shift += 7
            if byte < 128:
                return value

    def sized(self):
        return self.take(self.number(2))


@dataclass
class Publish:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    inbound: bool = False


@dataclass
class Subscribe:
    topic: str
    qos: int


@dataclass
class Disconnect:
    reason: int


@dataclass
class Conversation:
    """One connection: its CONNECT, and then what followed, in order."""

    version: int = 0
    client_id: str = ""
    clean: bool = False
    session_expiry_s: int = 0
    will: Publish | None = None
    packets: list = field(default_factory=list)

    def note(self, head, body, inbound):
        kind = head >> 4
        if kind == CONNECT:
            self._connect(body)
        elif kind == PUBLISH:
            topic, qos = body.sized().decode(), head >> 1 & 3
            body.take(2 if qos else 0)
            self._properties(body)
            self.packets.append(Publish(topic, body.rest, qos, bool(head & 1), inbound))
        elif kind == SUBSCRIBE:
            body.take(2)
            self._properties(body)
            self.packets.append(Subscribe(body.sized().decode(), body.number(1) & 3))
        elif kind == DISCONNECT and not inbound:
            self.packets.append(Disconnect(body.number(1) if body.rest else 0))

    def _connect(self, body):
        body.sized()
        self.version, flags = body.number(1), body.number(1)
        self.clean = bool(flags & 2)
        body.take(2)
        properties = self._properties(body)
        while properties.rest:
            name = properties.number(1)
            value = properties.number({0x11: 4, 0x21: 2, 0x27: 4}[name])
            if name == 0x11:
                self.session_expiry_s = value
        self.client_id = body.sized().decode()
        if flags & 4:
            self._properties(body)
            topic, payload = body.sized().decode(), body.sized()
            self.will = Publish(topic, payload, flags >> 3 & 3, bool(flags & 32))

    def _properties(self, body):
        return Reader(body.take(body.varint()) if self.version == 5 else b"")


class Tap:
    def __init__(self, broker_port, parse=True):
        self.conversations = []
        self.swallowing = self.is_down = False
        self._broker_port, self._parse, self._era = broker_port, parse, 0
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self._era += 1

    def _accept(self):
        with contextlib.suppress(OSError):
            while client := self._server.accept()[0]:
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, client):
        era, conversation = self._era, Conversation()
        with contextlib.suppress(OSError), client, socket.socket() as broker:
            if self.is_down:
                time.sleep(0.3)  # closing at once can hang a bridge: see docs/fleet.md
                return
            broker.connect(("127.0.0.1", self._broker_port))
            self.conversations.append(conversation)
            unread = {client: b"", broker: b""}
            while era == self._era and not self.is_down:
                for source in select.select([client, broker], [], [], 0.02)[0]:
                    if not (chunk := source.recv(65_536)):
                        return
                    if self._parse:
                        unread[source] = _note(
                            conversation, unread[source] + chunk, source is broker
                        )
                    if not self.swallowing:
                        (client if source is broker else broker).sendall(chunk)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.cut()
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


def _note(conversation, unread, inbound):
    while True:
        reader = Reader(unread)
        try:
            head, body = reader.number(1), reader.take(reader.varint())
        except EOFError:
            return unread
        conversation.note(head, Reader(body), inbound)
        unread = reader.rest
