"""Which column holds which signal. Where two might, the user is asked."""

import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from itertools import pairwise

from control.cycle.signals import (
    FEED_FLOW,
    FEED_PRESSURE,
    FILTRATE_FLOW,
    FILTRATE_MASS,
    METERS,
    PLC_STAGE,
    REGULATOR,
)
from firmware_py.errors import InputError
from firmware_py.logs.header import LogColumn
from firmware_py.logs.names import fold, likeness, words
from firmware_py.logs.units import signal_unit, split_header

FILTRATE = ("filtrate_l", FILTRATE_MASS)
DOWNSTREAM = "downstream_pressure_kpa"
"""A second gauge, which is taken off the feed's pressure."""
TIMELY = frozenset({"time", "date", "elapsed"})
STAND_IN_KINDS = ("flow", "mass flow", "flux", "length")
"""Of columns from which the filtrate can be worked out."""
_LEVEL = "filtrate_level_m"
_SHORT_NAMES = {
    "filtrate_l": ("filtrate", "mass", "volume", FILTRATE_MASS, "flow", "level"),
    FILTRATE_MASS: ("filtrate", "mass", "volume", "filtrate_l", "level"),
    FEED_PRESSURE: ("pressure", "upstream"),
    DOWNSTREAM: ("downstream",),
    PLC_STAGE: (PLC_STAGE, "step", "stage"),
    "column_p1_kpa": ("p1",),
    "column_p2_kpa": ("p2",),
    "column_p3_kpa": ("p3",),
    "time": ("time", "time_s"),
}
_OWN_NAME = 100
_BY_UNIT_ALONE = 1
_QUALIFIERS = {"upstream", "downstream", "difference", "pump", "level"}
"""Meanings that do not say what is measured."""


def short_name(signal: str) -> str:
    return _SHORT_NAMES.get(signal, (split_header(signal)[0],))[0]


def kinds(signal: str) -> tuple[str, ...]:
    """The kinds of unit that a signal's column may have; none for a switch or a count."""
    unit = signal_unit("time_s" if signal == "time" else signal)
    if signal == FILTRATE_FLOW:
        return ("flow", "mass flow")
    return ("mass", "volume") if signal in FILTRATE else (unit.kind,) if unit else ()


def by_signal(given: Mapping[str, str], signals: Sequence[str], flag: str) -> dict[str, str]:
    """A flag's values under our full names."""
    found: dict[str, str] = {}
    for key, value in given.items():
        meant = [
            signal
            for signal in signals
            if key.lower() in (signal, split_header(signal)[0], *_SHORT_NAMES.get(signal, ()))
        ]
        if not meant:
            names = ", ".join(dict.fromkeys(map(short_name, signals)))
            raise InputError(f"{flag} {key}: no such signal is read here. Use one of: {names}.")
        found |= dict.fromkeys(meant, value)
    return found


def named_column(columns: list[LogColumn], wanted: str) -> LogColumn:
    key = fold(" ".join(wanted.split()))
    for found in (
        [column for column in columns if fold(column.header) == key],
        [column for column in columns if str(column.number + 1) == key],
        [column for column in columns if fold(column.name) == key],
        [column for column in columns if key in fold(column.header)],
    ):
        if len(found) == 1:
            return found[0]
    near = get_close_matches(wanted, [column.header for column in columns], 1)
    remedy = f"Did you mean {near[0]!r}?" if near and near[0] != wanted else "Give its number."
    raise InputError(f"--column: {wanted!r} is not just one of {listing(columns)}. {remedy}")


def listing(columns: list[LogColumn]) -> str:
    shown = [column for column in columns if column.header or column.sample]
    names = [f"{c.number + 1} {c.header[:60]!r}" if c.header else str(c.number + 1) for c in shown]
    return "its columns (" + ", ".join(names[:30]) + (", ...)" if names[30:] else ")")


