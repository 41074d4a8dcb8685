"""The rows that wait in memory for a commit, numbered after those that are on disk."""

from collections import deque
from collections.abc import Mapping

from firmware_py.protocol.messages import Payload
from firmware_py.store.database import TOPICS
from firmware_py.store.salvage import TABLES
from firmware_py.store.tables import CommandRecord, Row, Tables, row_of

_MOST_RECORDINGS = 5


class Waiting:
    def __init__(self) -> None:
        self.first = dict.fromkeys(TOPICS, 1)
        self.last = dict.fromkeys(TABLES, 0)
        self.on_disk = dict(self.last)
        """Each table's last row that has been committed."""
        self.rows: dict[str, deque[Row]] = {topic: deque() for topic in TOPICS}
        self.commands: dict[int, CommandRecord] = {}
        self.recordings: deque[list[Payload]] = deque(maxlen=_MOST_RECORDINGS)

    def __bool__(self) -> bool:
        return bool(any(self.rows.values()) or self.commands or self.recordings)

    def add_row(self, topic: str, payload: Payload) -> None:
        self.last[topic] += 1
        self.rows[topic].append(row_of(topic, self.last[topic], payload))

    def add_command(self, record: CommandRecord) -> None:
        if not record.n:
            record.n = self.last["command"] = self.last["command"] + 1
        self.commands[record.n] = record

    def drop_oldest_row(self, topic: str) -> None:
        self.rows[topic].popleft()
        if self.on_disk[topic] < self.first[topic]:
            self.first[topic] = self.rows[topic][0].n

    def drop_oldest_command(self) -> None:
        del self.commands[next(iter(self.commands))]

    def read(self, topic: str, first: int, last: int) -> list[tuple[int, bytes]]:
        rows = self.rows[topic]
        if not rows or last < rows[0].n:
            return []
        return [(row.n, row.payload) for row in rows if first <= row.n <= last]

    def write_to(self, tables: Tables) -> None:
        """They go on waiting until `committed`."""
        for topic, rows in self.rows.items():
            if rows:
                tables.write(topic, rows)
        for record in self.commands.values():
            tables.write_command(record)
        for n, samples in enumerate(self.recordings, self.last["recording"] + 1):
            tables.write_recording(n, samples)

    def committed(self) -> None:
        self.last["recording"] += len(self.recordings)
        self.on_disk = dict(self.last)
        self.commands.clear()
        self.recordings.clear()
        for rows in self.rows.values():
            rows.clear()

    def number_after(self, ends: Mapping[str, int]) -> bool:
        """For a file that may hold more than was known. True if any had to be numbered anew."""
        shifts = {table: max(ends.get(table, 0) - n, 0) for table, n in self.on_disk.items()}
        if not any(shifts.values()):
            return False
        for table, shift in shifts.items():
            self.last[table] += shift
            self.on_disk[table] += shift
        for topic, rows in self.rows.items():
            self.rows[topic] = deque(row._replace(n=row.n + shifts[topic]) for row in rows)
        for record in self.commands.values():
            record.n += shifts["command"]
        self.commands = {record.n: record for record in self.commands.values()}
        return True
