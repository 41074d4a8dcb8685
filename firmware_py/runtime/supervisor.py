"""Keeps an uplink process alive and talks to it, without the loop ever waiting for it."""

import contextlib
import queue
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable

import msgspec

from firmware_py.protocol.commands import Ticket
from firmware_py.protocol.link import Link, encode_frame
from firmware_py.protocol.messages import Message, Payload

HELD_TELEMETRY = 3000
HELD_OTHER = 1000
"""Messages kept for an uplink that is away. Past these the oldest are dropped, and counted."""
_FRAMES_PER_TICK = 20
_HUNG_AFTER_S = 60.0
_RESTART_DELAYS_S = (0.2, 30.0)
_FAREWELL_S = 4.0


class Supervisor:
    """`receive` and `send` are the tick's. A thread does what may block: starting and reaping."""

    def __init__(self, config: Payload) -> None:
        self._greeting = {"config": encode_frame("config", config)}
        """What each new uplink is told first. Its predecessor may not have stored the memories."""
        self._telemetry: deque[bytes] = deque(maxlen=HELD_TELEMETRY)
        self._other: deque[bytes] = deque(maxlen=HELD_OTHER)
        self._fresh: dict[str, bytes] = {}
        """Only the newest of each matters, and none is ever dropped."""
        self._acks: deque[bytes] = deque()
        self._link: Link | None = None
        self._new_links: queue.SimpleQueue[Link] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_alive, name="uplink", daemon=True)
        self._moved_s = 0.0
        self._dropped = 0
        self._own_alarms: dict[str, str] = {}
        self._its_alarms: dict[str, str] = {}

    @property
    def alarms(self) -> dict[str, str]:
        return self._its_alarms | self._own_alarms

    def start(self, description: Payload) -> None:
        self._greeting["description"] = encode_frame("description", description)
        self._thread.start()

    def receive(self, now_s: float) -> list[Ticket]:
        """Before a tick: take what the uplink has sent. It keeps the tickets few."""
        if self._link is None and not self._new_links.empty():
            self._link, self._moved_s = self._new_links.get(), now_s
            self._fresh.clear()
            for frame in self._greeting.values():
                self._link.send_frame(frame)
            self._own_alarms.pop("uplink", None)
        if self._link is None or not self._link.is_readable():
            return []
        tickets = []
        for topic, payload in self._link.receive():
            if topic == "ticket":
                tickets.append(msgspec.convert(payload, Ticket))
            elif topic == "alarms":
                self._its_alarms = payload
        if self._link.closed:
            self._lose(self._link, "stopped")
        return tickets

    def send(self, now_s: float, messages: Iterable[Message]) -> None:
        """After a tick."""
        for topic, payload in messages:
            self._hold(topic, payload)
        link = self._link
        if link is None:
            return
        link.flush()
        if not link.waiting:
            self._moved_s = now_s
            self._pass_on(link)
        elif now_s - self._moved_s > _HUNG_AFTER_S:
            if self._process:
                self._process.kill()
            self._lose(link, "hung")

    def close(self, messages: Iterable[Message]) -> None:
        """Once the outputs are safe: hand over what is left, and see the uplink out."""
        deadline_s = time.monotonic() + _FAREWELL_S
        self.send(self._moved_s, messages)
        told = False
        while self._thread.is_alive() and time.monotonic() < deadline_s:
            self.receive(self._moved_s)
            self.send(self._moved_s, ())
            if self._link and not told and not self._holding():
                self._closing.set()
                self._link.send("goodbye", {})
                told = True
            self._thread.join(0.01)
        self._closing.set()
        if self._process and self._process.poll() is None:
            self._process.kill()
            self._thread.join(1)
        if self._link:
            self._link.close()

    def _hold(self, topic: str, payload: Payload) -> None:
        frame = encode_frame(topic, payload)
        if topic in ("memory", "overview"):
            key = f"{topic}.{payload.get('key')}"
            self._greeting[key] = self._fresh[key] = frame
        elif topic == "ack":
            if "ticket" in payload:
                self._acks.append(frame)
        else:
            held = self._telemetry if topic == "telemetry" else self._other
            if len(held) == held.maxlen:
                self._dropped += 1
                self._own_alarms["uplink_drops"] = (
                    f"The uplink is not taking messages; {self._dropped} have been dropped. "
                    "Control goes on. Check the disk and the journal."
                )
            held.append(frame)

    def _holding(self) -> bool:
        return bool(self._fresh or self._other or self._acks or self._telemetry)

    def _pass_on(self, link: Link) -> None:
        """In this order, so that what an `ack` confirms is stored before it."""
        frames = list(self._fresh.values())
        self._fresh.clear()
        for held in (self._other, self._acks, self._telemetry):
            while held and len(frames) < _FRAMES_PER_TICK:
                frames.append(held.popleft())
        if frames:
            link.send_frame(b"".join(frames))
        if not self._telemetry:
            self._own_alarms.pop("uplink_drops", None)

    def _lose(self, link: Link, how: str) -> None:
        link.close()
        self._link = None
        self._its_alarms = {}
        self._acks.clear()
        self._own_alarms["uplink"] = (
            f"The uplink process {how}, and is being restarted. Control goes on. If this "
            "repeats, see the journal."
        )

    def _keep_alive(self) -> None:
        shortest_s, longest_s = _RESTART_DELAYS_S
        delay_s = shortest_s
        while not self._closing.is_set():
            began_s = time.monotonic()
            self._run_once()
            lasted = time.monotonic() - began_s > 10
            delay_s = shortest_s if lasted else min(2 * delay_s, longest_s)
            self._closing.wait(delay_s)

    def _run_once(self) -> None:
        with contextlib.suppress(OSError):  # no memory or descriptors: try again later
            ours, theirs = socket.socketpair()
            self._new_links.put(Link(ours))
            with theirs:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "firmware_py.uplink", str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C is for the controller, which then tells it
                )
            self._process.wait()
