"""What the diagnosis keeps across restarts, written a little at a time for an SD card's sake.

Each cycle is written once, to a slot of its own that is used again when nothing refers to it.
The normals are only lists of serial numbers.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from control.diagnosis.clinic import Clinic, Ledger
from control.diagnosis.feeds import Candidate, Feeds
from control.diagnosis.knowledge import Catalogue
from control.diagnosis.normal import Case, Normal
from control.diagnosis.ranking import Lesson
from firmware_py.core.annunciator import Annunciator

_INDEX, _LESSONS, _CASE = "diagnosis", "diagnosis.lessons", "diagnosis.case."


@dataclass
class _Group:
    serials: list[int]
    seen: int
    barred: bool = False


@dataclass
class _Index:
    version: Literal[1]
    ledger: Ledger
    normals: list[_Group]
    candidates: list[_Group]
    waiting: list[int]
    recent: list[int]


@dataclass
class _Lessons:
    version: Literal[1]
    lessons: list[Lesson]


@dataclass
class _Slot:
    version: Literal[1]
    case: Case


class DoctorMemory:
    def __init__(self, say: Annunciator) -> None:
        self._say = say
        self._slots: dict[int, tuple[str, str | None]] = {}
        """By serial: a stored case's key, and what had been confirmed of it when written."""
        self._lessons: list[Lesson] = []
        self.damaged = False

    def _read(self, value: object, kind: type) -> Any:
        try:
            return None if value is None else msgspec.convert(value, kind)
        except msgspec.ValidationError:
            self.damaged = True
            return None

    def restore(self, memories: Mapping[str, Any], catalogue: Catalogue) -> Clinic:
        """Whatever can be read; `damaged` says whether anything could not."""
        index: _Index | None = self._read(memories.get(_INDEX), _Index)
        if index is None:
            return Clinic(catalogue)
        cases: dict[int, Case] = {}
        wanted = {*index.waiting, *index.recent}
        wanted.update(*(group.serials for group in (*index.normals, *index.candidates)))
        for key, value in memories.items():
            slot: _Slot | None = self._read(value, _Slot) if key.startswith(_CASE) else None
            if slot and slot.case.serial in wanted:
                cases[slot.case.serial] = slot.case
                self._slots[slot.case.serial] = (key, slot.case.confirmed)
        self.damaged |= len(cases) < len(wanted)

        def found(serials: list[int]) -> list[Case]:
            return [cases[serial] for serial in serials if serial in cases]

        def groups(stored: list[_Group]) -> list[Candidate]:
            kept = (each for each in stored if found(each.serials))
            return [Candidate(Normal(found(g.serials), g.seen), g.barred) for g in kept]

        normals = [each.normal for each in groups(index.normals)]
        feeds = Feeds(normals, groups(index.candidates), found(index.waiting))
        lessons: _Lessons | None = self._read(memories.get(_LESSONS), _Lessons)
        self._lessons = lessons.lessons if lessons else []
        return Clinic(catalogue, index.ledger, feeds, found(index.recent), list(self._lessons))

    def save(self, clinic: Clinic) -> None:
        feeds = clinic.feeds
        cases = {case.serial: case for case in (*clinic.recent, *feeds.cases())}
        self._slots = {serial: slot for serial, slot in self._slots.items() if serial in cases}
        for serial, case in cases.items():
            slot = self._slots.get(serial)
            if slot is None or slot[1] != case.confirmed:
                key = slot[0] if slot else self._free_key()
                self._slots[serial] = (key, case.confirmed)
                self._write(key, _Slot(1, case))
        # The first save also overwrites lessons left by a memory that could not be read.
        if clinic.lessons != self._lessons or clinic.ledger.serial <= 1:
            self._lessons = list(clinic.lessons)
            self._write(_LESSONS, _Lessons(1, self._lessons))
        normals = [_Group(_serials(each.cases), each.seen) for each in feeds.normals]
        candidates = [
            _Group(_serials(each.normal.cases), each.normal.seen, each.barred)
            for each in feeds.candidates
        ]
        waiting, recent = _serials(feeds.waiting), _serials(clinic.recent)
        self._write(_INDEX, _Index(1, clinic.ledger, normals, candidates, waiting, recent))

    def _free_key(self) -> str:
        used = {key for key, _ in self._slots.values()}
        return next(key for n in itertools.count() if (key := f"{_CASE}{n}") not in used)

    def _write(self, key: str, value: object) -> None:
        self._say.remember(key, msgspec.to_builtins(value))


def _serials(cases: list[Case]) -> list[int]:
    return [case.serial for case in cases]
