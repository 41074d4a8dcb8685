"""The pressure for the rest of a feed. Resistances and flows are per amount, as in `ruth`."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from control.filtration.ruth import LumpedCakeModel
from control.identification.history import PressureRecord

Points = Sequence[tuple[float, float]]

_REGULATOR_S = 5.0  # how long after its ramp a regulator may still be catching up
_RUN_UP = 0.75, 0.95  # of the last feed's final pressure: between them its level begins to tell
_MOST_HEAD = 1.6  # times the present pressure: a pump curve that promises more is not yet known
_HIGHEST_KPA = 1600.0  # of a usual press
_UNKNOWN_SD = 0.25


class Supply(Protocol):
    def pressure_kpa(
        self, start_s: float, end_s: float, last: tuple[float, float], resistance: float
    ) -> float:
        """The mean over a step. `last` is the (time_s, pressure_kpa) of the step before."""


class Schedule(NamedTuple):
    """Straight lines between (time_s, pressure_kpa) points, level beyond them."""

    points: Points

    def at(self, time_s: float) -> float:
        points = self.points
        if time_s > points[-1][0]:
            return points[-1][1]
        if not (after := bisect_right(points, (time_s,))):
            return points[0][1]
        (start_s, start_kpa), (end_s, end_kpa) = points[after - 1], points[after]
        return start_kpa + (end_kpa - start_kpa) * (time_s - start_s) / (end_s - start_s)

    def pressure_kpa(
        self, start_s: float, end_s: float, last: tuple[float, float], resistance: float
    ) -> float:
        quarter_s = (end_s - start_s) / 4
        return (self.at(start_s + quarter_s) + self.at(end_s - quarter_s)) / 2


class ConstantRate(NamedTuple):
    flow: float
    max_pressure_kpa: float
    gain: float | None = None
    """A proportional controller's kPa per second for each unit of error; it leaves an offset."""

    def pressure_kpa(
        self, start_s: float, end_s: float, last: tuple[float, float], resistance: float
    ) -> float:
        if self.gain is None:
            return min(resistance * self.flow, self.max_pressure_kpa)
        push = self.gain * ((start_s + end_s) / 2 - last[0])
        return min((last[1] + push * self.flow) / (1 + push / resistance), self.max_pressure_kpa)


class Pump(NamedTuple):
    curve: Points
    """(flow, pressure_kpa) by rising flow. The pump gives no more of either than its ends."""
    max_pressure_kpa: float

    def pressure_kpa(
        self, start_s: float, end_s: float, last: tuple[float, float], resistance: float
    ) -> float:
        return min(self.meets_kpa(resistance), self.max_pressure_kpa)

    def meets_kpa(self, resistance: float) -> float:
        if resistance * self.curve[0][0] >= self.curve[0][1]:
            return self.curve[0][1]
        for (flow, kpa), (next_flow, next_kpa) in pairwise(self.curve):
            spare, next_spare = kpa - resistance * flow, next_kpa - resistance * next_flow
            if next_spare <= 0:
                return kpa + (next_kpa - kpa) * spare / (spare - next_spare)
        return resistance * self.curve[-1][0]


class Ramp(NamedTuple):
    start_kpa: float
    top_kpa: float
    duration_s: float


class PressurePlan(NamedTuple):
    supply: Supply
    sd: float = 0.0
    """The standard deviation that the supply adds, as a share of the remaining time."""
    sooner: float = 0.0
    """The logarithm of the factor by which a step in the pressure could yet shorten that time."""


def scheduled(
    record: PressureRecord, ramp: Ramp | None, last_feed: Points, top_kpa: float
) -> PressurePlan:
    """For a pressure that follows the clock: by the last feed, else the recipe, else its trend.

    The last feed comes first because it includes the regulator's lag and the losses in the line.
    """
    now = record.around(1.0)
    earlier, sd = record.around(0.7), 0.0
    points = [now]
    if ratio := _likeness(record, last_feed):
        later = [(time_s, kpa * ratio) for time_s, kpa in last_feed if time_s > now[0]]
        points = [now, *later]
        sd = min(abs(ratio - 1), 0.1) / 2
        if len(later) > 4:
            earlier = later[-5]
    end_s, end_kpa = points[-1]
    if ramp:
        if end_s < ramp.duration_s + _REGULATOR_S and not (ratio and end_s > ramp.duration_s):
            ramp = _as_delivered(ramp, record)
            left = _share_left(ramp, end_kpa)
            points.append((end_s + max(left * ramp.duration_s, 1.0), ramp.top_kpa))
            sd = sd if ratio else 0.02
        return PressurePlan(Schedule(points), sd)
    if end_kpa > 1.05 * earlier[1] and end_s > earlier[0] and end_kpa < top_kpa:
        slope = (end_kpa - earlier[1]) / (end_s - earlier[0])
        rise_s = min((top_kpa - end_kpa) / slope, end_s)  # it is unlikely to go on for ever
        points.append((end_s + rise_s, end_kpa + slope * rise_s))
        sd = max(sd, 0.01) if len(points) > 2 else _UNKNOWN_SD
    return PressurePlan(Schedule(points), sd)


