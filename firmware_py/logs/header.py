"""Finds the header among titles and blank rows, and says what each column is called."""

from collections.abc import Collection
from typing import NamedTuple

from firmware_py.errors import InputError
from firmware_py.logs.names import fold, meanings
from firmware_py.logs.numbers import is_number
from firmware_py.logs.sheet import Row, is_reading
from firmware_py.logs.stamps import parse_stamp
from firmware_py.logs.units import Unit, parse_unit, split_header

_MOST_COLUMNS = 1000
_MOST_ROWS_UNDER_NAMES = 3


class Column(NamedTuple):
    number: int
    """From 0."""
    header: str
    name: str
    unit: Unit | None
    meanings: frozenset[str]
    sample: list[str]
    """Its first cells that are not blank."""

    def __str__(self) -> str:
        return repr(self.header[:80]) if self.header else f"column {self.number + 1}"

    @property
    def form(self) -> str:
        """What most of its cells are: number, stamp, clock, date, text, or empty."""
        forms = [_form(cell) for cell in self.sample[:20]]
        readings = [form for form in forms if form != "text"] or forms or ["empty"]
        return max(sorted(set(readings)), key=readings.count)


class Header(NamedTuple):
    columns: list[Column]
    first_row: int
    """Where the readings start, among the rows that were searched."""
    width: int


def _form(cell: str) -> str:
    stamp = None if is_number(cell) and cell.count(".") < 2 else parse_stamp(cell)
    if stamp is None:
        return "number" if is_number(cell) else "text"
    if stamp.day and stamp.clock_s is not None:
        return "stamp"
    return "date" if stamp.day else "clock"


def find_header(head: list[Row], named: Collection[str]) -> Header:
    """`named` are the headers that the user gave."""
    rows = [
        (i, cells[:_MOST_COLUMNS]) for i, (_, cells) in enumerate(head) if "".join(cells).strip()
    ]
    readings = [{i for i, cell in enumerate(cells) if is_reading(cell)} for _, cells in rows]
    if not any(readings):
        raise InputError(
            "it has no rows of readings. A log is a header, then a row of numbers for each time."
        )
    given = {fold(name) for name in named}
    best: tuple[tuple[int, int], int, int] | None = None
    for place, (_, cells) in enumerate(rows):
        texts = {i for i, cell in enumerate(cells) if cell.strip()} - readings[place]
        below = range(place + 1, min(place + 2 + _MOST_ROWS_UNDER_NAMES, len(rows)))
        start = next((row for row in below if readings[row] & texts), None)
        if start is None:
            continue
        above_readings = texts & set().union(*readings[start : start + 30])
        if len(texts) < 2 or len(readings[place] & readings[start]) >= len(above_readings):
            continue
        known = sum(_is_known(cells[i], given) for i in above_readings)
        score = (known, len(above_readings))
        # Of equals, the row nearest to the readings; but not a header that is repeated later.
        if best is None or score > best[0] or (score == best[0] and _replaces(rows, best, place)):
            best = score, place, start
    if best is None:
        first = max(range(len(rows)), key=lambda row: min(len(readings[row]), 2))
        return _header([], [cells for _, cells in rows[first:]], rows[first][0])
    _, place, start = best
    return _header(
        [cells for _, cells in rows[place:start]],
        [cells for _, cells in rows[start:]],
        rows[start][0],
    )


def _replaces(rows: list[Row], best: tuple[object, int, int], place: int) -> bool:
    _, earlier, start = best
    cells = rows[place][1]
    if place < start:
        return not any(parse_unit(cell) for cell in cells)
    return cells != rows[earlier][1] and place - start < 3


def _is_known(cell: str, given: set[str]) -> int:
    name, _ = split_header(cell[:200])
    if fold(cell.strip()) in given or fold(name) in given:
        return 4
    # "m" and "t" are names, but in a row of their own more often units.
    return 0 if not meanings(name) else 1 if parse_unit(cell) else 2


def _header(heading: list[list[str]], body: list[list[str]], first_row: int) -> Header:
    width = max(map(len, heading or body))
    columns = []
    for number in range(width):
        texts = [row[number].strip(" \t#'\xa0")[:200] for row in heading if number < len(row)]
        header = " ".join(texts[0].split()) if texts else ""
        name, unit = split_header(header)
        for under in filter(None, texts[1:]):
            if found := parse_unit(under) or split_header(f"x {under}")[1]:
                unit = unit or found
            header = f"{header} {under}".strip()
        cells = (row[number].strip() for row in body if number < len(row))
        sample = [cell for cell in cells if cell]
        columns.append(Column(number, header, name, unit, meanings(name), sample))
    return Header(columns, first_row, width)
