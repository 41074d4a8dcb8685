"""What was measured during one cycle, kept in bounded memory for its review."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from control.cycle import signals as names
from control.numerics.arrays import Array
from control.numerics.robust import noise_sd

FILTRATE_KG, GAIN_KG, FEED_M3 = "filtrate_kg", "filter_gain_kg", "feed_m3"
"""The cleaned totals, which are zero at the feed's start."""
AMOUNT_INPUTS = {
    FILTRATE_KG: {names.FILTRATE_MASS, names.FILTRATE_FLOW, names.FILTRATE_TOTAL},
    GAIN_KG: {names.FILTER_MASS},
    FEED_M3: {names.FEED_FLOW, names.FEED_TOTAL},
}
SAMPLE_PERIOD_S = 0.2
MAX_ROWS = 2048
_WILD_SDS = 8.0  # beyond both of its neighbours by this much noise, a reading is no noise
_LONGEST_READING_S = 2.0  # a slow instrument's reading stands in several rows
_FEWEST_READINGS = 4  # an end is judged by the line through the two beside it


class Samples(NamedTuple):
    time_s: Array
    values: Array


class StageTrace:
    """Evenly spaced samples of a stage. When full it drops every other one and slows down."""

    def __init__(self, signals: Iterable[str], period_s: float = SAMPLE_PERIOD_S) -> None:
        self._columns = {name: index for index, name in enumerate(signals, start=1)}
        self._rows = np.empty((MAX_ROWS, 1 + len(self._columns)))
        self._count = 0
        self._period_s, self._due_s = period_s, 0.0
        self._good: dict[str, Samples | None] = {}
        self.duration_s = 0.0
        self.ended_by = ""
        """`target`, `time`, `full`, `observed`, `stop` or `trip`; empty while it runs."""

    def record(self, time_s: float, values: Mapping[str, float | None]) -> None:
        self.duration_s = time_s
        if time_s + 1e-6 < self._due_s:
            return
        if self._count == MAX_ROWS:
            self._count //= 2
            self._rows[: self._count] = self._rows[::2]
            self._period_s *= 2
        self._rows[self._count] = [time_s, *map(values.get, self._columns)]
        self._count, self._due_s = self._count + 1, time_s + self._period_s
        self._good.clear()

    @property
    def time_s(self) -> Array:
        """From the stage's start."""
        return self._rows[: self._count, 0]

    def series(self, signal: str) -> Array | None:
        """NaN where the reading was bad; None if the site has no such signal."""
        column = self._columns.get(signal)
        return None if column is None else self._rows[: self._count, column]

    @property
    def amount_signal(self) -> str:
        """The total that measures a feed here. By what the site has, not by what works today,
        so that its cycles compare."""
        if names.FILTRATE_MASS in self._columns:
            return FILTRATE_KG
        if names.FILTER_MASS in self._columns:
            return GAIN_KG
        metered = self._columns.keys() & AMOUNT_INPUTS[FILTRATE_KG]
        return (
            FEED_M3
            if self.good(FEED_M3) and not (metered and self.good(FILTRATE_KG))
            else FILTRATE_KG
        )

    def good(self, signal: str) -> Samples | None:
        """The good readings, if most were, with any lone wild one put right."""
        if signal not in self._good:
            self._good[signal] = None
            if (series := self.series(signal)) is not None:
                usable = np.isfinite(series)
                if usable.sum() >= max(2, len(series) / 2):
                    time_s = self.time_s[usable]
                    self._good[signal] = Samples(time_s, _without_spikes(time_s, series[usable]))
        return self._good[signal]

    def late_mean(self, signal: str, share: float = 0.5) -> float | None:
        """Over the last `share` of the stage; with 0, the last good reading."""
        if (samples := self.good(signal)) is None:
            return None
        return float(samples.values[-max(1, round(share * len(samples.values))) :].mean())

    def supplied_s(self, pressure: str | None) -> float:
        """How long its supply was on. A stage that a PLC ran is seen to end only after its
        pressure has gone, and after any pause that follows: those are left out."""
        samples = self.good(pressure) if pressure and self.ended_by == "observed" else None
        if samples is None:
            return self.duration_s
        time_s, kpa = samples
        held = np.flatnonzero(kpa >= 0.5 * np.median(kpa[kpa >= kpa.mean() - 1e-9]))
        return float(time_s[held[-1]]) if len(held) else self.duration_s


def _without_spikes(time_s: Array, values: Array) -> Array:
    """A running median of three readings, with Tukey's rule for the ends. It is used only where
    it differs by far more than the noise, so steps, slopes and the noise itself all stay."""
    fresh = np.concatenate([[True], values[1:] != values[:-1]])
    run = np.cumsum(fresh) - 1
    fresh |= (np.diff(time_s[fresh], append=time_s[-1]) > _LONGEST_READING_S)[run]
    readings = values[fresh]
    if len(readings) < _FEWEST_READINGS:
        return values
    smooth = readings.copy()
    before, after = readings[:-2], readings[2:]
    smooth[1:-1] = readings[1:-1].clip(np.minimum(before, after), np.maximum(before, after))
    for end, near, far in ((0, 1, 2), (-1, -2, -3)):
        smooth[end] = sorted([readings[end], smooth[near], 3 * smooth[near] - 2 * smooth[far]])[1]
    wild = np.abs(readings - smooth) > _WILD_SDS * noise_sd(readings)
    cleaned: Array = np.where(wild, smooth, readings)[np.cumsum(fresh) - 1]
    return cleaned


@dataclass
class CycleTrace:
    """Its signals are every input as read, every output as commanded, and the cleaned totals."""

    number: int
    stages: dict[str, StageTrace] = field(default_factory=dict)
    outcome: str = ""
    """`completed`, `stopped` or `tripped`; empty while it runs."""
    trip_signal: str | None = None
    """The input or valve whose interlock tripped the cycle."""
    trip_kind: str = ""
    """`overpressure`, `no_reading`, `position`, `not_vented`, `no_response`, `output` or
    `underfilled`; empty for any other."""
    cake: dict[str, float | None] = field(default_factory=dict)
    """What the feed identified, under the names of the `cycle` message."""
    recipe: str | None = None
    """The named recipe that it ran."""
    interrupted: bool = False
    """It was held, resumed, skipped or driven by hand: nothing may be learnt from it."""
    discharged: bool = True
    """False while its cake is still inside. The cycle is reviewed again once the cake is out."""
    feed_totals: dict[str, float | None] = field(default_factory=dict)
    """The totals when the feed ended. They outlive a restart, which `stages` does not."""
    carried: dict[str, float | None] = field(default_factory=dict)
    """Where the totals stood before a restart, for a cycle that is resumed after one."""
    waits_s: float = 0.0
    """Between stages, for valves and plates. No stage's duration holds it."""

    @property
    def duration_s(self) -> float:
        return self.waits_s + sum(stage.duration_s for stage in self.stages.values())

    @property
    def whole(self) -> bool:
        """It ran from its start to its end undisturbed, so it may be learnt from."""
        return self.outcome == "completed" and not self.interrupted
