"""Writing rows to the store's tables, and keeping the file under its cap."""

import sqlite3
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from firmware_py.protocol.messages import Payload
from firmware_py.store import blocks
from firmware_py.store.database import PAGE_BYTES, SPAN_MS, Damaged, extent
from firmware_py.store.packing import Unpacker, epoch_ms, pack

Kept = dict[tuple[str, str], bytes]
"""JSON by shelf and key."""
MEMORY, NOTE = "memory", "note"
"""The shelves: the controller's, and that of the store's and the uplink's own book-keeping."""
COMMANDS_KEPT = 20_000
RECORDINGS_KEPT = 1000
_NEWEST_KEPT = 20
"""Rows of each table that the cap leaves alone."""


class Row(NamedTuple):
    n: int
    time_ms: int
    label: int | str | None
    """An event's kind; otherwise the cycle that it belongs to."""
    payload: bytes
    signals: tuple[str, ...] = ()


def row_of(topic: str, n: int, payload: Payload) -> Row:
    time_ms, encoded = epoch_ms(payload["time"]), msgspec.json.encode(payload)
    if topic != "telemetry":
        return Row(n, time_ms, payload.get("kind" if topic == "event" else "cycle"), encoded)
    in_cycle = payload.get("state") == "running" or payload.get("stage") is not None
    cycle = payload.get("cycle") if in_cycle else None
    return Row(n, time_ms, cycle, encoded, tuple(payload.get("values", ())))


@dataclass(eq=False)
class CommandRecord:
    n: int
    time_ms: int
    source: str
    id: str | None
    """As JSON, so that 1 and "1" differ. None unless the command was let through."""
    digest: str
    text: str
    ack: bytes | None = None


