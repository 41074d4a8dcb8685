"""The memories and notes, held in memory, and which of them the disk is still owed."""

from typing import Any, TypeVar

import msgspec

from firmware_py.store.tables import MEMORY, NOTE, Kept

Key = tuple[str, str]
T = TypeVar("T")
_LARGE_BYTES = 2048
_LARGE_EVERY_S = 60.0
_LEARNING = ("cake", "optimiser", "diagnosis")


def needs_flush(memory_key: str) -> bool:
    """Learning can wait for the flush of the next cycle or command."""
    return not memory_key.startswith(_LEARNING)


def needs_witness(memory_key: str) -> bool:
    """Whether its loss could hide a trip or a cake. `cycle` alone only marks a stage's progress."""
    return needs_flush(memory_key) and memory_key != "cycle"


class KeptValues:
    def __init__(self) -> None:
        self.encoded: Kept = {}
        self._changed: set[Key] = set()
        self._written_s: dict[Key, float] = {}

    def memory_keys(self) -> list[str]:
        return [key for shelf, key in self.encoded if shelf == MEMORY]

    def get(self, shelf: str, key: str) -> Any:
        return msgspec.json.decode(self.encoded.get((shelf, key), b"null"))

    def note_as(self, key: str, shape: type[T]) -> T:
        """The shape's defaults, if the note is absent or is something else."""
        try:
            return msgspec.convert(self.get(NOTE, key), shape)
        except msgspec.ValidationError:
            return shape()

    def put(self, shelf: str, key: str, value: object) -> None:
        encoded = msgspec.json.encode(value)
        if self.encoded.get((shelf, key)) != encoded:
            self.encoded[shelf, key] = encoded
            self._changed.add((shelf, key))

    def owed(self, now_s: float, everything: bool = True) -> list[Key]:
        return [key for key in self._changed if everything or self._is_due(key, now_s)]

    def written(self, keys: list[Key], now_s: float) -> None:
        self._changed.difference_update(keys)
        self._written_s.update(dict.fromkeys(keys, now_s))

    def owe_all(self) -> None:
        self._changed = set(self.encoded)
        self._written_s.clear()

    def _is_due(self, key: Key, now_s: float) -> bool:
        if len(self.encoded[key]) <= _LARGE_BYTES or key not in self._written_s:
            return True
        return now_s - self._written_s[key] >= _LARGE_EVERY_S
