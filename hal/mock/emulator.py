"""A simulated plant behind real pseudo-terminals, in real time."""

import contextlib
import os
import selectors
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol, Self

from hal.mock.balance import Balance
from hal.mock.modbus import ModbusBus
from hal.mock.plant import SimulatedPlant
from hal.mock.terminal import Terminal
from hal.settings import AnyInput, AnyOutput, BalanceInput, Bus, ModbusInput, ModbusOutput

PERIOD_S = 0.05


class _Device(Protocol):
    def outputs(self) -> dict[str, float]: ...
    def show(self, samples: Mapping[str, float | None], now_s: float) -> bytes: ...
    def receive(self, content: bytes, now_s: float) -> bytes: ...


def is_emulated(channel: AnyInput | AnyOutput, buses: Mapping[str, Bus]) -> bool:
    """Whether it is reached through a serial port."""
    if isinstance(channel, ModbusInput | ModbusOutput):
        return buses[channel.bus].port is not None
    return isinstance(channel, BalanceInput)


class Emulator:
    """A context manager. Its thread steps `plant`: hold `lock` to change the plant meanwhile."""

    def __init__(
        self,
        plant: SimulatedPlant,
        buses: Mapping[str, Bus],
        inputs: Mapping[str, AnyInput],
        outputs: Mapping[str, AnyOutput],
    ) -> None:
        self.plant = plant
        self.lock = threading.RLock()
        self.ports: dict[Path, str] = {}
        """What is spoken at each."""
        self.failure: Exception | None = None
        """What ended the thread, if it has ended by itself."""
        self._devices: dict[Path, _Device] = {}
        self._stack = contextlib.ExitStack()
        for name, bus in buses.items():
            self._add_bus(name, bus, inputs, outputs)
        for name, source in inputs.items():
            if isinstance(source, BalanceInput):
                self._devices[source.port] = Balance(name, source)
                self.ports[source.port] = f"{source.protocol} balance"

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
                stack.enter_context(contextlib.closing(Terminal(path))): device
                for path, device in self._devices.items()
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

    def _add_bus(
        self, name: str, bus: Bus, inputs: Mapping[str, AnyInput], outputs: Mapping[str, AnyOutput]
    ) -> None:
        read = {n: p for n, p in inputs.items() if isinstance(p, ModbusInput) and p.bus == name}
        set_ = {n: p for n, p in outputs.items() if isinstance(p, ModbusOutput) and p.bus == name}
        if bus.port and (read or set_):
            self._devices[bus.port] = modbus = ModbusBus(read, set_, bus.echo)
            units = ", ".join(map(str, sorted(modbus.modules)))
            self.ports[bus.port] = f"Modbus RTU, units {units}"

    def _run(self, terminals: Mapping[Terminal, _Device], stop_fd: int) -> None:
        try:
            with selectors.DefaultSelector() as selector:
                selector.register(stop_fd, selectors.EVENT_READ)
                for terminal in terminals:
                    selector.register(terminal, selectors.EVENT_READ, terminal)
                self._serve(terminals, selector)
        except Exception as error:
            self.failure = error

    def _serve(
        self, terminals: Mapping[Terminal, _Device], selector: selectors.BaseSelector
    ) -> None:
        stepped_s = time.monotonic() - 2 * PERIOD_S
        while True:
            now_s = time.monotonic()
            if now_s >= stepped_s + PERIOD_S:
                with self.lock:
                    samples = self.plant.step(now_s - stepped_s, self.outputs)
                    for terminal, device in terminals.items():
                        terminal.write(device.show(samples, now_s))
                stepped_s = now_s
            for key, _ in selector.select(stepped_s + PERIOD_S - time.monotonic()):
                if key.data is None:
                    return
                with self.lock:
                    key.data.write(terminals[key.data].receive(key.data.read(), time.monotonic()))
