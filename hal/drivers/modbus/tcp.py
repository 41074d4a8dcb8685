"""Modbus TCP. Each reply carries its request's number, so a late one is simply dropped."""

import socket
import struct
import time

from hal.drivers.faults import NoReply, PortFault
from hal.drivers.modbus.line import GIVE_WAY_CHECK_S, GiveWay
from hal.settings import Bus

TIMEOUT_S = 0.25
CONNECT_S = 1.0
_DEAD_AFTER_S = 3.0
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit


class TcpLine:
    def __init__(self, host: str, bus: Bus) -> None:
        self._place = f"{host}:{bus.tcp_port}"
        self._timeout_s = bus.timeout_s or TIMEOUT_S
        try:
            self._socket = socket.create_connection((host, bus.tcp_port), CONNECT_S)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, ValueError):
            raise PortFault(
                f"{self._place} cannot be reached. Check host, tcp_port, the network, and that "
                "the device has a connection free."
            ) from None
        self._heard = b""
        self._heard_s = time.monotonic()
        self._transaction = 0

    def exchange(self, unit: int, request: bytes, give_way: GiveWay | None) -> bytes:
        self._transaction = (self._transaction + 1) % 65536
        deadline_s = time.monotonic() + self._timeout_s
        try:
            self._socket.settimeout(self._timeout_s)
            self._socket.sendall(
                _HEADER.pack(self._transaction, 0, len(request) + 1, unit) + request
            )
            while (left_s := deadline_s - time.monotonic()) > 0 and not (give_way and give_way()):
                self._receive(min(left_s, GIVE_WAY_CHECK_S) if give_way else left_s)
                if reply := self._take_reply():
                    return reply
        except OSError:
            raise self._broken() from None
        # A device that restarted, or a pulled cable, leaves a connection that only looks open.
        if time.monotonic() - self._heard_s > _DEAD_AFTER_S:
            raise PortFault(f"{self._place} does not answer. Check the device, and its address.")
        raise NoReply("No reply. Check the unit's address and power, or raise timeout_s.")

    def close(self) -> None:
        self._socket.close()

    def _receive(self, timeout_s: float) -> None:
        self._socket.settimeout(timeout_s)
        try:
            data = self._socket.recv(4096)
        except TimeoutError:
            return
        if not data:
            raise self._broken()
        self._heard += data
        self._heard_s = time.monotonic()

    def _take_reply(self) -> bytes | None:
        while len(self._heard) >= _HEADER.size:
            transaction, protocol, length, _ = _HEADER.unpack_from(self._heard)
            if protocol != 0 or not 3 <= length <= 254:
                raise PortFault(f"{self._place} does not speak Modbus TCP. Check its mode.")
            end = _HEADER.size - 1 + length
            if len(self._heard) < end:
                break
            reply, self._heard = self._heard[_HEADER.size : end], self._heard[end:]
            if transaction == self._transaction:
                return reply
        return None

    def _broken(self) -> PortFault:
        return PortFault(f"{self._place} dropped the connection. Check the device and network.")