def after_fill(
    record: PressureRecord, last_feed: Points, model: LumpedCakeModel | None, may_step: bool
) -> PressurePlan:
    """For a pump with no regulator: by the last feed, else by the curve that it has run along."""
    now = record.around(1.0)
    if last_feed:
        last = Schedule(last_feed)
        then_kpa, end_kpa = max(last.at(now[0]), 1.0), max(kpa for _, kpa in last_feed)
        # While the pump is running up, a second's difference in timing would pass for its strength.
        weight = np.interp(max(then_kpa, now[1]) / end_kpa, _RUN_UP, (0, 1)) * (
            then_kpa > _RUN_UP[0] * end_kpa
        )
        ratio = 1 + float(weight) * (now[1] / then_kpa - 1)
        if 1 / _MOST_HEAD < ratio < _MOST_HEAD and (
            weight or now[1] < end_kpa or then_kpa > now[1]
        ):
            later = [(time_s, kpa * ratio) for time_s, kpa in last_feed if time_s > now[0]]
            return PressurePlan(Schedule([now, *later]), min(abs(ratio - 1), 0.1) / 2)
    sooner = math.log(max(_HIGHEST_KPA / max(now[1], 1.0), 1.0)) * may_step
    if model and (pump := _pump_so_far(record, model)):
        return PressurePlan(pump, 0.01 + (pump.curve[0][1] / now[1] - 1) / 2, sooner)
    return scheduled(record, None, (), math.inf)._replace(sooner=sooner)


def _pump_so_far(record: PressureRecord, model: LumpedCakeModel) -> Pump | None:
    """Δp = H − k·Q², a centrifugal pump's curve, through the later half of the feed."""
    steps = record.steps()
    duration_s, kpa = np.array(steps).T
    flows = np.diff(model.amounts(steps)) / duration_s
    late = duration_s.cumsum() > record.time_s / 2
    if late.sum() < 4 or np.ptp(flows[late]) <= 0 or kpa[late].min() <= 0:
        return None
    squares, weights = (flows[late] / flows[late].max()) ** 2, duration_s[late]
    mean_square, mean_kpa = np.average([squares, kpa[late]], axis=1, weights=weights)
    spread = weights * (squares - mean_square)
    droop_kpa = -float(spread @ kpa[late] / (spread @ squares))
    head_kpa = float(mean_kpa + droop_kpa * mean_square)
    if droop_kpa <= 0 or head_kpa > _MOST_HEAD * kpa[late][-2]:
        return None
    shares = np.linspace(0, 1.5, 10).tolist()
    top = float(flows[late].max())
    return Pump([(s * top, head_kpa - droop_kpa * s * s) for s in shares], head_kpa)


def _as_delivered(ramp: Ramp, record: PressureRecord) -> Ramp:
    """Losses in the line flatten a ramp. A lag only shifts it, once it is under way."""
    rise_kpa, until_s = ramp.top_kpa - ramp.start_kpa, min(record.time_s, ramp.duration_s)
    if until_s < 3 * _REGULATOR_S or rise_kpa < 0.3 * ramp.top_kpa:
        return ramp
    share = until_s / record.time_s
    (early_s, early_kpa), (late_s, late_kpa) = map(record.around, (0.65 * share, share))
    reach = (late_kpa - early_kpa) / max(late_s - early_s, 1e-6) * ramp.duration_s / rise_kpa
    if not 0.3 < reach < 0.985:
        return ramp
    return Ramp(reach * ramp.start_kpa, reach * ramp.top_kpa, ramp.duration_s)


def _share_left(ramp: Ramp, pressure_kpa: float) -> float:
    rise_kpa = ramp.top_kpa - ramp.start_kpa
    return min((ramp.top_kpa - pressure_kpa) / rise_kpa, 1.0) if rise_kpa else 0.0


def _likeness(record: PressureRecord, last_feed: Points) -> float | None:
    """This feed's pressure over the last one's, if their shapes agree."""
    if not last_feed:
        return None
    if record.time_s < 3:
        return 1.0
    last = Schedule(last_feed)
    now, before = (
        kpa / max(last.at(time_s), 1e-6) for time_s, kpa in map(record.around, (1.0, 0.7))
    )
    return now if 0.6 < now < 1.6 and abs(now - before) < 0.1 * now else None
