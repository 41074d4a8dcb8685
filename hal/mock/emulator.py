"""A simulated plant behind real pseudo-terminals and TCP ports, in real time."""

import contextlib
import ipaddress
import os
import selectors
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol, Self

from hal import registry
from hal.mock.plant import SimulatedPlant
from hal.mock.terminal import ClientSocket, ServerSocket, Terminal
from hal.settings import Bus, Input, Output, Wiring

PERIOD_S = 0.05
_COUNT_EVERY_S = 0.7
"""Out of step with any usual rate of polling, so that a counter of one bit is seen to move."""


class Device(Protocol):
    def outputs(self) -> dict[str, float]: ...
    def show(self, samples: Mapping[str, float | None], now_s: float) -> bytes: ...
    def receive(self, content: bytes, now_s: float) -> bytes: ...


class Emulated(NamedTuple):
    place: Path | tuple[str, int]
    """A serial port, or a host and its TCP port."""
    device: Device
    speaks: str
    signals: list[str]


def emulated(wiring: Wiring) -> list[Emulated]:
    return [
        one
        for row, part in registry.rows_used(wiring)
        if row.emulate
        for one in registry.load(row.emulate)(part)
        if isinstance(one.place, Path) or _is_loopback(one.place[0])
    ]


def _is_loopback(host: str) -> bool:
    """A simulated plant is never offered to the network, where it could pass for a real one."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Emulator:
    """A context manager. Its thread steps `plant`: hold `lock` to change the plant meanwhile."""

    def __init__(
        self,
        plant: SimulatedPlant,
        buses: Mapping[str, Bus],
        inputs: Mapping[str, Input],
        outputs: Mapping[str, Output],
    ) -> None:
        self.plant = plant
        self.lock = threading.RLock()
        self.ports: dict[Path | str, str] = {}
        """What is spoken at each."""
        self.failure: Exception | None = None
        """What ended the thread, if it has ended by itself."""
        self._devices: dict[Path | tuple[str, int], Device] = {}
        self._stack = contextlib.ExitStack()
        self._counts_to = {
            bus.counter: 2 if inputs[bus.counter].is_bit else 100
            for bus in buses.values()
            if bus.counter
        }
        for one in emulated(Wiring(buses, inputs, outputs)):
            self._devices[one.place] = one.device
            shown = one.place if isinstance(one.place, Path) else "{}:{}".format(*one.place)
            self.ports[shown] = one.speaks

    @property
    def outputs(self) -> dict[str, float]:
        """What the modules' registers and coils now tell the plant."""
        with self.lock:
            return {n: v for device in self._devices.values() for n, v in device.outputs().items()}

    def inject(self, fault: str, size: float | None = None, signal: str | None = None) -> None:
        with self.lock:
            self.plant.inject(fault, size, signal)

    def clear(self, fault: str | None = None) -> None:
        with self.lock:
            self.plant.clear(fault)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            terminals = {
                stack.enter_context(contextlib.closing(_open(place))): device
                for place, device in self._devices.items()
            }
            stop_fd, signal_fd = os.pipe()
            stack.callback(os.close, stop_fd)
            stack.callback(os.close, signal_fd)
            thread = threading.Thread(
                target=self._run, args=(terminals, stop_fd), name="emulator", daemon=True
            )
            thread.start()
            stack.callback(thread.join)
            stack.callback(os.write, signal_fd, b".")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _run(self, terminals: Mapping[Terminal | ServerSocket, Device], stop_fd: int) -> None:
        try:
            with selectors.DefaultSelector() as selector:
                selector.register(stop_fd, selectors.EVENT_READ)
                for terminal, device in terminals.items():
                    selector.register(terminal, selectors.EVENT_READ, (terminal, device))
                self._serve(terminals, selector)
        except Exception as error:
            self.failure = error

    def _serve(
        self, terminals: Mapping[Terminal | ServerSocket, Device], selector: selectors.BaseSelector
    ) -> None:
        stepped_s = time.monotonic() - 2 * PERIOD_S
        while True:
            now_s = time.monotonic()
            if now_s >= stepped_s + PERIOD_S:
                with self.lock:
                    samples = self.plant.step(now_s - stepped_s, self.outputs)
                    samples = {**samples, **self._counters(samples, now_s)}
                    for terminal, device in terminals.items():
                        terminal.write(device.show(samples, now_s))
                stepped_s = now_s
            for key, _ in selector.select(stepped_s + PERIOD_S - time.monotonic()):
                if key.data is None:
                    return
                self._attend(selector, *key.data)

    def _counters(self, samples: Mapping[str, float | None], now_s: float) -> dict[str, float]:
        """As a running PLC advances them, unless the plant has failed or silenced that input."""
        count = now_s // _COUNT_EVERY_S
        return {n: count % top for n, top in self._counts_to.items() if samples.get(n) is not None}

    def _attend(
        self,
        selector: selectors.BaseSelector,
        end: Terminal | ServerSocket | ClientSocket,
        device: Device,
    ) -> None:
        if isinstance(end, ServerSocket):
            with contextlib.suppress(OSError):  # the client has gone already
                connection = end.accept()
                selector.register(connection, selectors.EVENT_READ, (connection, device))
        elif content := end.read():
            with self.lock:
                end.write(device.receive(content, time.monotonic()))
        elif isinstance(end, ClientSocket):
            selector.unregister(end)
            end.close()


def _open(place: Path | tuple[str, int]) -> Terminal | ServerSocket:
    return Terminal(place) if isinstance(place, Path) else ServerSocket(*place)
