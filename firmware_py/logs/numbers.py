"""Cells to numbers, whichever way their digits are marked and grouped."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from control.numerics.arrays import Array
from firmware_py.errors import InputError
from firmware_py.logs.units import Unit, parse_unit

_BLANKS = frozenset({"", "-", "--", "---", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"})
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_NUMBER = re.compile(
    r"['=]?\"?([-+]?) *((?:\d{1,3}(?:[ '’]\d{3})+(?!\d)|[.,]?\d)[\d.,]*)([eE][-+]?\d+)?\"? *(.*)"
)
# What balances print about a weight: stable or not, net or gross.
_MARKS_BEFORE = re.compile(r"^(?:(?:ST|US|QT|WT|GS|NT|S[DI]?|D|N|G|NET|Net)[ ,]+|[?*~] *)+")
_MARKS_AFTER = re.compile(r"(?: *[?*~]|(?<=[a-z?*]) +(?:N|G|B|S|U|ST|US|NET|Net))+$")
# A mark that cannot be one of thousands: not before just three digits, or after a lone zero.
_DECIMAL = {
    mark: re.compile(
        rf"(?m)^[^\d\n]*(?:(?:\d[\d '’{other}]*)?[{mark}](?:\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)"
        rf"|(?:0?|\d{{4,}}|\d+[ '’{other}][\d '’{other}]+)[{mark}]\d+)(?![\d.,:/])"
    )
    for mark, other in (".,", ",.")
}
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_EITHER = {mark: re.compile(rf"\D*[1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\d.,eE])") for mark in ".,"}
_MILLIONS = {mark: re.compile(rf"\d[{mark}]\d{{3}}[.,]\d") for mark in ".,"}
_THOUSANDTHS = {mark: re.compile(rf"(?m)^[^\d\n]*0?[{mark}]\d{{3}}") for mark in ".,"}
_ZERO = re.compile(r"(?m)^[^\d\n]*0[.,]0{1,2}(?![\d.,:/])")
"""Programs write zero in their own way, whatever they do with other numbers."""
_NEARER_A_THOUSANDFOLD = 1000**0.5
_CODES = [
    *(float("9" * n + tail) for n in range(2, 11) for tail in ("", ".9", ".99", ".999", ".9999")),
    *(999.25, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1),
]
_WHOLE_HUNDREDS = re.compile(r"(?m)^[-+ ]*\d{3} *$")


@dataclass
class Cells:
    """A column's text in blocks of lines, which take a tenth of the memory of single strings."""

    blocks: list[str] = field(default_factory=list)
    report: Callable[[float], None] = lambda share: None
    """Told how far a pass over the cells has come."""

    def __iter__(self) -> Iterator[str]:
        for done, block in enumerate(self.blocks):
            self.report(done / len(self.blocks))
            yield from block.split("\n")

    def at(self, row: int) -> str:
        return next(cell for index, cell in enumerate(self) if index == row)


@dataclass
class Numbers:
    values: Array
    unreadable: list[int]
    """Rows that hold something other than a number or a blank."""
    units: dict[Unit, list[int]]
    """The rows that carry a unit of their own, as balances print them."""


