"""Columns of text to numbers in our units, with a note of how each was read."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from control.cycle.signals import FEED_PRESSURE
from control.numerics.arrays import Array
from firmware_py.errors import InputError
from firmware_py.logs import times
from firmware_py.logs.body import Body
from firmware_py.logs.header import LogColumn
from firmware_py.logs.log import Choices
from firmware_py.logs.matching import (
    DOWNSTREAM,
    FILTRATE,
    STAND_IN_KINDS,
    is_own,
    kinds,
    short_name,
)
from firmware_py.logs.numbers import (
    Cells,
    Numbers,
    choose_decimal,
    decimal_marks,
    missing_codes,
    parse_numbers,
    refuse_hidden_thousands,
)
from firmware_py.logs.stamps import DOTTED_CLOCK
from firmware_py.logs.units import Unit, examples, parse_unit, signal_unit

_SUGGESTED = {"mass": "g", "pressure": "bar"}
_IMPOSSIBLE_FLUX_M_H = 200.0  # a fast cake passes about 10


@dataclass
class LogTable:
    body: Body
    columns: list[LogColumn]
    separator: str
    choices: Choices
    marks: set[str]
    """The decimal marks met so far."""
    notes: list[str] = field(default_factory=list)
    rates: set[str] = field(default_factory=set)
    """Signals that were read as a gain for each second, and are yet to be added up."""
    levels: set[str] = field(default_factory=set)
    """Signals that were read from a level, which may fall as the filtrate rises."""

    def read_times(
        self, columns: list[LogColumn], given_unit: str | None, report: Callable[[float], None]
    ) -> times.Times:
        column = columns[-1]
        cells = Cells(self._time_cells(column).blocks, report)
        if len(columns) == 2:
            joined = map(_joined, self.body.cells[columns[0].number], cells)
            return times.from_stamps(joined, "hh:mm", self.choices.date_order)
        if column.form != "number":
            hint = given_unit or column.header
            quick = times.from_iso(cells) if column.form == "stamp" else None
            return quick or times.from_stamps(cells, hint, self.choices.date_order)
        numbers = self._numbers(column)
        unit = self._unit("time", column, numbers)
        if unit:
            seconds = self._converted("time", numbers, unit)
            found = times.from_numbers(seconds / unit.scale, unit.scale, "date" in column.meanings)
        else:
            found = times.from_numbers(numbers.values, None, "elapsed" not in column.meanings)
        if found is None:
            raise _no_unit("time", column)
        if unit and not (found.dated or found.of_day):
            found.form = f"elapsed, in {unit.name}"
        return found

    def read_moment(self, columns: list[LogColumn], row: int) -> times.Times | None:
        """One row's date and time of day, where they stand beside an elapsed time."""
        cells = [self._time_cells(column).at(row) for column in columns]
        text = _joined(*cells) if len(cells) == 2 else cells[0]
        try:
            return times.from_stamps([text], columns[-1].header, self.choices.date_order)
        except InputError:
            return None

    def read_signal(self, signal: str, column: LogColumn, time_s: Array) -> Array:
        """`time_s` is NaN on the rows that are left out."""
        numbers, kept = self._numbers(column), np.isfinite(time_s)
        self._blank_codes(signal, column, numbers.values)
        known = int(np.isfinite(numbers.values[kept]).sum())
        unit = self._unit(signal, column, numbers) if kinds(signal) else None
        self._note_unreadable(column, [row for row in numbers.unreadable if kept[row]], known)
        if kinds(signal) and known and not unit:
            unit = self._only_possible_unit(signal, column, numbers.values[kept], time_s[kept])
        note = f"{signal} from {column}" + (f", in {unit.name}" if unit else "")
        if unit and unit.offset:
            note += f", less {-unit.offset:g} kPa"
        if unit and (own := signal_unit(signal)) and ("mass" in own.kind) != ("mass" in unit.kind):
            note += f", at {self.choices.filtrate_density_kg_m3:g} kg/m³"
        if unit and signal in FILTRATE and unit.kind in STAND_IN_KINDS:
            return self._worked_out(signal, column, numbers, unit, note)
        self.notes.append(note + ("" if known else ", which is empty"))
        values = self._converted(signal, numbers, unit) if unit else numbers.values
        stepwise = signal in FILTRATE and "step" in column.meanings
        return self._running_total(column, values, time_s) if stepwise else values

    def _blank_codes(self, signal: str, column: LogColumn, values: Array) -> None:
        usual = missing_codes(values) if kinds(signal) and not is_own(self.columns) else []
        for code in dict.fromkeys([*self.choices.missing, *usual]):
            if count := int(np.sum(values == code)):
                values[values == code] = np.nan
                self.notes.append(f"In {column}, {code:.12g} is taken as blank: {count:,} cells.")

    def _worked_out(
        self, signal: str, column: LogColumn, numbers: Numbers, unit: Unit, note: str
    ) -> Array:
        """The filtrate from a tank's level, or its gain for each second from a flow."""
        values = numbers.values * unit.scale
        for own, rows in numbers.units.items():
            values[rows] = numbers.values[rows] * own.scale if own.kind == unit.kind else np.nan
        if unit.kind == "length":
            if not self.choices.tank_area_m2:
                raise InputError(
                    f"{column} is a level. Give the tank's cross-section with --tank-area-m2."
                )
            note += f", over {self.choices.tank_area_m2:g} m²"
            values *= 1000 * self.choices.tank_area_m2
            self.levels.add(signal)
        else:
            if unit.kind == "flux" and not self.choices.area_m2:
                raise InputError(f"{column} is a flux. Give the filter's area with --area-m2.")
            values *= (self.choices.area_m2 or 0) / 3600 if unit.kind == "flux" else 1 / 60
            fed = column.meanings & {"feed", "slurry"}
            note += ", added up" + (": what filled the filter counts as filtrate" if fed else "")
            self.rates.add(signal)
        self.notes.append(note)
        amount = Unit("", "mass" if unit.kind == "mass flow" else "volume", 1)
        return self._in_our_unit(signal, values, amount)

    def _running_total(self, column: LogColumn, values: Array, time_s: Array) -> Array:
        """Δm is written both for a row's gain and for the gain since the start, which rises."""
        rows = np.flatnonzero(np.isfinite(values + time_s))
        rows = rows[np.argsort(time_s[rows], kind="stable")]
        gains = values[rows]
        if len(gains) < 4 or gains[-1] - gains[len(gains) // 3] > 0.1 * np.abs(gains).max():
            self.notes.append(f"{column} is taken as the gain since the start.")
        else:
            self.notes.append(f"{column} is the gain since the row before, and is added up.")
            values[rows] = np.cumsum(gains)
        return values

    def _only_possible_unit(
        self, signal: str, column: LogColumn, values: Array, time_s: Array
    ) -> Unit:
        """A balance shows grams or kilograms, and the filter's area may rule the latter out."""
        area_m2, span_s, grams = self.choices.area_m2, float(np.ptp(time_s)), parse_unit("g")
        weighed = signal in FILTRATE and column.meanings & {"mass", "volume", "flow"} == {"mass"}
        if not (weighed and area_m2 and span_s and grams) or _names_a_unit(column):
            raise _no_unit(signal, column)
        low, high = np.nanquantile(values, [0.05, 0.95])
        flux_m_h = 3.6 * (high - low) / area_m2 / span_s
        if not _IMPOSSIBLE_FLUX_M_H < flux_m_h < 1000 * _IMPOSSIBLE_FLUX_M_H:
            raise _no_unit(signal, column)
        self.notes.append(
            f"{column} gives no unit, and is TAKEN AS GRAMS: kilograms would be {flux_m_h:,.0f} m³ "
            "an hour through each m² of filter. If that is wrong, add --unit filtrate=UNIT."
        )
        return grams

    def read_labels(self, column: LogColumn, lower: bool = True) -> NDArray[np.object_]:
        def tidy(cell: str) -> str:
            # An apostrophe keeps a spreadsheet from running a text as a formula.
            return cell.strip().lower() if lower else re.sub(r"^'(?=\s*[=+@-])", "", cell.strip())

        shared: dict[str, str] = {}
        cells = self.body.cells[column.number]
        labels = [shared.get(c) or shared.setdefault(c, tidy(c)) for c in cells]
        return np.array(labels, dtype=object)

    def _time_cells(self, column: LogColumn) -> Cells:
        cells = self.body.cells[column.number]
        if column.form != "clock":
            return cells
        return Cells([DOTTED_CLOCK.sub(r"\1:\2:\3", block) for block in cells.blocks])

    def _numbers(self, column: LogColumn) -> Numbers:
        cells = self.body.cells[column.number]
        if self.choices.decimal:
            marks = {self.choices.decimal}
        else:
            samples = Cells(["\n".join(c.sample) for c in self.columns if c.form == "number"])
            marks = choose_decimal(
                cells, self.marks | decimal_marks(samples), self.separator, str(column)
            )
        self.marks |= marks
        numbers = parse_numbers(cells, marks)
        if not self.choices.decimal:
            refuse_hidden_thousands(cells, marks, numbers, str(column))
        return numbers

    def _unit(self, signal: str, column: LogColumn, numbers: Numbers) -> Unit | None:
        readable = kinds(signal) + (STAND_IN_KINDS if signal in FILTRATE else ())
        like_feed = self.choices.units.get(FEED_PRESSURE) if signal == DOWNSTREAM else None
        if given := self.choices.units.get(signal, like_feed):
            unit = parse_unit(given)
            if unit is None or unit.kind not in readable:
                raise InputError(
                    f"--unit {short_name(signal)}={given} is not a unit of "
                    f"{' or '.join(kinds(signal))}. Use one of: {examples(*kinds(signal))}."
                )
            return unit
        found = (column.unit, *numbers.units, self._unit_beside(column))
        return next((unit for unit in found if unit and unit.kind in readable), None)

    def _unit_beside(self, column: LogColumn) -> Unit | None:
        """Balances' programs write the unit on every row, in the next column."""
        beside = self.body.cells.get(column.number + 1)
        if beside is None or not has_units(self.columns[column.number + 1]):
            return None
        units = {unit for cell in set(beside) if (unit := parse_unit(cell))}
        if len(units) > 1:
            names = " and ".join(sorted(unit.name for unit in units))
            raise InputError(f"{column} changes its unit ({names}). Convert it to one unit.")
        return units.pop() if units else None

    def _converted(self, signal: str, numbers: Numbers, unit: Unit) -> Array:
        values = self._in_our_unit(signal, numbers.values, unit)
        for own, rows in numbers.units.items():
            fits = own.kind in kinds(signal)
            values[rows] = self._in_our_unit(signal, numbers.values[rows], own) if fits else np.nan
        return values

    def _in_our_unit(self, signal: str, values: Array, unit: Unit) -> Array:
        ours = signal_unit(signal)
        scale = unit.scale / (ours.scale if ours else 1)
        if ours and ours.kind != unit.kind:
            kg_l = self.choices.filtrate_density_kg_m3 / 1000
            scale *= kg_l if "mass" in ours.kind else 1 / kg_l
        return values * scale + unit.offset / (ours.scale if ours else 1)

    def _note_unreadable(self, column: LogColumn, rows: list[int], known: int) -> None:
        if not rows:
            return
        cell = self.body.cells[column.number].at(rows[0]).strip()
        first = f"{cell[:40]!r} on line {self.body.lines[rows[0]]}"
        if len(rows) > known:
            raise InputError(
                f"most of {column} is not numbers, such as {first}. Check --column and --decimal."
            )
        count = f"{len(rows):,} cells that are not numbers, from" if rows[1:] else "the cell"
        self.notes.append(f"In {column}, {count} {first}: taken as blank.")


def _names_a_unit(column: LogColumn) -> bool:
    """Does it end as if with a unit, though not one that is known?"""
    return re.search(r"[(\[/,]\s*[^\s()\[\]:]{1,10}\s*[)\]]?$|\b10+\b", column.header) is not None


def _joined(day: str, clock: str) -> str:
    return f"{re.sub('[T ]00:00(:00)?$', '', day)} {clock}" if clock.strip() else ""


def has_units(column: LogColumn) -> bool:
    return sum(parse_unit(cell) is not None for cell in column.sample) > len(column.sample) / 2


def _no_unit(signal: str, column: LogColumn) -> InputError:
    name, own = short_name(signal), signal_unit(signal)
    example = _SUGGESTED.get(kinds(signal)[0], own.name if own else "s")
    example = "mL" if "volume" in column.meanings else example
    if signal in FILTRATE and column.meanings & {"flow", "level"}:
        example = "mL/min" if "flow" in column.meanings else "cm"
    otherwise = "" if signal in ("time", *FILTRATE) else f" Or leave it out: --column {name}=none."
    return InputError(
        f"{column} gives no unit that is known. Name it with --unit {name}=UNIT, such as "
        f"--unit {name}={example}. Units: {examples(*kinds(signal))}.{otherwise}"
    )
