"""Numbers to 16-bit Modbus registers and back, in every type and word order."""

import struct
from collections.abc import Sequence
from typing import Literal

DataType = Literal["uint16", "int16", "uint32", "int32", "float32"]
WordOrder = Literal["ABCD", "CDAB", "BADC", "DCBA"]

_FORMATS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}
LIMITS: dict[str, tuple[float, float]] = {
    "uint16": (0, 2**16 - 1),
    "int16": (-(2**15), 2**15 - 1),
    "uint32": (0, 2**32 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "float32": (-3.4e38, 3.4e38),
}


def word_count(data_type: DataType) -> int:
    return 1 if data_type.endswith("16") else 2


def unpack(words: Sequence[int], data_type: DataType, order: WordOrder) -> float:
    content = struct.pack(f">{len(words)}H", *_reordered(words, order))
    return float(struct.unpack(_FORMATS[data_type], content)[0])


def pack(number: float, data_type: DataType, order: WordOrder) -> list[int]:
    """Rounded, and held within what the type can carry."""
    low, high = LIMITS[data_type]
    number = min(max(number, low), high)
    content = struct.pack(_FORMATS[data_type], number if data_type == "float32" else round(number))
    return _reordered(struct.unpack(f">{word_count(data_type)}H", content), order)


def _reordered(words: Sequence[int], order: WordOrder) -> list[int]:
    """Each order is its own inverse."""
    if order in ("BADC", "DCBA"):
        words = [(word & 0xFF) << 8 | word >> 8 for word in words]
    return list(reversed(words) if order in ("CDAB", "DCBA") else words)
