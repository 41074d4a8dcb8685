"""The checksum of Modbus RTU."""


def _remainder(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return value


_TABLE = [_remainder(byte) for byte in range(256)]


def crc16(data: bytes | bytearray) -> bytes:
    """The two bytes that follow `data` on the wire."""
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _TABLE[(value ^ byte) & 0xFF]
    return value.to_bytes(2, "little")
