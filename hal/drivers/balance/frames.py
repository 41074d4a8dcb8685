"""What a balance's frame says, and the units that it may say it in."""

from typing import Literal, NamedTuple

Kind = Literal["weight", "overload", "underload", "busy", "error", "garbled", "other"]

PAUSE_S = 0.05
"""Silence for this long is a gap between frames, even through a USB adapter."""

GRAMS_PER_UNIT = {
    "g": 1.0,
    "kg": 1000.0,
    "mg": 0.001,
    "ug": 1e-6,
    "t": 1e6,
    "ct": 0.2,
    "lb": 453.59237,
    "lbs": 453.59237,
    "oz": 28.349523125,
    "ozt": 31.1034768,
    "dwt": 1.55517384,
    "gn": 0.06479891,
    "grn": 0.06479891,
    "mom": 3.75,
    "tol": 11.6638038,
    "tlh": 37.429,
    "tls": 37.79936,
    "tlt": 37.5,
}
_LOW_BITS = bytes(byte & 0x7F for byte in range(256))


class Frame(NamedTuple):
    kind: Kind
    grams: float | None = None
    stable: bool | None = None
    """None where the frame does not say."""
    text: str = ""


def seven_bits(raw: bytes | bytearray) -> str:
    """A 7-bit device read as 8N1 has its parity in the top bit."""
    return raw.translate(_LOW_BITS).decode("ascii")


def parity_holds(raw: bytes | bytearray) -> bool:
    """Whether the top bits are all alike, or all the same kind of parity. If not, it is noise."""
    if raw.isascii():
        return True
    sent = [byte for byte in raw if byte]
    return len({b >> 7 for b in sent}) <= 1 or len({b.bit_count() & 1 for b in sent}) == 1