def match_signals(
    columns: list[LogColumn],
    required: Sequence[str],
    optional: Sequence[str],
    given: Mapping[str, str],
    has_tank: bool = False,
) -> dict[str, LogColumn]:
    """Of two signals that suit a column equally, the one that is listed first has it."""
    signals = [s for s in (*required, *optional) if s in required or given.get(s) != "none"]
    found = {signal: named_column(columns, given[signal]) for signal in signals if signal in given}
    scores = {s: [_score(s, column, columns) for column in columns] for s in signals}
    # The surest first, so that "pressure 1" is not also taken for the feed's pressure.
    for signal in sorted(signals, key=lambda s: -int(max(scores[s], default=0) + 0.25)):
        if signal in found:
            continue
        taken = {c.number for s, c in found.items() if not (s in FILTRATE and signal in FILTRATE)}
        free = [(score, c) for score, c in zip(scores[signal], columns, strict=True) if score]
        free = [(score, column) for score, column in free if column.number not in taken]
        top = max((score for score, _ in free), default=0)
        best = [column for score, column in free if score == top]
        spare = signal in (*METERS, PLC_STAGE) and any(any(scores.get(s, ())) for s in FILTRATE)
        if len(best) == 1:
            found[signal] = best[0]
        elif best and (signal in required or (top > _BY_UNIT_ALONE and not spare)):
            raise ambiguous(signal, best, signal not in required)
    for signal in signals:
        unused = [column for column in columns if column not in found.values()]
        if signal in FILTRATE and signal not in found and (signal in required or has_tank):
            found |= _filtrate_stand_in(signal, unused, has_tank)
        elif signal == FEED_PRESSURE:
            found |= _pressure_partner(found.get(signal), unused, given, is_own(columns))
    for signal in required:
        if signal not in found:
            raise missing(signal, columns)
    return {signal: found[signal] for signal in (*signals, DOWNSTREAM) if signal in found}


def candidates(signal: str, columns: list[LogColumn]) -> list[LogColumn]:
    """The columns that suit the signal best."""
    scores = [_score(signal, column, columns) for column in columns]
    top = max(scores, default=0)
    return [column for score, column in zip(scores, columns, strict=True) if score == top > 0]


def _filtrate_stand_in(
    signal: str, columns: list[LogColumn], has_tank: bool
) -> dict[str, LogColumn]:
    """A flow to add up, or a tank's level."""
    numbers = [c for c in columns if c.form == "number"]
    flows = [c for c in numbers if (c.unit.kind in STAND_IN_KINDS[:3] if c.unit else c.meanings)]
    tiers = [
        _likeliest(FILTRATE_FLOW, [c for c in flows if c.unit or "flow" in c.meanings]),
        _likeliest(FEED_FLOW, [c for c in flows if c.unit]),
        [c for c in flows if not c.meanings],
    ]
    tiers.insert(0 if has_tank else len(tiers), candidates(_LEVEL, numbers))
    best = next(filter(None, tiers), [])
    if best[1:]:
        raise ambiguous(signal, best, False)
    return {signal: best[0]} if best else {}


def _likeliest(signal: str, columns: list[LogColumn]) -> list[LogColumn]:
    top = max((likeness(signal, column.meanings) for column in columns), default=0)
    return [column for column in columns if likeness(signal, column.meanings) == top > 0]


def _pressure_partner(
    gauge: LogColumn | None, unused: list[LogColumn], given: Mapping[str, str], own: bool
) -> dict[str, LogColumn]:
    """A gauge behind the cloth; or, with no gauge at all, the pressure that was set."""
    if given.get(DOWNSTREAM, "none") != "none":
        if gauge is None:
            raise missing(FEED_PRESSURE, unused)
        return {DOWNSTREAM: named_column(unused, given[DOWNSTREAM])}
    if own or DOWNSTREAM in given or FEED_PRESSURE in given:
        return {}
    if gauge is None:
        settings = [c for c in candidates(REGULATOR, unused) if c.unit and c.sample]
        return {FEED_PRESSURE: settings[0]} if len(settings) == 1 else {}
    behind = [c for c in candidates(DOWNSTREAM, unused) if c.unit or "pressure" in c.meanings]
    if not behind or not behind[0].sample or "difference" in gauge.meanings:
        return {}
    if behind[1:]:
        raise ambiguous(DOWNSTREAM, behind, True)
    return {DOWNSTREAM: behind[0]}


