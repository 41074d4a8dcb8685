"""Finds the part of a run that forms cake: where its resistance is a straight line in volume."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from control.filtration.laboratory_curve import Curve
from control.filtration.laboratory_statistics import Floats, block_means, scatter

_STRETCHES = 48
_FEWEST_STRETCHES = 4
_CLOSE_ENOUGH = 0.03
_START_COUNTS_FROM = 0.15
_TAIL_COUNTS_FROM = 0.3
"""How far off the line, as a share of the resistance, an end must be to be left out."""


class Window(NamedTuple):
    start: int
    stop: int
    slow_start: bool
    tail: bool


class Resistance(NamedTuple):
    """Pressure over flow, for each stretch between two blocks of rows."""

    starts: NDArray[np.intp]
    volume_l: Floats
    pressure_kpa: Floats
    kpa_s_l: Floats


def resistance(curve: Curve, start: int, stop: int) -> Resistance:
    volume_l = curve.volume_l[start:stop]
    highest_l = np.maximum.accumulate(volume_l)
    span_l = highest_l[-1] - highest_l[0]
    rows = len(volume_l)
    # Fewer and longer stretches where the balance's noise would swamp short ones.
    count = int(np.clip((span_l * rows**0.5 / (60 * curve.noise_l + 1e-300)) ** (2 / 3), 8, 1e3))
    count = min(count, _STRETCHES)
    levels_l = np.linspace(highest_l[0], highest_l[-1], count, endpoint=False)
    starts = np.unique(np.searchsorted(highest_l, levels_l)) if rows > count else np.arange(rows)
    means_l = block_means(volume_l, starts)
    starts = starts[means_l > np.append(-np.inf, np.maximum.accumulate(means_l)[:-1])]
    means_l = block_means(volume_l, starts)
    gains_l = np.maximum(np.diff(means_l), 1e-9 * span_l + 1e-300)
    integral = block_means(curve.integral_kpa_s[start:stop], starts)
    pressure_kpa = block_means(curve.pressure_kpa[start:stop], starts)
    return Resistance(
        starts + start,
        (means_l[1:] + means_l[:-1]) / 2,
        (pressure_kpa[1:] + pressure_kpa[:-1]) / 2,
        np.diff(integral) / gains_l,
    )


def find_window(curve: Curve) -> Window:
    pressed = np.flatnonzero(curve.pressure_kpa >= 0.25 * np.quantile(curve.pressure_kpa, 0.98))
    stop = int(pressed[-1]) + 1 if pressed[-1] > curve.first + 3 else len(curve.time_s)
    stretches = resistance(curve, curve.first, stop)
    count = len(stretches.kpa_s_l)
    if count <= _FEWEST_STRETCHES or np.median(stretches.kpa_s_l) <= 0:
        return Window(curve.first, stop, False, False)
    first, last, off_line = _straightest(stretches)
    slow_start = first > 0 and bool(np.abs(off_line[:first]).max() > _START_COUNTS_FROM)
    tail = last < count and bool(off_line[last:].max() > _TAIL_COUNTS_FROM)
    if tail:
        # The block that ends the last straight stretch may hold the start of the bend.
        whole = np.diff(stretches.starts).max() == 1
        stop = int(stretches.starts[last] + whole)
    start = int(stretches.starts[first]) if slow_start else curve.first
    return Window(start, stop, slow_start, tail)


def _straightest(stretches: Resistance) -> tuple[int, int, Floats]:
    """The run of stretches that a line fits best, each one left out costing a fixed amount.

    Also every stretch's distance from that line, as a share of the line's height.
    """
    y = stretches.kpa_s_l / np.median(stretches.kpa_s_l)
    size = np.abs(y) + 0.1
    count = len(y)
    cost = max(_CLOSE_ENOUGH, 3 * scatter(np.log(size))) ** 2
    first, last = np.meshgrid(np.arange(int(0.4 * count) + 1), np.arange(count + 1))
    enough = last - first >= max(_FEWEST_STRETCHES, count // 5)
    first, last = first[enough], last[enough]
    pressure = stretches.pressure_kpa.clip(1e-9) / stretches.pressure_kpa.clip(1e-9).max()
    best = (np.inf, 0, count, np.zeros(count))
    for exponent in np.arange(0, 0.85, 0.05) if pressure.min() < 0.8 else (0.0,):
        x = stretches.volume_l / np.abs(stretches.volume_l).max() * pressure**exponent
        terms = np.array([np.ones(count), x, y, x * x, x * y, y * y]) / size**2
        totals = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))
        w, sx, sy, sxx, sxy, syy = totals[:, last] - totals[:, first]
        slope = (sxy - sx * sy / w) / np.maximum(sxx - sx * sx / w, 1e-300)
        misfit = syy - sy * sy / w - slope * (sxy - sx * sy / w)
        costs = misfit + cost * (count - last + first)
        k = int(np.argmin(costs))
        if costs[k] < best[0]:
            line = (sy[k] - slope[k] * sx[k]) / w[k] + slope[k] * x
            best = (costs[k], int(first[k]), int(last[k]), (y - line) / (np.abs(line) + 0.1))
    return best[1:]