def _parts(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    if len(cell) >= 80:
        return None
    cell = cell.strip()
    if not cell[-1:].isdigit():
        cell = _MARKS_AFTER.sub("", cell)
    if parts := _NUMBER.fullmatch(cell):
        return parts
    parts = _NUMBER.fullmatch(_MARKS_BEFORE.sub("", cell))
    return parts if parts and (parts[4] or not parts[2].isdigit()) else None  # "S 1" is a name


def is_number(cell: str) -> bool:
    parts = _parts(cell)
    return bool(
        parts and parts[2][-1].isdigit() and (not parts[4] or parse_unit(parts[4]) is not None)
    )


def own_unit(cell: str) -> Unit | None:
    """The g of `12.5 g`."""
    parts = _parts(cell)
    return parse_unit(parts[4]) if parts and parts[4] else None


def decimal_marks(cells: Cells) -> set[str]:
    """The marks that some cell proves to be decimal."""
    return {
        mark
        for mark, proof in _DECIMAL.items()
        if any(mark in block and proof.search(block) for block in cells.blocks)
    }


def choose_decimal(cells: Cells, elsewhere: set[str], separator: str, name: str) -> set[str]:
    """The column's decimal marks: by its own cells, else by the rest of the file."""
    if proven := decimal_marks(cells):
        if len(elsewhere - proven) != 1 or decimal_marks(_without_zeros(cells)):
            return proven
        elsewhere = set(".,")  # only a zero says otherwise, so neither decides
    used = [mark for mark in ".," if any(mark in block for block in cells.blocks)]
    if not used:
        return set()
    if len(elsewhere) == 1:
        return elsewhere
    usual = not proven and (used == ["."] or (used == [","] and separator == ";"))
    mixed = any(_WHOLE_HUNDREDS.search(block) for block in cells.blocks)
    example = next((c for c in cells if _EITHER[used[0]].match(c) and is_number(c)), None)
    if example is None or (usual and (separator == "," or not mixed)):
        return {used[0]}
    raise _ambiguous(name, example)


def refuse_hidden_thousands(cells: Cells, marks: set[str], numbers: Numbers, name: str) -> None:
    """One column may use a mark both ways, as in `0.0`, `950` and `1.000`. That shows in a cell
    with two marks, or in neighbours that meet better with one of them a thousand times larger."""
    rows = np.flatnonzero(np.abs(numbers.values) >= 1)
    sizes = np.abs(numbers.values[rows])
    ratios = sizes[1:] / sizes[:-1]
    falls, leaps = ratios < 1 / _NEARER_A_THOUSANDFOLD, ratios > _NEARER_A_THOUSANDFOLD
    for mark in marks:
        grouped = bool(numbers.unreadable or len(marks) > 1) and _found(_MILLIONS[mark], cells)
        if not (grouped or falls.any() or leaps.any()) or _found(_THOUSANDTHS[mark], cells):
            continue
        either = np.array([bool(_EITHER[mark].match(cell)) for cell in cells])[rows]
        into, out_of = either[1:] & ~either[:-1], either[:-1] & ~either[1:]
        apart = int((into & falls).sum() + (out_of & leaps).sum())
        if either.any() and (grouped or 0 < apart >= (into | out_of).sum() / 2):
            raise _ambiguous(name, cells.at(int(rows[either][0])))


def _found(pattern: re.Pattern[str], cells: Cells) -> bool:
    return any(pattern.search(block) for block in cells.blocks)


def _without_zeros(cells: Cells) -> Cells:
    return Cells([_ZERO.sub("", block) for block in cells.blocks])


def _ambiguous(name: str, cell: str) -> InputError:
    return InputError(
        f"in {name}, {cell.strip()!r} may have a decimal mark or a mark of thousands. "
        "Add --decimal point or --decimal comma."
    )


def parse_numbers(cells: Cells, marks: set[str]) -> Numbers:
    numbers = Numbers(np.empty(0), [], {})
    parsed, row = [], 0
    for block in cells.blocks:
        values = _plain_block(block, marks)
        if values is None:
            values = np.array(
                [_cell(cell, marks, numbers, i) for i, cell in enumerate(block.split("\n"), row)]
            )
        parsed.append(values)
        row += len(values)
    numbers.values = np.concatenate(parsed)
    # Loggers write infinity, or 9.9e37, for a reading beyond their range.
    beyond = np.flatnonzero(np.abs(numbers.values) > 1e30)
    numbers.values[beyond] = np.nan
    numbers.unreadable = sorted([*numbers.unreadable, *beyond.tolist()])
    return numbers


def missing_codes(values: Array) -> list[float]:
    """Nines, or an integer type's ends, where they stand far from the readings."""
    coded = np.isin(np.abs(values), _CODES)
    rows = np.flatnonzero(np.isfinite(values) & ~coded)
    low, high = (values[rows].min(), values[rows].max()) if len(rows) else (0, 0)
    codes = []
    for code in np.unique(values[coded]).tolist():
        at = np.flatnonzero(values == code)
        if abs(code) < 9999 and len(at) >= len(rows):
            continue  # a steady 999 kPa
        passing = len(rows) and at[0] < rows[-1]  # a total may end on 999, but not come back
        if code < 2 * min(low, 0) or (code >= 999 and code > high * (1.2 if passing else 5) > 0):
            codes.append(code)
    return codes


def _plain_block(block: str, marks: set[str]) -> Array | None:
    if "_" in block or (marks == {","} and "." in block):
        return None
    if "," in marks:
        block = block.replace(",", ".")
    try:
        return np.array([float(cell) if cell else np.nan for cell in block.split("\n")])
    except ValueError:
        return None


def _cell(cell: str, marks: set[str], numbers: Numbers, row: int) -> float:
    word = cell.strip().casefold()
    if word in _BLANKS or word in _SWITCHES:
        return _SWITCHES.get(word, np.nan)
    parts = _parts(cell)
    digits = parts and _digits(parts[2], marks)
    unit = parse_unit(parts[4]) if parts and parts[4] else None
    if not parts or not digits or (parts[4] and not unit):
        numbers.unreadable.append(row)
        return np.nan
    if unit:
        numbers.units.setdefault(unit, []).append(row)
    return float(parts[1] + digits + (parts[3] or ""))


def _digits(text: str, marks: set[str]) -> str | None:
    """`1.234,5` as `1234.5`; None if the marks do not make a number."""
    text = "0" if _ZERO.fullmatch(text) else re.sub("[ '’]", "", text)
    last = max(text.rfind(mark) for mark in marks or ".")
    whole, fraction = (text, "") if last < 0 else (text[:last], text[last + 1 :])
    for mark, grouped in _GROUPED.items():
        if mark in whole and (last < 0 or mark != text[last]) and grouped.fullmatch(whole):
            whole = whole.replace(mark, "")
    return f"{whole}.{fraction}" if (whole + fraction).isdecimal() else None