class Tables:
    """Every method may raise sqlite3.Error, after which this object is thrown away."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database
        self._unpacker = Unpacker(database)
        self._signals: tuple[str, ...] | None = None
        self._layout, self._sample = 0, b""
        self._span: Row | None = None
        self._syncs: bool | None = None
        self._previous = Row(0, 0, None, b"")

    def extent(self, table: str) -> tuple[int, int]:
        return extent(self.database, table)

    def newest(self, topic: str) -> Payload:
        """The last sound message; empty if there is none."""
        last = self.extent(topic)[1]
        rows = self.read(topic, last - _NEWEST_KEPT, last)
        message: Payload = msgspec.json.decode(rows[-1][1]) if rows else {}
        return message

    def next_row(self, topic: str, after: int) -> int | None:
        query = f"SELECT min(n) FROM {topic} WHERE n > ?"
        found: int | None = self.database.execute(query, (after,)).fetchone()[0]
        return found

    def check(self) -> None:
        """Read the small tables by which readers find the rest: only a writer can mend them."""
        for query in ("count(layout) FROM span", "count(sample) FROM layout"):
            self.database.execute(f"SELECT {query}").fetchone()

    def read(self, topic: str, first: int, last: int) -> list[tuple[int, bytes]]:
        """The sound rows from `first` to `last`."""
        if topic != "telemetry":
            query = f"SELECT n, payload FROM {topic} WHERE n BETWEEN ? AND ? ORDER BY n"
            rows = self.database.execute(query, (first, last))
            return [(n, payload) for n, payload in rows if is_message(payload)]
        query = "SELECT n, layout, payload FROM telemetry WHERE n BETWEEN ? AND ? ORDER BY n"
        return [
            (n, payload)
            for n, layout, packed in self.database.execute(query, (first, last)).fetchall()
            if (payload := self._unpacker.unpack(layout, packed))
        ]

    def kept(self) -> Kept:
        rows = self.database.execute("SELECT shelf, key, value FROM kept").fetchall()
        if not all(isinstance(key, str) and is_json(value) for _, key, value in rows):
            raise Damaged("a remembered value cannot be read")
        return {(shelf, key): value for shelf, key, value in rows}

    def commands(self, command_id: str) -> list[CommandRecord]:
        rows = self.database.execute("SELECT * FROM command WHERE id = ?", (command_id,))
        return [CommandRecord(*row) for row in rows]

    def begin(self, sync: bool) -> None:
        """A transaction, whose commit is flushed to the disk if `sync`."""
        if sync != self._syncs:
            self.database.execute(f"PRAGMA synchronous = {'FULL' if sync else 'NORMAL'}")
            self._syncs = sync
        self.database.execute("BEGIN IMMEDIATE")

    def keep(self, shelf: str, key: str, value: bytes) -> None:
        # In place, which spares the index's page.
        query = "INSERT INTO kept VALUES (?, ?, ?) ON CONFLICT (shelf, key) DO UPDATE SET value = ?"
        self.database.execute(query, (shelf, key, value, value))

    def write_command(self, record: CommandRecord) -> None:
        values = tuple(vars(record).values())
        self.database.execute("REPLACE INTO command VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        self.database.execute("DELETE FROM command WHERE n <= ?", (record.n - COMMANDS_KEPT,))

    def write_recording(self, n: int, messages: list[Payload]) -> None:
        samples = [
            blocks.StoredSample(0, epoch_ms(message["time"]), message) for message in messages
        ]
        summary = blocks.summarise(samples, blocks.usual_step_ms(samples, 1), len(samples))
        packed = blocks.pack_summary(summary), zlib.compress(msgspec.json.encode(messages))
        values = (n, samples[-1].time_ms, *packed)
        self.database.execute("REPLACE INTO recording VALUES (?, ?, ?, ?)", values)
        self.database.execute("DELETE FROM recording WHERE n <= ?", (n - RECORDINGS_KEPT,))

    def write(self, topic: str, rows: Iterable[Row]) -> None:
        packed = map(self._packed, rows) if topic == "telemetry" else (row[:4] for row in rows)
        self.database.executemany(f"REPLACE INTO {topic} VALUES (?, ?, ?, ?)", list(packed))

    def end_span(self) -> None:
        """The next numbers may have no rows."""
        if self._span:
            query = "INSERT OR IGNORE INTO span VALUES (?, NULL, NULL, ?)"
            self.database.execute(query, (self._previous.n + 1, self._layout))
        self._span = None

    def _packed(self, row: Row) -> tuple[int, int, int, bytes]:
        if row.n != self._previous.n + 1:
            self.end_span()
        if row.signals != self._signals:
            self._signals, self._sample, self._span = row.signals, row.payload, None
            self._layout = self._add_layout(row.payload)
        span = self._span
        if not (
            span
            and span.label == row.label
            and self._previous.time_ms <= row.time_ms < span.time_ms + SPAN_MS
        ):
            self._span = row
            values = (row.n, row.time_ms, row.label, self._layout)
            self.database.execute("REPLACE INTO span VALUES (?, ?, ?, ?)", values)
        self._previous = row
        return row.n, row.time_ms, self._layout, pack(row.payload, self._sample)

    def _add_layout(self, sample: bytes) -> int:
        added = self.database.execute("INSERT INTO layout VALUES (NULL, ?)", (sample,))
        self.database.execute("REPLACE INTO layout_copy VALUES (?, ?)", (added.lastrowid, sample))
        return added.lastrowid or 0

    def pages(self) -> tuple[int, int]:
        """Pages in the file, and how many of them are free."""
        (total,) = self.database.execute("PRAGMA page_count").fetchone()
        (free,) = self.database.execute("PRAGMA freelist_count").fetchone()
        return total, free

    def trim(self, cap_bytes: int, most_rows: int) -> int:
        """Drop the oldest rows, telemetry first, to fit. Returns the telemetry rows dropped."""
        dropped = 0
        for table in ("telemetry", "recording", "event", "command", "cycle"):
            while most_rows > 0:
                if self._excess_pages(cap_bytes) <= 0:
                    return dropped
                first, last = self.extent(table)
                spared = 1 if table == "recording" else _NEWEST_KEPT
                count = min(max((last - first) // 100, 10), 500, last - first + 1 - spared)
                if count <= 0:
                    break
                query = f"DELETE FROM {table} WHERE n < ?"
                removed = self.database.execute(query, (first + count,)).rowcount
                most_rows -= max(removed, 1)
                if table == "telemetry":
                    dropped += removed
                    self._forget_before(first + count)
        return dropped

    def shrink(self, cap_bytes: int) -> int:
        """Give some free pages back to the disk, after the cap was lowered. Returns the size."""
        total, free = self.pages()
        surplus = min(total - cap_bytes * 21 // 20 // PAGE_BYTES, free, 500)
        if surplus > 0:
            self.database.executescript(f"PRAGMA incremental_vacuum({surplus})")
            total = self.pages()[0]
        return total * PAGE_BYTES

    def _excess_pages(self, cap_bytes: int) -> int:
        total, free = self.pages()
        return total - free - cap_bytes // PAGE_BYTES

    def _forget_before(self, first: int) -> None:
        self.database.execute(
            "DELETE FROM span WHERE n < (SELECT max(n) FROM span WHERE n <= ?)", (first,)
        )
        for table in ("layout", "layout_copy"):
            self.database.execute(f"DELETE FROM {table} WHERE id NOT IN (SELECT layout FROM span)")
        for table in ("block", "block_detail"):
            self.database.execute(f"DELETE FROM {table} WHERE n < ?", (first,))


def is_message(value: bytes) -> bool:
    try:
        message = msgspec.json.decode(value)
        epoch_ms(message["time"])
        return type(message["seq"]) is int
    except (msgspec.DecodeError, ValueError, TypeError, KeyError):
        return False


def is_json(value: object) -> bool:
    if not isinstance(value, bytes):
        return False
    try:
        msgspec.json.decode(value)
    except (msgspec.DecodeError, UnicodeError):
        return False
    return True
