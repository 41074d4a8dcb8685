"""History, outbox and memory in one SQLite file. No fault of the disk or the file is raised.

Everything waits in memory until `commit`, and stays there, within bounds, while the disk fails.
"""

import contextlib
import os
import sqlite3
import time
from pathlib import Path
from typing import Any

from firmware_py.config.uplink import Storage
from firmware_py.protocol.messages import Payload
from firmware_py.store import database, problems, salvage, sequence
from firmware_py.store.database import PAGE_BYTES, TOPICS
from firmware_py.store.kept import KeptValues, Key, needs_witness
from firmware_py.store.packing import epoch_ms
from firmware_py.store.production import CakeCounters, is_cake_out
from firmware_py.store.store_file import StoreFile
from firmware_py.store.tables import MEMORY, NOTE, CommandRecord, Tables
from firmware_py.store.waiting import Waiting
from firmware_py.store.witness import EpochNote, Seal, Witness, current_epoch

_BATCH_ROWS = 500
_WAITING_ROWS = 3600
"""Of each topic, held in memory while the disk fails."""
_RETRY_S = 5.0
_SALVAGE_AT_START_S, _SALVAGE_SLICE_S = 2.0, 0.1
_FAULTS = (sqlite3.Error, OSError, UnicodeError)


class Store:
    def __init__(self, folder: Path, settings: Storage) -> None:
        self.problems: dict[str, str] = {}
        self.size_bytes = 0
        self.generation = 0
        """Rises if the rows had to be numbered anew."""
        self._waiting = Waiting()
        self.first, self.last = self._waiting.first, self._waiting.last
        """Each topic's rows are numbered from `first` to `last`, those not yet on disk too."""
        self.last_cycle: Payload | None = None
        """As found at the start."""
        self._folder, self._file = folder, StoreFile(folder, settings.max_size_mb)
        self._kept = KeptValues()
        self._is_loaded = False
        self._retry_s = self._inspect_s = 0.0
        self._epoch = 0
        self._witness = Witness(folder)
        self._sequence = sequence.Sequence(folder, self._open_first())
        self._inspect()

    def memories(self) -> dict[str, Any]:
        return {key: self._kept.get(MEMORY, key) for key in self._kept.memory_keys()}

    def remember(self, key: str, value: object) -> None:
        self._kept.put(MEMORY, key, value)

    def note(self, key: str, value: object) -> None:
        """Like `remember`, for the uplink's own book-keeping."""
        self._kept.put(NOTE, key, value)

    def noted(self, key: str) -> Any:
        return self._kept.get(NOTE, key)

    @property
    def has_folder(self) -> bool:
        try:
            return self._folder.is_dir()
        except OSError:  # it may be there, out of our reach
            return True

    def take_loss(self) -> str | None:
        """Why the memories may not be the last run's. The caller must remember it in its turn."""
        if lost := self.noted("lost"):
            self.note("lost", None)
            return str(lost)
        if self._witness.found_unsaved:
            return problems.UNSAVED
        if not self.has_folder:
            return None
        # Where not even a failure to write can be noted, the last run may have left no trace.
        mute = "store" in self.problems and not self._witness.could_not_save()
        return problems.UNUSABLE if mute or not self._is_loaded else None

    def number(self, topic: str, payload: Payload) -> Payload:
        """The message with its `seq` and `epoch`."""
        if not self._epoch:
            noted = self._kept.note_as("epoch", EpochNote)
            epoch = current_epoch(self._folder, noted, epoch_ms(payload["time"]))
            self._epoch = epoch.number
            self.note("epoch", epoch)
        numbered = {"seq": 0, "epoch": 0, **payload}
        numbered["seq"], numbered["epoch"] = self._sequence.take(topic), self._epoch
        return numbered

    def append(self, topic: str, payload: Payload) -> Payload:
        """Queue a telemetry, event or cycle message, and return it numbered."""
        numbered = self.number(topic, payload)
        if topic == "cycle" and is_cake_out(payload):
            self.note(
                "production", self._kept.note_as("production", CakeCounters).with_cake(payload)
            )
        self._waiting.add_row(topic, numbered)
        count = len(self._waiting.rows[topic])
        if count >= _BATCH_ROWS and not self.commit(sync=False) and count > _WAITING_ROWS:
            self._waiting.drop_oldest_row(topic)
            self._count_drops(topic == "telemetry")
        return numbered

    def record_trip(self, recording: Payload) -> None:
        """Queue the `samples` of the seconds before a trip."""
        if recording["samples"]:
            self._waiting.recordings.append(recording["samples"])

    def read(self, topic: str, first: int, last: int) -> list[tuple[int, bytes]] | None:
        """The rows that still exist from `first` to `last`; None while they cannot be read."""
        on_disk = first <= self._waiting.on_disk[topic]
        try:
            found = self._file.read(topic, first, last) if on_disk else []
        except _FAULTS as error:
            self._fail(error)
            return None
        return found + self._waiting.read(topic, first, last)

    def next_row(self, topic: str, after: int) -> int:
        """There is no row between `after` and this one. Damage can leave long gaps."""
        if after < self._waiting.on_disk[topic] and topic not in self._file.plan.pending:
            with contextlib.suppress(*_FAULTS):
                return max(self._file.reader().next_row(topic, after) or 0, after + 1)
        return after + 1

    def save_command(self, record: CommandRecord) -> None:
        """Queue a new record (its `n` is 0) or a changed one."""
        self._waiting.add_command(record)
        if len(self._waiting.commands) >= _BATCH_ROWS and not self.commit(sync=False):
            self._waiting.drop_oldest_command()

    def commands(self, command_id: str) -> list[CommandRecord]:
        found = []
        try:
            found = self._file.reader().commands(command_id)
        except _FAULTS as error:
            if self._fail(error) and self._tidy(_SALVAGE_SLICE_S):
                return self.commands(command_id)
        waiting = self._waiting.commands
        newer = [record for record in waiting.values() if record.id == command_id]
        return newer + [record for record in found if record.n not in waiting]

    @property
    def drops(self) -> int:
        """Telemetry messages ever dropped: by the cap, by damage, or for want of a disk."""
        return int(self.noted("drops") or 0)

    def commit(self, *, sync: bool = True, everything: bool = True) -> bool:
        """Write what waits, and say whether that worked.

        Without `sync` it survives a kill but perhaps not a power cut; nobody waits for such a
        commit, so it also does a slice of the upkeep. Without `everything`, a large memory that
        was written in the last minute waits on, to spare the card.
        """
        now_s = time.monotonic()
        done = self._try_to_write(sync, everything, now_s)
        if done and not sync:
            self._tidy(_SALVAGE_SLICE_S)
        elif not done and any(shelf == MEMORY for shelf, _ in self._kept.owed(now_s)):
            self._witness.could_not_save()
        return done

    def close(self) -> None:
        self._retry_s = 0.0
        self.commit()
        self._sequence.close()
        self._file.disconnect()

    def _count_drops(self, count: int) -> None:
        if count:
            self.note("drops", self.drops + count)

    def _try_to_write(self, sync: bool, everything: bool, now_s: float) -> bool:
        if "store" in self.problems:
            if now_s < self._retry_s:
                return False
            sync = True  # so that the witness hears that all is stored again
        elif not (self._waiting or self._kept.owed(now_s, everything)):
            return True
        for _ in range(2):  # again at once, in a new file, if this one is damaged
            try:
                tables = self._file.tables or self._reopen()
                self._write(tables, sync, self._kept.owed(now_s, everything), now_s)
            except _FAULTS as error:
                if not self._fail(error):
                    return False
            else:
                self.problems.pop("store", None)
                return True
        return False

    def _write(self, tables: Tables, sync: bool, keys: list[Key], now_s: float) -> None:
        revision = 0
        memories = (key for shelf, key in keys if shelf == MEMORY)
        if sync and any(self._witness.unsaved or needs_witness(key) for key in memories):
            revision = max(self._witness.revision, self._kept.note_as("seal", Seal).revision) + 1
            self.note("seal", Seal(revision, self._kept.memory_keys()))
            keys = [*keys, (NOTE, "seal")]
        tables.begin(sync)
        self._waiting.write_to(tables)
        for key in keys:
            tables.keep(*key, self._kept.encoded[key])
        if "store" in self.problems:  # proof that the disk works again, even if nothing waits
            tables.keep(NOTE, "recovered_s", b"%d" % time.time())
        dropped = tables.trim(self._file.room_bytes, most_rows=2 * _WAITING_ROWS)
        if dropped:
            tables.keep(NOTE, "drops", b"%d" % (self.drops + dropped))
        tables.database.execute("COMMIT")
        if revision:
            self._witness.saved(revision)
        self._count_drops(dropped)
        self._kept.written(keys, now_s)
        self._waiting.committed()
        self._find_first(tables)
        self.size_bytes = tables.shrink(self._file.cap_bytes)
        if now_s >= self._inspect_s:
            self._inspect()

    def _find_first(self, tables: Tables) -> None:
        for topic in TOPICS:
            first, last = tables.extent(topic)
            first = first if last else self._waiting.on_disk[topic] + 1
            self.first[topic] = min(first, self._file.plan.pending.get(topic, (first,))[0])

    def _tidy(self, salvage_s: float) -> bool:
        """A slice of the upkeep, if any is due. False after a fault."""
        file = self._file
        if not file.needs_upkeep(self.first["telemetry"], self._waiting.on_disk["telemetry"]):
            return True
        try:
            plan = file.keep_up(file.tables or self._reopen(), salvage_s)
        except _FAULTS as error:
            self._fail(error)
            return False
        if plan is not file.plan:
            self._count_drops(plan.lost.get("telemetry", 0) - file.plan.lost.get("telemetry", 0))
            self._adopt(plan)
        return True

    def _adopt(self, plan: salvage.Plan) -> None:
        self._file.plan = plan
        self.note("salvage", plan)
        self._inspect()

    def _open_first(self) -> dict[str, int] | None:
        """Load what the file holds, and return each topic's last seq if that can be known."""
        has_run = self._witness.has_run or os.access(self._folder / sequence.FILE_NAME, os.F_OK)
        try:
            if has_run and database.is_blank(self._file.path):
                self.note("lost", problems.MISSING)
                if self._file.exists():
                    raise database.Damaged("it is empty")
            seqs: dict[str, int] | None = self._load(self._file.connect())
        except _FAULTS as error:
            seqs = None
            if self._fail(error):
                self.commit()
        with contextlib.suppress(*_FAULTS):
            if not self._is_loaded:  # a read-only disk still holds a latched trip
                found = self._load(self._file.reader())
                seqs = found if self._file.exists() else None
            elif self._file.plan.pending and self._tidy(_SALVAGE_AT_START_S):
                self._read_newest(self._file.reader())
        return seqs

    def _load(self, tables: Tables) -> dict[str, int]:
        kept, ends = tables.kept(), {table: tables.extent(table)[1] for table in self.last}
        seqs = self._read_newest(tables)
        self._take_over(kept, ends)
        self._find_first(tables)
        self.size_bytes = tables.pages()[0] * PAGE_BYTES
        return seqs

    def _read_newest(self, tables: Tables) -> dict[str, int]:
        newest = {topic: tables.newest(topic) for topic in TOPICS}
        self.last_cycle = newest["cycle"] or None
        return {topic: message.get("seq", 0) for topic, message in newest.items()}

    def _reopen(self) -> Tables:
        """After a fault. The file may hold more than could be read when this run began."""
        tables = self._file.connect()
        self._take_over(tables.kept(), {table: tables.extent(table)[1] for table in self.last})
        return tables

    def _take_over(self, found: dict[Key, bytes], ends: dict[str, int]) -> None:
        """Go on from what a file holds. What waits in memory is newer, and is numbered after it."""
        self._kept.encoded = found | self._kept.encoded
        if not self._is_loaded:
            self._is_loaded = True
            self._file.plan = self._kept.note_as("salvage", salvage.Plan)
            memories = [key for shelf, key in found if shelf == MEMORY]
            if not self._witness.vouches_for(self._kept.note_as("seal", Seal), memories):
                self._lose(problems.BEHIND)
        ends |= {t: max(last, ends.get(t, 0)) for t, (_, last) in self._file.plan.pending.items()}
        if self._waiting.number_after(ends):
            self.generation += 1
            self._kept.encoded |= {key: found[key] for key in found if key[1].startswith("outbox.")}

    def _lose(self, why: str) -> None:
        self.note("lost", self.noted("lost") or why)
        self.note("epoch", None)

    def _fail(self, error: Exception) -> bool:
        """Note a fault. True if the file was damaged and has been set aside."""
        self._file.disconnect()
        if database.is_damage(error):
            try:
                self._succeed(database.set_aside(self._folder))
            except _FAULTS as refusal:
                error = refusal
            else:
                return True
        batches = (
            1 + len(self._waiting.rows["telemetry"]) / _BATCH_ROWS
        )  # each retry packs them anew
        self._retry_s = time.monotonic() + _RETRY_S * batches
        self.problems["store"] = problems.unwritable(self._file.path, error)
        return False

    def _succeed(self, damaged: Path) -> None:
        """Plan a new file, with all that can be had from this one."""
        was_loaded = self._is_loaded
        known = {t: (self.first[t], self._waiting.on_disk[t]) for t in TOPICS if was_loaded}
        plan, kept, whole = salvage.survey(damaged, known)
        if not (whole or was_loaded):
            self._lose(problems.DAMAGED)
        self._take_over(kept, {table: last for table, (_, last) in plan.pending.items()})
        self._kept.owe_all()
        self._adopt(plan)

    def _inspect(self) -> None:
        """Look at the folder and the disk, now and then."""
        self._inspect_s = time.monotonic() + 10
        if self._file.tables and not self._file.exists():
            self._file.disconnect()  # someone deleted it, and writing on would be to nowhere
            self._kept.owe_all()
        self.problems.pop("store_damaged", None)
        if files := database.set_aside_files(self._folder):
            self.problems["store_damaged"] = problems.set_aside(files[-1], self._file.plan)
        self.problems.pop("disk_full", None)
        if not self._file.find_room(self.size_bytes):
            self.problems["disk_full"] = problems.nearly_full(self._folder)
