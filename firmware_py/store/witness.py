"""What a store cannot say of itself: that it is missing, behind, or a copy."""

import contextlib
from collections.abc import Collection
from pathlib import Path

import msgspec

from firmware_py.store.record import RecordFile


class Seal(msgspec.Struct):
    """Stored with the memories, to show later that all of them are there and are the newest."""

    revision: int = 0
    keys: list[str] = []


class Witness:
    """Follows the memories from outside: their last revision, and whether any could not be stored.

    It is written after the store, so a crash between the two leaves it behind, which is no loss.
    """

    def __init__(self, folder: Path) -> None:
        self._file = RecordFile(folder / "witness", 1, "Q?")
        self.has_run = self._file.exists()
        # A full disk can leave it empty.
        self.revision, unsaved = self._file.read() or (0, self.has_run)
        self.unsaved = self.found_unsaved = bool(unsaved)

    def vouches_for(self, seal: Seal, keys: Collection[str]) -> bool:
        return seal.revision >= self.revision and all(key in keys for key in seal.keys)

    def saved(self, revision: int) -> None:
        self.revision, self.unsaved = revision, False
        if not self._file.write(revision, False):
            self.forget()  # or it would go on telling of an old fault

    def forget(self) -> None:
        with contextlib.suppress(OSError):
            self._file.path.unlink()

    def could_not_save(self) -> bool:
        """Whether the next run will know it."""
        self.unsaved = self.unsaved or self._file.write(self.revision, True)
        return self.unsaved


class EpochNote(msgspec.Struct):
    number: int = 0
    changed_ns: int | None = None
    """When the file `epoch` was made. No copy of the folder can keep that time."""


def current_epoch(folder: Path, noted: EpochNote, time_ms: int) -> EpochNote:
    """The noted epoch if this is the very folder in which it began; else one from `time_ms` on."""
    file = RecordFile(folder / "epoch", 1, "Q")
    if noted.number and noted.changed_ns == _changed_ns(file.path):
        return noted
    (previous,) = file.read() or (0,)
    number = max(time_ms, previous + 1, noted.number + 1)
    return EpochNote(number, _changed_ns(file.path) if file.write(number) else None)


def _changed_ns(path: Path) -> int:
    try:
        return path.stat().st_ctime_ns
    except OSError:
        return 0
