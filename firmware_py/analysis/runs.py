"""From logs to fitted runs: one for each file, or for each cycle in it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from control.cycle.signals import FEED_PRESSURE
from control.laboratory.curve import TABLE_ROWS
from control.laboratory.pumping import pumped_s
from control.laboratory.run import RunFit, Unfittable, fit_run
from control.numerics.arrays import Array
from control.weighing.batch import clean_series
from firmware_py.errors import InputError
from firmware_py.logs.log import Choices, Log
from firmware_py.logs.progress import progress_bar
from firmware_py.logs.reader import read_log, read_runs

FILTRATE_L = "filtrate_l"
RUN_PRESSURE = "run_pressure_kpa"
"""A pressure that was set by hand, as `export` writes it."""


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What the user says of the runs."""

    pressures_kpa: tuple[float, ...] = ()
    flow_l_min: float | None = None
    area_m2: float | None = None
    viscosity_pa_s: float | None = None
    solids_kg_m3: float | None = None
    solids_fraction: float | None = None
    solids_density_kg_m3: float | None = None
    filtrate_density_kg_m3: float | None = None
    cake_moisture_pct: float | None = None


class LaboratoryRun(NamedTuple):
    name: str
    log: Log
    cycle: int | None
    fit: RunFit
    notes: list[str]

    @property
    def label(self) -> str:
        return _text(self.log, "name")

    @property
    def sample(self) -> str:
        return _text(self.log, "sample")


class _Part(NamedTuple):
    log: Log
    cycle: int | None
    file: int


def read_logs(paths: Sequence[Path], conditions: Conditions, choices: Choices) -> list[Log]:
    choices = replace(choices, area_m2=conditions.area_m2)
    if conditions.filtrate_density_kg_m3:
        choices = replace(choices, filtrate_density_kg_m3=conditions.filtrate_density_kg_m3)
    return [log for path in paths for log in _read(path, conditions, choices)]


def _read(path: Path, conditions: Conditions, choices: Choices) -> list[Log]:
    if conditions.flow_l_min:
        log = read_log(path, [FEED_PRESSURE], [], choices)
        volume_l = pumped_s(log.time_s, log.columns[FEED_PRESSURE]) * conditions.flow_l_min / 60
        return [replace(log, columns={**log.columns, FILTRATE_L: volume_l})]
    try:
        return read_runs(path, [FILTRATE_L], [FEED_PRESSURE, RUN_PRESSURE], choices)
    except InputError as error:
        if not conditions.pressures_kpa or not re.search("(pressure|downstream)=", str(error)):
            raise
    # The pressure was given, so a column that cannot be made out need not stop the fit.
    columns = {**choices.columns, "pressure": "none"}
    logs = read_runs(path, [FILTRATE_L], [FEED_PRESSURE], replace(choices, columns=columns))
    note = "Its pressure is not read: name it with --column pressure= and --unit pressure=."
    return [log.noted(note) for log in logs]


def fit_logs(logs: list[Log], conditions: Conditions) -> tuple[list[LaboratoryRun], list[str]]:
    """The runs, and why any cycle was left out."""
    files: list[Path] = []
    parts = []
    for log in logs:
        if not (files and log.path == files[-1] and log.cycle is None and log.texts):
            files.append(log.path)  # runs side by side are one file
        parts += _parts(log, len(files) - 1)
    pressures = _given_pressures(conditions.pressures_kpa, parts, len(files))
    runs, left_out = [], {}
    with progress_bar("Fitting", sum(len(log.time_s) for log in logs)) as show:
        for index, (part, pressure_kpa) in enumerate(zip(parts, pressures, strict=True)):
            try:
                runs.append(_fit(part, pressure_kpa))
            except Unfittable as error:
                left_out[index] = f"{_name(part, str(part.log.path))}: {error}"
            show((index + 1) / len(parts))
    for file in range(len(files)):
        own = [index for index, part in enumerate(parts) if part.file == file]
        if all(index in left_out for index in own):
            raise InputError(f"{left_out[own[0]]}. Check --column, --from and --to.")
    return runs, [f"{reason}, so it is left out." for reason in left_out.values()]


def _parts(log: Log, file: int) -> list[_Part]:
    if log.stage is not None and (log.cleaned or (log.stage == "feed").any()):
        log = log.rows(log.stage == "feed")
        if not len(log.time_s):
            raise InputError(f"{log.path}: no row is in the feed stage. Export a cycle that ran.")
    if log.cycle is None:
        return [_Part(log, None, file)]
    edges = [0, *(np.flatnonzero(np.diff(log.cycle)) + 1), len(log.cycle)]
    if len(edges) > 2 and np.diff(edges).max() < 3:  # the column numbers readings, not runs
        return [_Part(log, None, file)]
    return [
        _Part(log.rows(slice(start, stop)), int(log.cycle[start]), file)
        for start, stop in pairwise(edges)
    ]


def _given_pressures(
    given: tuple[float, ...], parts: list[_Part], files: int
) -> list[float | None]:
    if len(given) <= 1:
        return [given[0] if given else None] * len(parts)
    if len(given) == len(parts):
        return list(given)
    if len(given) == files:
        return [given[part.file] for part in parts]
    raise InputError(
        f"--pressure-kpa has {len(given)} values for {len(parts)} run{'s' * (len(parts) > 1)}. "
        "Give one for each run, or one for all; write decimals with a point."
    )