def _score(signal: str, column: LogColumn, columns: list[LogColumn]) -> float:
    if words(column.header) == words(signal):
        return _OWN_NAME + 1 if column.sample or signal not in FILTRATE else _BY_UNIT_ALONE
    if column.form not in ("number", "empty") and words(column.name) != words(short_name(signal)):
        return 0
    if column.unit and column.unit.kind not in kinds(signal):
        return 0
    own = signal_unit(signal)
    same_kind = 0.5 * bool(column.unit and own and column.unit.kind == own.kind)
    stem = words(split_header(signal)[0])
    if words(column.name) == stem and signal not in FILTRATE:
        return _OWN_NAME
    # Our own exports hold many signals with like names, each of which is only itself.
    if is_own(columns):
        return _OWN_NAME if signal in FILTRATE and column.header in FILTRATE else 0
    if not column.unit and column.meanings <= {"feed", "setpoint", "upstream"}:
        return 0  # "Feed" is a pressure only by its unit
    if not column.unit and signal in METERS:
        return 0
    if signal == PLC_STAGE and (column.form != "number" or not _are_whole(column.sample)):
        return 0
    if score := likeness(signal, column.meanings):
        behind = signal == FEED_PRESSURE and likeness(DOWNSTREAM, column.meanings)
        return score - 2 * bool(behind) + same_kind - 0.25 * (not column.sample)
    gauge = re.fullmatch(r"[pP]_?\d", column.name)
    nameless = column.unit and (gauge or column.meanings <= _QUALIFIERS) and column.sample
    return _BY_UNIT_ALONE if nameless and signal in (*FILTRATE, FEED_PRESSURE) else 0


def _are_whole(cells: list[str]) -> bool:
    return not any(re.search(r"[.,]\d*[1-9]", cell) for cell in cells)


def is_own(columns: list[LogColumn]) -> bool:
    """Whether `simulate`, `replay` or `export` wrote it."""
    return {"seq", "stage", "stage time s"} <= {words(column.header) for column in columns}


def match_time(
    columns: list[LogColumn], given: str | None
) -> tuple[list[LogColumn], list[LogColumn]]:
    """The columns to count time by, and any others that tell the date and time of day.

    Each is a single column, or a date and a time of day.
    """
    usable = [c for c in columns if not c.meanings & {"step", "setpoint", "flow", "countdown"}]
    usable.sort(key=lambda column: not column.meanings & TIMELY)
    forms = {form: [c for c in usable if c.form == form] for form in ("stamp", "clock", "date")}
    # A workbook's dates come with a time of midnight.
    dates = forms["date"] + [c for c in forms["stamp"] if _is_midnight(c)]
    stamps = [column for column in forms["stamp"] if column not in dates]
    clocks = sorted(forms["clock"], key=lambda column: "elapsed" in column.meanings)
    wall = stamps[:1] or (dates[:1] + clocks[:1] if clocks else dates[:1])
    if given:
        chosen = named_column(columns, given)
        return (wall, []) if chosen in wall else ([chosen], wall)
    numbers = [c for c in usable if c.form == "number" and (not c.unit or c.unit.kind == "time")]
    if is_own(columns) and wall:
        numbers = [column for column in numbers if words(column.header) == "time s"]
    elif wall and wall[-1].form != "date":  # a drying time, say, stands still while the clock runs
        numbers = [column for column in numbers if 2 * _changes(column) >= _changes(wall[-1])]
    named = [column for column in numbers if column.meanings & TIMELY]
    elapsed = [c for c in named if c.unit] or [
        c for c in numbers if c.unit and c.meanings <= _QUALIFIERS
    ]
    if elapsed and (elapsed[0] in named or not wall):
        return [min(elapsed, key=lambda c: (len(c.meanings - TIMELY - _QUALIFIERS), c.unit))], wall
    if named and not (stamps or clocks):
        # "T" beside "t" is a temperature.
        return [max(named, key=lambda column: column.name != "T")], wall
    if wall:
        return wall, []
    raise missing("time", columns)


def _changes(column: LogColumn) -> int:
    return sum(before != after for before, after in pairwise(column.sample))


def _is_midnight(column: LogColumn) -> bool:
    return all(cell.endswith(("T00:00:00", " 00:00:00", " 00:00")) for cell in column.sample)


def missing(signal: str, columns: list[LogColumn]) -> InputError:
    name = short_name(signal)
    return InputError(
        f"none of {listing(columns)} is known as {name if signal in FILTRATE else signal}. "
        f"Say which it is with --column {name}=HEADER or --column {name}=NUMBER."
    )


def ambiguous(signal: str, columns: list[LogColumn], optional: bool) -> InputError:
    name = short_name(signal)
    flags = [f"--column {name}={column.number + 1} for {column}" for column in columns[:6]]
    flags += [f"--column {name}=none"] * optional
    hint = " For a difference, add --column downstream= too." * (signal == FEED_PRESSURE)
    return InputError(f"more than one column may be the {name}. Add {', or '.join(flags)}.{hint}")
