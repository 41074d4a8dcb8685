"""One bus: writes first, then polls, and a unit that fails is kept out of the others' way."""

import math
import time
from collections.abc import Iterator

from hal.drivers.driver import ATTEMPTS, LONGEST_CLOSE_S, STUCK_S, Driver, Shared
from hal.drivers.faults import DeviceFault, NoReply, NotYet, PortFault, Refusal
from hal.drivers.modbus.client import Client
from hal.drivers.modbus.decoder import Decoder
from hal.drivers.modbus.jobs import Backoff, Points, ReadJob, WriteJob, plan_reads
from hal.drivers.modbus.line import GiveWay
from hal.drivers.modbus.writer import Writer
from hal.outputs import READ_BACK_S, SOURCE_S, Rank
from hal.settings.base import Wiring, of_kind
from hal.settings.bus import Bus
from hal.settings.modbus import ModbusInput, ModbusOutput, locate, points_of

RARELY_S = 10.0
_EVERY_S = {"read_back": READ_BACK_S, "source": 2.0, "mode": RARELY_S}
RETRY_OUTPUT_S = 0.5
RETRY_INPUT_S = 2.0
RETRY_STOPPING_S = 0.05
_CONFIRMING = Rank.TO_SAFE + 0.5
"""A read that a safe value waits for comes after the writes of all safe values."""
_QueuePlace = tuple[float, ...]
"""Of the jobs that are due, the one with the least goes first."""


def drivers(shared: Shared, wiring: Wiring) -> Iterator[Driver]:
    for name, part in wiring.by_bus().items():
        yield ModbusDriver(shared, name, wiring.buses[name], points_of(part))


