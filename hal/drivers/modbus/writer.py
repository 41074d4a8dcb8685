"""A bus's outputs: how each is written, and what its read-back proves."""

import math
from collections.abc import Mapping

from hal.drivers.driver import ATTEMPTS
from hal.drivers.faults import NotYet, Refusal
from hal.drivers.modbus.client import Client
from hal.drivers.modbus.decoder import Decoder
from hal.drivers.modbus.jobs import Backoff, WriteJob
from hal.drivers.modbus.line import GiveWay
from hal.outputs import NO_BAND, Band, OutputTable
from hal.registers import unpack
from hal.scaling import encode_output, shown_output, stands_for, to_signal
from hal.settings.base import of_kind
from hal.settings.modbus import ModbusOutput, locate

REFRESH_S = 1.0
REFRESH_SOURCE_S = 10.0
_MASK_TRIES = 2


class Writer:
    def __init__(self, table: OutputTable, decoder: Decoder) -> None:
        self._table, self._decoder = table, decoder
        self.jobs = {
            name: WriteJob(unit=point.address, name=name, readable=point.read_back)
            for name, point in of_kind(decoder.points, ModbusOutput).items()
        }
        self._mask_tries: dict[int, float] = {}
        """For each unit, how often function 22 may yet go unanswered."""

    def write(self, client: Client, job: WriteJob, give_way: GiveWay | None) -> bool:
        """Whether the unit was asked: a change too small for its register is not sent."""
        state, point = self._table.get(job.name), self._point(job.name)
        known = None if state.unknown else job.words
        value = self._table.begin(state)
        if value is None:
            return False
        words = encode_output(point, value)
        if words != known and point.bit is not None:
            self._write_bit(client, point, words[0], give_way)
        elif words != known:
            client.write(job.unit, point.write_function, point.start, words, give_way)
        job.words = words
        alike = NO_BAND if state.is_switch else _same_count(point, words)
        (self._table.acknowledge if job.readable else self._table.confirm)(state, value, alike)
        return words != known

    def take_read_back(self, name: str, words: list[int]) -> None:
        job, point = self.jobs[name], self._point(name)
        job.readable, job.unread = True, 0
        self._table.read_back(
            self._table.get(name),
            None if name in self._decoder.wrong_modes else shown_output(name, point, words),
            locate(point),
            lambda value: stands_for(name, point, words, value),
        )

    def read_back_failed(self, name: str, has_been_read: bool, refused: bool) -> bool:
        """Whether it is still taken to be readable. One is not if it has never been read, and
        either refuses to be, or keeps taking writes but no read."""
        job, state = self.jobs[name], self._table.get(name)
        job.unread += state.unverified and not state.unknown
        if not has_been_read and (refused or job.unread >= ATTEMPTS):
            job.readable = False
        if state.wanted is not None:
            self._table.mark_unknown(state)
        return job.readable

    def refresh(self, now_s: float, units: Mapping[int, Backoff]) -> float:
        """Writing again is the only way to put right an output that cannot be read back.
        Returns when that is next due."""
        next_s = math.inf
        for job in self.jobs.values():
            if job.readable:
                continue
            state = self._table.get(job.name)
            every_s = REFRESH_SOURCE_S if state.is_source else REFRESH_S
            if state.wanted is None:
                if state.unknown and not units[job.unit].lost:
                    self._table.confirm(state, None)
            elif now_s < state.written_s + every_s:
                next_s = min(next_s, state.written_s + every_s)
            else:
                self._table.mark_unknown(state)
        return next_s

    def _point(self, name: str) -> ModbusOutput:
        point = self._decoder.points[name]
        assert isinstance(point, ModbusOutput)
        return point

    def _write_bit(
        self, client: Client, point: ModbusOutput, word: int, give_way: GiveWay | None
    ) -> None:
        """By function 22 where the unit has it. Some refuse it, and some ignore it."""
        unit, mask = point.address, 1 << (point.bit or 0)
        tries = self._mask_tries.get(unit, _MASK_TRIES)
        if tries == math.inf or (tries and not give_way):
            self._mask_tries[unit] = tries - 1
            try:
                client.write_masked(unit, point.start, mask, word, give_way)
            except Refusal:
                self._mask_tries[unit] = 0
            except NotYet:
                self._mask_tries[unit] = tries
                raise
            else:
                self._mask_tries[unit] = math.inf
                return
        held = client.read(unit, point.table, point.start, 1, give_way)[0]
        # What was read may be from before our last write to another bit, which it must not undo.
        for name in self.jobs:
            other, state = self._point(name), self._table.get(name)
            same_word = (other.address, other.register) == (unit, point.register)
            stays = state.is_written or state.wanted == state.safe
            if same_word and other.bit is not None and stays and state.wanted is not None:
                held = held & ~(1 << other.bit) | encode_output(other, state.wanted)[0]
        client.write(unit, point.write_function, point.start, [held & ~mask | word], give_way)


def _same_count(point: ModbusOutput, words: list[int]) -> Band:
    """Values that are sure to be rounded to these words."""
    if point.type == "float32":
        return NO_BAND
    count = unpack(words, point.type, point.word_order)
    one, other = to_signal(point, count - 0.49), to_signal(point, count + 0.49)
    return min(one, other), max(one, other)
