"""Instruments on pseudo-terminals that share no code with the product.

Each makes `port`, a symbolic link like those in /dev/serial/by-id, for a config to name.
"""

import asyncio
import contextlib
import os
import pty
import select
import threading
import time
import tty
from collections import defaultdict
from pathlib import Path

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.support.broker import free_port


class Terminal:
    """A pseudo-terminal whose thread hands what arrives to `on_bytes`."""

    def __init__(self, port, on_bytes, on_idle=lambda: None):
        self.port = Path(port)
        self._on_bytes, self._on_idle = on_bytes, on_idle
        self._lock = threading.Lock()
        self._master = None
        self.plug()

    def plug(self):
        """Appear, as a new device under the same name."""
        self._master, self.slave = pty.openpty()
        tty.setraw(self.slave)
        os.set_blocking(self._master, False)
        self.port.symlink_to(os.ttyname(self.slave))
        self._plugged = True
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._master is None:
            return
        self._plugged = False
        self._thread.join()
        self.port.unlink()
        with self._lock:
            os.close(self._master)
            os.close(self.slave)
            self._master = None

    def send(self, data):
        with self._lock, contextlib.suppress(BlockingIOError):
            if self._master is not None:
                os.write(self._master, data)

    def _listen(self):
        while self._plugged:
            if select.select([self._master], [], [], 0.02)[0]:
                self._on_bytes(os.read(self._master, 4096))
            self._on_idle()


class Unit:
    """A module's four tables, by wire address. An address never set reads 0."""

    def __init__(self):
        self.coils = defaultdict(int)
        self.discrete_inputs = defaultdict(int)
        self.holding_registers = defaultdict(int)
        self.input_registers = defaultdict(int)
        self.silent = False
        self.refuses = lambda function, start, count: False

    def table(self, function):
        if function in (1, 5, 15):
            return self.coils
        return {2: self.discrete_inputs, 4: self.input_registers}.get(
            function, self.holding_registers
        )


class _Modules:
    """A pymodbus server's datastore, and its thread."""

    def __init__(self, addresses):
        self.units = {address: Unit() for address in addresses}
        self.reads = []
        """(unit, function, start, count) of each read."""
        self.writes = []
        """(monotonic time, unit, "coil" or "register", address, value) of each value written."""
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def __getitem__(self, address):
        return self.units[address]

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _serve(self, kind, **options):
        unused = SimDevice(1, [SimData(0, datatype=DataType.REGISTERS)])
        self._server = kind(unused, ignore_missing_devices=True, **options)
        self._server.context = self
        await self._server.serve_forever(background=True)

    def _answering(self, address):
        if address not in self.units or self.units[address].silent:
            raise NoSuchIdException(address)
        return self.units[address]

    def device_ids(self):
        return list(self.units)

    async def async_getValues(self, address, function, start, count=1):
        unit = self._answering(address) if function <= 4 else self.units[address]
        if function <= 4:
            self.reads.append((address, function, start, count))
        if unit.refuses(function, start, count):
            return ExcCodes.ILLEGAL_ADDRESS
        values = [unit.table(function)[start + i] for i in range(count)]
        return [bool(v) if function in (1, 2, 5, 15) else int(v) for v in values]

    async def async_setValues(self, address, function, start, values):
        unit = self._answering(address)
        if unit.refuses(function, start, len(values)):
            return ExcCodes.ILLEGAL_ADDRESS
        kind = "coil" if function in (5, 15) else "register"
        for place, value in enumerate(values, start):
            unit.table(function)[place] = int(value)
            self.writes.append((time.monotonic(), address, kind, place, int(value)))
        return None

    def close(self):
        self._run(self._server.shutdown())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()


class RtuModules(_Modules):
    """pymodbus's RTU server at `port`: `modules[1].input_registers[0] = 12000`.

    `tamper` may change, delay or drop each reply. With `baud`, frames take their time on the wire.
    """

    def __init__(self, port, addresses=(1, 2, 3), baud=None):
        super().__init__(addresses)
        self.port = Path(port)
        self.echo = False
        self.tamper = lambda reply: reply
        self._byte_s = 10 / baud if baud else 0
        self._far = Terminal(f"{port}.server", self._reply)
        self.adapter = Terminal(port, self._request)
        self._run(self._serve(ModbusSerialServer, port=str(self._far.port), baudrate=115200))

    def _request(self, data):
        time.sleep(len(data) * self._byte_s)
        if self.echo:
            self.adapter.send(data)
        self._far.send(data)

    def _reply(self, data):
        time.sleep(len(data) * self._byte_s)
        self.adapter.send(self.tamper(data))

    def close(self):
        self.adapter.unplug()
        super().close()
        self._far.unplug()


class TcpModules(_Modules):
    """pymodbus's TCP server on loopback, at `port`."""

    def __init__(self, addresses=(1, 2, 3), port=None):
        super().__init__(addresses)
        self.port = port or free_port()
        self._run(self._serve(ModbusTcpServer, address=("127.0.0.1", self.port)))


class Balance:
    """An MT-SICS balance at `port`: set `grams` and `stable`.

    For anything else, `replies` maps a command to its answer, and `stream` is sent 20 times a
    second. `commands` holds what it was sent.
    """

    def __init__(self, port, replies=None, stream=None):
        self.port = Path(port)
        self.grams, self.stable, self.silent = 0.0, True, False
        self.replies, self.stream = replies, stream
        self.commands = []
        self._pending, self._streamed_s, self._repeating = b"", 0.0, False
        self.adapter = Terminal(port, self._receive, self._idle)

    def restart(self):
        """Forget a request to repeat, as after a power cut."""
        self._repeating = False

    def _weight(self):
        return f"S {'S' if self.stable else 'D'} {self.grams:10.2f} g\r\n".encode()

    def _receive(self, data):
        *commands, self._pending = (self._pending + data).split(b"\r\n")
        if self.replies and self._pending in self.replies:
            commands, self._pending = [*commands, self._pending], b""
        for command in commands:
            self.commands.append(command)
            self._repeating = self.replies is None and command == b"SIR"
            if self.silent:
                continue
            if self.replies is not None:
                self.adapter.send(self.replies.get(command, b""))
            else:
                self.adapter.send(self._weight() if command in (b"S", b"SI", b"SIR") else b"ES\r\n")

    def _idle(self):
        frame = self._weight() if self._repeating else self.stream
        if frame and not self.silent and time.monotonic() - self._streamed_s >= 0.05:
            self._streamed_s = time.monotonic()
            self.adapter.send(frame)

    def close(self):
        self.adapter.unplug()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.close()
