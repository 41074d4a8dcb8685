"""The store's file on its disk: the connections to it, the room that it has, and its upkeep."""

import contextlib
import os
import shutil
import sqlite3
from pathlib import Path

import msgspec

from firmware_py.store import blocks, database
from firmware_py.store.database import FILE_NAME
from firmware_py.store.salvage import Plan, Salvage
from firmware_py.store.tables import NOTE, Tables

_LOW_DISK_BYTES = 16_000_000


class StoreFile:
    """Whatever reads or writes may raise, after which the caller is to `disconnect`."""

    def __init__(self, folder: Path, max_size_mb: float) -> None:
        self.path = folder / FILE_NAME
        self.tables: Tables | None = None
        """While it is open for writing."""
        self.plan = Plan()
        """What is yet to be copied from a damaged predecessor."""
        self._log_bytes = int(min(max_size_mb * 1e6 / 10, 2e6))
        self.cap_bytes = int(min(max_size_mb * 0.95e6, 1e15)) - self._log_bytes
        self.room_bytes = self.cap_bytes
        """Less than the cap while the disk is nearly full."""
        self._read_only: Tables | None = None
        self._salvage: Salvage | None = None
        self._summarised = 0

    def exists(self) -> bool:
        return os.access(self.path, os.F_OK)

    def connect(self) -> Tables:
        self.disconnect()
        self.tables = Tables(database.open_for_writing(self.path.parent, self._log_bytes))
        self.tables.check()
        self._summarised = blocks.summarised_to(self.tables.database)
        return self.tables

    def disconnect(self) -> None:
        if self._salvage:
            self._salvage.close()
        for tables in filter(None, (self.tables, self._read_only)):
            with contextlib.suppress(sqlite3.Error):
                tables.database.close()
        self.tables = self._read_only = self._salvage = None

    def reader(self) -> Tables:
        if self.tables:
            return self.tables
        self._read_only = self._read_only or Tables(database.open_for_reading(self.path))
        return self._read_only

    def read(self, topic: str, first: int, last: int) -> list[tuple[int, bytes]]:
        """With those that are still only in the damaged file."""
        tables = self.reader()
        found = tables.read(topic, first, last)
        low, high = self.plan.pending.get(topic, (1, 0))
        if (low := max(low, first)) <= (high := min(high, last)):
            return sorted(found + self._salvaging(tables).read(topic, low, high))
        return found

    def needs_upkeep(self, first: int, last: int) -> bool:
        """`first` and `last` are its rows of telemetry."""
        self._summarised = max(self._summarised, first - 1)
        return bool(self.plan.pending) or last - self._summarised >= blocks.BLOCK_ROWS

    def keep_up(self, tables: Tables, salvage_s: float) -> Plan:
        """A slice of the salvage if there is one, else of the summaries. Returns the next plan."""
        tables.database.execute("BEGIN IMMEDIATE")
        if (plan := self.plan).pending:
            plan = self._salvaging(tables).advance(plan, salvage_s)
            tables.keep(NOTE, "salvage", msgspec.json.encode(plan))
            summarised = blocks.summarised_to(tables.database)
        else:
            summarised = blocks.summarise_next(tables.database, self._summarised)
        tables.database.execute("COMMIT")
        self._summarised = summarised
        return plan

    def find_room(self, size_bytes: int) -> bool:
        """Set `room_bytes`. False if the disk is nearly full."""
        self.room_bytes = self.cap_bytes
        with contextlib.suppress(OSError):
            if shutil.disk_usage(self.path.parent).free < _LOW_DISK_BYTES:
                # Stop growing while there is still room for the log, so a trip is still recorded.
                self.room_bytes = min(self.cap_bytes, max(size_bytes * 99 // 100, 1_000_000))
                return False
        return True

    def _salvaging(self, tables: Tables) -> Salvage:
        self._salvage = self._salvage or Salvage(self.path.parent / self.plan.file, tables.database)
        return self._salvage
