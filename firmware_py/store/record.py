"""A few bytes in a file of their own, rewritten in place.

Such a file outlives a damaged store, and can still be written on a full disk.
"""

import os
import struct
import zlib
from pathlib import Path

_flush = getattr(os, "fdatasync", os.fsync)
"""Flushing the file's times too would cost a commit of the file system's journal."""


class RecordFile:
    def __init__(self, path: Path, version: int, layout: str) -> None:
        """`layout` is the numbers' `struct` format."""
        self.path, self._version = path, version
        self._struct = struct.Struct(f">B{layout}")

    def exists(self) -> bool:
        return os.access(self.path, os.F_OK)

    def read(self) -> list[int] | None:
        """None if it is absent, damaged or of another version."""
        try:
            with self.path.open("rb") as file:
                record, check = file.read(self._struct.size), file.read(4)
        except OSError:
            return None
        if len(record) != self._struct.size or check != checksum(record):
            return None
        version, *numbers = self._struct.unpack(record)
        return numbers if version == self._version else None

    def write(self, *numbers: int) -> bool:
        record = self._struct.pack(self._version, *numbers)
        record += checksum(record)
        try:
            descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                written = os.write(descriptor, record)
                _flush(descriptor)
            finally:
                os.close(descriptor)
        except OSError:
            return False
        return written == len(record)


def checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "big")