class ModbusDriver(Driver):
    _client: Client

    def __init__(self, shared: Shared, name: str, bus: Bus, points: Points) -> None:
        self._inputs = of_kind(points, ModbusInput)
        super().__init__(shared, name, self._inputs, of_kind(points, ModbusOutput))
        self._bus, self._points = bus, points
        self._stuck_s = max(STUCK_S, 1 + 4 * ((bus.timeout_s or 0) + bus.gap_s))
        self._longest_close_s = LONGEST_CLOSE_S + bus.connect_delay_s
        self._decoder = Decoder(points)
        self._writer = Writer(self._table, self._decoder)
        self._writes = self._writer.jobs
        self._reads = plan_reads(bus, points)
        self._awaiting_mode: set[str] = set()
        self._units = {point.address: Backoff() for point in points.values()}
        self._heard: set[int] = set()
        self._interval_s = self._pace.interval_s(self._inputs.values())
        self._polled_s = 0.0

    def _open(self) -> None:
        self._client = Client(self._bus)
        for unit in self._units:
            self._start_afresh(unit)

    def _close(self) -> None:
        self._client.close()

    def _step(self) -> float:
        now_s = time.monotonic()
        next_s = math.inf if self._stopping else self._writer.refresh(now_s, self._units)
        ready: list[ReadJob | WriteJob] = []
        for job in self._writable() + self._reads:
            if (due_s := self._due_s(job)) <= now_s:
                ready.append(job)
            elif due_s < next_s:
                next_s = due_s
        if ready:
            self._attempt(self._first(ready, now_s) if len(ready) > 1 else ready[0])
            return now_s
        for state in self._mine:
            if now_s < state.write_s < next_s:
                next_s = state.write_s
        return next_s

    def _writable(self) -> list[WriteJob]:
        """What a count means depends on the module's mode, so that is read first."""
        return [
            self._writes[state.name]
            for state in self._table.pending(self._mine)
            if state.name not in self._awaiting_mode and state.name not in self._decoder.unscaled
        ]

    def _due_s(self, job: ReadJob | WriteJob) -> float:
        due_s = 0.0
        if isinstance(job, ReadJob):
            due_s = self._needed_s(job)
            if job.due_s < due_s and not self._stopping:
                due_s = job.due_s
        return max(due_s, job.backoff.retry_s, self._units[job.unit].retry_s, 0.0)

    def _first(self, ready: list[ReadJob | WriteJob], now_s: float) -> ReadJob | WriteJob:
        return min(
            ready,
            key=lambda job: (
                self._read_place(job, now_s)
                if isinstance(job, ReadJob)
                else self._write_place(job, now_s)
            ),
        )

    def _write_place(self, write: WriteJob, now_s: float) -> _QueuePlace:
        rank, failures = self._table.get(write.name).rank, self._failures_of(write)
        if failures > 1:
            retry_s = max(write.backoff.retry_s, self._units[write.unit].retry_s)
            return retry_s + self._interval_s, write.tried_s, rank
        if rank <= Rank.TO_SAFE or (write.tried_s < self._polled_s and rank != Rank.REPORTING):
            return -math.inf, failures, rank
        # An output that changes on every tick must leave room for the polls.
        return min(now_s, write.tried_s + 2 * SOURCE_S), write.tried_s, rank

    def _read_place(self, read: ReadJob, now_s: float) -> _QueuePlace:
        failures = self._failures_of(read)
        if self._needed_s(read) <= now_s and failures <= 1 and read.purpose != "source":
            return -math.inf, failures, _CONFIRMING
        yielding = failures > 0 or read.purpose in ("read_back", "source")
        return self._due_s(read) + self._interval_s * yielding, read.tried_s

    def _needed_s(self, read: ReadJob) -> float:
        """From when an output waits for this read."""
        needed_s = math.inf
        if read.purpose == "mode":
            if any(n in self._writes and n in self._awaiting_mode for n in read.spans):
                needed_s = 0.0
        elif read.purpose != "poll":
            for name in read.spans:
                needed_s = min(needed_s, self._table.get(name).read_back_s)
        return needed_s

    def _failures_of(self, job: ReadJob | WriteJob) -> int:
        return max(job.backoff.failures, self._units[job.unit].failures)

    def _has_untried_outputs(self) -> bool:
        return any(
            self._failures_of(self._writes[state.name]) < ATTEMPTS
            and not (state.not_kept or state.forced_fault or self._table.at_rest([state]))
            for state in self._mine
        )

    def _attempt(self, job: ReadJob | WriteJob) -> None:
        job.tried_s = time.monotonic()
        give_way = self._is_needed_elsewhere if self._failures_of(job) else None
        try:
            if isinstance(job, ReadJob):
                self._read(job, give_way)
            elif self._writer.write(self._client, job, give_way):
                self._succeeded(job)
        except NotYet as pause:
            job.backoff.retry_s = max(pause.until_s, time.monotonic())
        except PortFault:
            raise
        except DeviceFault as fault:
            self._failed(job, fault)

    def _is_needed_elsewhere(self) -> bool:
        return any(
            self._table.get(write.name).rank <= Rank.TO_SAFE and not self._failures_of(write)
            for write in self._writable()
        )

    def _read(self, job: ReadJob, give_way: GiveWay | None) -> None:
        if job.purpose == "poll":
            self._polled_s = job.tried_s
        words = self._client.read(job.unit, job.table, job.start, job.count, give_way)
        self._succeeded(job)
        now_s = time.monotonic()
        if job.purpose == "poll":
            for name, reading in self._decoder.readings(job, words, now_s):
                if name not in self._awaiting_mode:
                    self._publish(name, reading)
        else:
            take = self._take_mode if job.purpose == "mode" else self._writer.take_read_back
            for name, own in job.share(words):
                take(name, list(own))
        self._schedule(job, now_s)
        self._merge_again(job)

    def _schedule(self, job: ReadJob, now_s: float) -> None:
        if job.purpose != "poll":
            # Just after the tick's writes and well before the next polls, the bus is free.
            job.due_s = self._pace.next_s(now_s, _EVERY_S[job.purpose], -0.02)
            return
        # Quick to rise and slow to fall, so that polls seldom miss their tick.
        took_s = min(now_s - job.tried_s, self._interval_s / 2)
        job.takes_s += (took_s - job.takes_s) * (0.5 if took_s > job.takes_s else 0.1)
        scan_s = sum(read.takes_s for read in self._reads if not read.backoff.failures)
        began_s = max(job.due_s, job.tried_s - self._interval_s / 2)
        job.due_s = self._pace.next_s(began_s, self._interval_s, scan_s)

    def _take_mode(self, name: str, words: list[int]) -> None:
        self._awaiting_mode.discard(name)
        self._decoder.take_mode(name, words[0])
        if name in self._writes:
            self._table.force_fault(self._table.get(name), self._decoder.wrong_modes.get(name, ""))

    def _succeeded(self, job: ReadJob | WriteJob) -> None:
        job.answered = True
        job.backoff.clear()
        self._heard_from(job.unit)

    def _heard_from(self, unit: int) -> None:
        self._failures = 0
        self._heard.add(unit)
        if (backoff := self._units[unit]).failures:
            if backoff.lost:
                self._start_afresh(unit)
            backoff.clear()

    def _start_afresh(self, unit: int) -> None:
        """A unit that has been away may have been replaced, or set to another mode."""
        self._units[unit].clear()
        for job in (*self._reads, *self._writes.values()):
            if job.unit == unit:
                job.backoff.clear()
                if isinstance(job, ReadJob):
                    job.due_s = -math.inf
                    self._awaiting_mode.update(job.spans if job.purpose == "mode" else ())

    def _failed(self, job: ReadJob | WriteJob, fault: DeviceFault) -> None:
        self.errors += 1
        now_s, unit = time.monotonic(), self._units[job.unit]
        has_outputs = any(write.unit == job.unit for write in self._writes.values())
        longest_s = RETRY_OUTPUT_S if has_outputs else RETRY_INPUT_S
        longest_s = RETRY_STOPPING_S if self._stopping else longest_s
        if not isinstance(fault, NoReply):
            self._heard_from(job.unit)
        elif job.answered or job.unit not in self._heard:  # else it ignores just this request
            unit.fail(now_s, longest_s)
        job.backoff.fail(now_s, longest_s)
        if isinstance(job, WriteJob):
            self._lose([job.name] if job.backoff.lost else [], fault)
        elif not self._split(job, fault):
            self._read_failed(job, fault, now_s)
        if unit.lost:
            self._lose([n for n, p in self._points.items() if p.address == job.unit], fault)

    def _split(self, job: ReadJob, fault: DeviceFault) -> bool:
        """So that one wrong address spoils no other; and some units ignore a merged read."""
        if job.parts:
            self._reads.remove(job)  # that was its second chance
        elif job.is_merged and (isinstance(fault, Refusal) or not job.answered):
            at = self._reads.index(job)
            self._reads[at : at + 1] = job.parts = job.split()
            for part in job.parts:
                part.whole = None if isinstance(fault, Refusal) else job
        else:
            return False
        return True

    def _merge_again(self, job: ReadJob) -> None:
        """The silence that split a read may have been a lost frame, or a unit not yet powered."""
        if job.parts:
            self._reads = [read for read in self._reads if read not in job.parts]
            job.parts = []
        elif whole := job.whole:
            for part in whole.parts:
                part.whole = None
            whole.backoff.clear()
            self._reads.insert(self._reads.index(job), whole)

    def _read_failed(self, job: ReadJob, fault: DeviceFault, now_s: float) -> None:
        refused = isinstance(fault, Refusal)
        if job.purpose == "poll":
            self._lose(job.names if job.backoff.lost else [], fault)
        elif job.purpose != "mode":
            readable = [self._writer.read_back_failed(n, job.answered, refused) for n in job.spans]
            job.due_s = now_s + (READ_BACK_S if any(readable) else RARELY_S)
            self._lose(job.names if job.answered and job.backoff.lost else [], fault)
        elif refused or (job.backoff.lost and (job.unit in self._heard or self._stopping)):
            job.due_s = now_s + RARELY_S
            if refused or not job.answered:
                self._awaiting_mode.difference_update(job.spans)  # it cannot say: trust the preset
            else:
                job.due_s = now_s

    def _lose(self, names: list[str], fault: DeviceFault) -> None:
        for name in names:
            detail = f"{locate(self._points[name])}: {fault}"
            if name in self._inputs:
                self._decoder.forget_sign(name)
                self._fail_inputs([name], fault.quality, detail)
            else:
                self._table.lose([self._table.get(name)], detail)