def _text(log: Log, key: str) -> str:
    texts = log.texts.get(key, ())
    return "".join(c if c.isprintable() else " " for c in next(filter(None, texts), ""))


def _name(part: _Part, file_name: str) -> str:
    if name := _text(part.log, "name"):
        return f"{file_name}, {name}" if file_name else name
    return file_name if part.cycle is None else f"{file_name}, cycle {part.cycle}"


def _fit(part: _Part, given_kpa: float | None) -> LaboratoryRun:
    notes: list[str] = []
    pressure_kpa = _pressure_kpa(part.log, given_kpa, notes)
    known = np.isfinite(part.log.columns[FILTRATE_L])
    log = part.log.rows(known)
    reading_l = log.columns[FILTRATE_L]
    neat_table = len(reading_l) < TABLE_ROWS and bool(np.all(np.diff(reading_l) >= 0))
    if not (log.cleaned or neat_table):
        cleaned_l = clean_series(log.time_s, reading_l) + reading_l[0]
        if np.abs(cleaned_l - reading_l).max() > 0.005 * np.ptp(cleaned_l):
            notes.append("Knocks, tares or changes of vessel were taken out of the filtrate.")
        reading_l = cleaned_l
    if isinstance(pressure_kpa, np.ndarray):
        pressure_kpa = pressure_kpa[known]
    fit = fit_run(_run_time_s(part.log)[known], reading_l, pressure_kpa, tared=log.cleaned)
    name = _name(part, log.path.name)
    return LaboratoryRun(name, log, part.cycle, fit, notes + _remarks(log, fit))


def _run_time_s(log: Log) -> Array:
    """A stopwatch's zero is the run's start, even with no row there. A clock has no such zero."""
    if log.added_s is None or log.cleaned:
        return log.time_s - log.time_s[:1]
    return log.time_s - log.added_s[:1]


def _pressure_kpa(log: Log, given_kpa: float | None, notes: list[str]) -> Array | float | None:
    column = log.columns.get(FEED_PRESSURE, np.empty(0))
    known = np.isfinite(column)
    set_kpa = log.columns.get(RUN_PRESSURE, np.empty(0))
    if not np.any(column[known]):
        own_kpa = float(set_kpa[set_kpa > 0][0]) if np.any(set_kpa > 0) else None
        if given_kpa and own_kpa and given_kpa != own_kpa:
            notes.append(f"--pressure-kpa is used, not the run's own {own_kpa:.4g} kPa.")
        return given_kpa or own_kpa
    pressure_kpa: Array = np.interp(log.time_s, log.time_s[known], column[known])
    if pressure_kpa.mean() < 0:
        notes.append("The pressure is negative, and is taken as a vacuum under the cloth.")
        pressure_kpa = -pressure_kpa
    if given_kpa:
        low_kpa, high_kpa = np.quantile(pressure_kpa, [0.02, 0.98])
        if low_kpa > 0.9 * high_kpa:
            notes.append(f"--pressure-kpa is used, not the logged {pressure_kpa.mean():.4g} kPa.")
            return given_kpa
        notes.append("The logged pressure varies, so it is used instead of --pressure-kpa.")
    return pressure_kpa.clip(0)


def _remarks(log: Log, fit: RunFit) -> list[str]:
    curve, window = fit.curve, fit.window
    remarks = []
    if curve.first > 1 and not log.cleaned:
        remarks.append(f"Filtrate starts at {log.label(log.time_s[curve.first - 1])}.")
    if curve.first <= 1 and abs(curve.tare_l) > 0.01 * fit.filtrate_l:
        remarks.append(
            f"{curve.tare_l:.4g} L at the start is taken as tare. If some of it is filtrate, "
            "b and Rm include the cake that was there by then."
        )
    if curve.first == 0 and log.added_s is None:
        remarks.append(
            f"The first readings are blank. Of the next, {curve.volume_l[0]:.4g} L is taken as "
            f"filtrate and {curve.tare_l:.4g} L as tare."
        )
    if curve.delay_s and not fit.points.steady:
        remarks.append(f"The filtrate is taken to reach the balance {curve.delay_s:.2g} s late.")
    if window.slow_start:
        until = log.label(log.time_s[window.start])
        remarks.append(f"The start is unsteady, and is left out until {until}.")
    for (_, stop), (start, _) in pairwise(window.spans):
        between = f"{log.label(log.time_s[stop - 1])} to {log.label(log.time_s[start])}"
        remarks.append(f"An interruption is left out, from {between}.")
    if window.stop < len(log.time_s):
        why = (
            "the flow leaves the curve, as when the chamber is full"
            if window.tail
            else "the pressure is off"
        )
        remarks.append(f"Rows after {log.label(log.time_s[window.stop - 1])} are left out: {why}.")
    if not fit.points.steady and fit.compressibility is None:
        remarks.append("This run cannot tell the compressibility, so its fit assumes none.")
    return remarks
