"""The exchanges that a bus repeats, and how each backs off. `run` and `probe` share this plan."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from hal.drivers.driver import ATTEMPTS
from hal.presets import PRESETS
from hal.settings.base import of_kind
from hal.settings.bus import Bus
from hal.settings.modbus import HOLDING_REGISTERS, ModbusInput, ModbusOutput, Point

SIGN = "/sign"
"""After a signal's name, the key of the status word that holds its sign."""
Purpose = Literal["mode", "poll", "read_back", "source"]
"""`source` is the read-back of values that drive nothing."""
Points = Mapping[str, Point]
_Place = tuple[int, int, int, int, str]  # unit, table, start, count, key


@dataclass(slots=True)
class Backoff:
    failures: int = 0
    retry_s: float = -math.inf

    @property
    def lost(self) -> bool:
        return self.failures >= ATTEMPTS

    def fail(self, now_s: float, longest_s: float) -> None:
        self.failures += 1
        wait_s = 0.25 * 2 ** min(self.failures - ATTEMPTS, 4) if self.lost else 0.0
        self.retry_s = now_s + min(wait_s, longest_s)

    def clear(self) -> None:
        self.failures, self.retry_s = 0, -math.inf


@dataclass(slots=True, eq=False, kw_only=True)
class Job:
    unit: int
    backoff: Backoff = field(default_factory=Backoff)
    tried_s: float = -math.inf
    answered: bool = False
    """Whether it has ever succeeded."""


@dataclass(slots=True, eq=False, kw_only=True)
class WriteJob(Job):
    name: str
    readable: bool
    words: list[int] | None = None
    """What the unit last acknowledged."""
    unread: int = 0
    """Acknowledged writes in a row whose read-back failed."""


@dataclass(slots=True, eq=False, kw_only=True)
class ReadJob(Job):
    purpose: Purpose
    table: int
    start: int
    count: int = 0
    spans: dict[str, range] = field(default_factory=dict)
    """The addresses of each signal in it, signs first."""
    due_s: float = -math.inf
    takes_s: float = 0.0
    whole: "ReadJob | None" = None
    """The merged read that this stands in for, until that has had its second chance."""
    parts: list["ReadJob"] = field(default_factory=list)

    def add(self, key: str, span: range) -> None:
        """`span` begins at `start` or later."""
        self.spans = {key: span} | self.spans if key.endswith(SIGN) else self.spans | {key: span}
        self.count = max(self.count, span.stop - self.start)

    @property
    def names(self) -> list[str]:
        return [key.removesuffix(SIGN) for key in self.spans]

    @property
    def is_merged(self) -> bool:
        return len(set(self.spans.values())) > 1

    def share(self, words: Sequence[int]) -> Iterator[tuple[str, Sequence[int]]]:
        """Each signal's own words."""
        start = self.start
        for key, span in self.spans.items():
            yield key, words[span.start - start : span.stop - start]

    def split(self) -> list["ReadJob"]:
        parts: dict[range, ReadJob] = {}
        for key, span in self.spans.items():
            part = ReadJob(unit=self.unit, purpose=self.purpose, table=self.table, start=span.start)
            parts.setdefault(span, part).add(key, span)
        return list(parts.values())


def plan_reads(bus: Bus, points: Points) -> list[ReadJob]:
    """In an order in which each finds what it needs: modes first, and signs before values."""
    inputs, outputs = of_kind(points, ModbusInput), of_kind(points, ModbusOutput)
    modes = [
        (point.address, HOLDING_REGISTERS, first + point.start, 1, name)
        for name, point in points.items()
        if point.preset and (first := PRESETS[point.preset].mode_register) is not None
    ]
    signs = [
        (point.address, point.sign.function or point.table, point.sign.register, 1, name + SIGN)
        for name, point in inputs.items()
        if point.sign
    ]
    polls = _merged(bus, "poll", [*signs, *_places(inputs)])
    readable = {name: point for name, point in outputs.items() if point.read_back}
    return [
        *_merged(bus, "mode", modes),
        *sorted(polls, key=lambda read: not any(key.endswith(SIGN) for key in read.spans)),
        *_merged(bus, "read_back", _places({n: p for n, p in readable.items() if not p.source})),
        *_merged(bus, "source", _places({n: p for n, p in readable.items() if p.source})),
    ]


def _places(points: Points) -> list[_Place]:
    return [(p.address, p.table, p.start, p.count, name) for name, p in points.items()]


def _merged(bus: Bus, purpose: Purpose, places: Iterable[_Place]) -> list[ReadJob]:
    """Neighbours go in one request. A gap is never bridged: the unit may refuse it."""
    reads: list[ReadJob] = []
    for unit, table, start, count, key in sorted(places):
        most = bus.max_bits if table < HOLDING_REGISTERS else bus.max_registers
        last = reads[-1] if reads else None
        if not (
            last
            and (last.unit, last.table) == (unit, table)
            and start <= last.start + last.count
            and start + count - last.start <= max(most, last.count)
        ):
            reads.append(ReadJob(unit=unit, purpose=purpose, table=table, start=start))
        reads[-1].add(key, range(start, start + count))
    return reads
