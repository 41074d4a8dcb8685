"""A balance's whole log as cumulative filtrate. `totaliser` does the same live, without hindsight.

Flow is continuous and a disturbance is not, so the log is judged by its increments: those that
the neighbouring flow and noise cannot explain are replaced by the flow on either side.

    suspect if  Δm < −e  or  Δm > k·q·Δt + e,    e = 5.5·median|second difference|

Δm is a row's gain, q the highest median flow nearby and k `_SURGE`. A run of suspect rows is kept
if it is one of a series of drips, or the onset of flow. All of this is our own heuristic.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from control.numerics.arrays import Array

_Span = tuple[int, int]

_FLOW_LASTS_S = 5.0  # a rise that keeps up for half of this is flow
_SETTLE_S = 1.5  # a balance's pan comes to rest within this
_VESSEL_AWAY_S = 60.0  # long enough to empty one
_NOISE_ROWS = 32  # fewer give no usable median of the noise
_NOISE_MULTIPLE = 5.5  # about 6.5 standard deviations of an increment
_LONGEST_RISE_S = 15.0  # nobody takes longer to put a vessel down
_SURGE = 2.5  # flow that slows as the root of time averages twice its last rate
_FLICKER_DIGITS = 2.5  # a last digit may flicker one up and then one down
_FEWEST_INCREMENTS = 8  # to tell a digit, or a flow, from a jump
_FLOW_ROWS = (5, 2000)  # the least and the most in a block whose median is the flow
_ROUNDED = 0.9  # fewer fresh rows than this share, and rounding hides the noise
_STOPPED = 0.3  # of the flow before: the vessel is away
_FLOW_WAVERS = 0.2  # of the flow, across a knock
_SHARED_TICKS = 0.7  # fewer distinct times than this share, and the clock is coarse
_ALIKE = 3  # gains within this factor of one another
_DRIPS, _DRIPS_WITHIN = 4, 3  # this many alike, among the steps this far to either side


def clean_series(time_s: ArrayLike, mass_kg: ArrayLike) -> Array:
    """The gain since the first row, without knocks, tares and changes of vessel.

    Times must not decrease. A NaN stays NaN. Any unit of mass or volume will do, and an
    undisturbed log comes back as it is, less its first value.
    """
    times, masses = np.asarray(time_s, dtype=float), np.asarray(mass_kg, dtype=float)
    known = np.isfinite(times) & np.isfinite(masses)
    total = np.full(masses.shape, np.nan)
    if known.any():
        total[known] = _clean(times[known], masses[known])
    return total


def _clean(time_s: Array, mass_kg: Array) -> Array:
    # A balance that updates more slowly than the logger repeats itself: only changes count.
    is_fresh = np.concatenate(([True], np.diff(mass_kg) != 0))
    fresh = np.flatnonzero(is_fresh)
    total: Array = mass_kg - mass_kg[0]
    if len(fresh) < 2 or len(time_s) < 4:
        return total
    log = _Increments(time_s, mass_kg, fresh)
    cleaned = total[fresh] + np.concatenate(([0.0], np.cumsum(log.corrections_kg())))
    return np.asarray(cleaned[np.cumsum(is_fresh) - 1])


class _Increments:
    def __init__(self, time_s: Array, mass_kg: Array, fresh: NDArray[np.intp]) -> None:
        self._time_s = time_s[fresh]
        self._gain_kg = np.diff(mass_kg[fresh])
        self._dt_s = _intervals_s(time_s, fresh)
        self._standstill_s = time_s[fresh[1:] - 1] - time_s[fresh[:-1]]
        self._usual_dt_s = float(np.median(self._dt_s))
        self._width = int(np.clip(_FLOW_LASTS_S / self._usual_dt_s, *_FLOW_ROWS))
        rates = _block_medians(self._gain_kg / self._dt_s, self._width)
        count = len(self._gain_kg)
        usual_kg = _spread(rates, self._width, count) * self._dt_s
        second_differences_kg = np.abs(np.diff(self._gain_kg - usual_kg, prepend=0.0))
        noise_rows = max(_NOISE_ROWS, self._width)
        noise_kg = _block_medians(second_differences_kg, noise_rows)
        noise_kg = np.maximum(np.median(_around(noise_kg, 2), axis=1), np.median(noise_kg))
        self._tolerance_kg = _NOISE_MULTIPLE * _spread(noise_kg, noise_rows, count)
        if (
            count >= _FEWEST_INCREMENTS
        ):  # where rounding hides the noise, a digit's flicker is the noise
            digit_kg = np.quantile(np.abs(self._gain_kg), 0.1) * (
                len(fresh) < _ROUNDED * len(time_s)
            )
            self._tolerance_kg = np.maximum(self._tolerance_kg, _FLICKER_DIGITS * digit_kg)
        self._suspect = self._gain_kg < -np.minimum(self._tolerance_kg, self._fall_limit_kg())
        rates = _without_knocks(rates, np.flatnonzero(self._suspect) // self._width)
        fastest = _spread(_around(rates, 1).max(axis=1), self._width, count).clip(0)
        self._suspect |= self._gain_kg > _SURGE * fastest * self._dt_s + self._tolerance_kg
        self._suspect |= self._creeping(fastest)
        if count < _FEWEST_INCREMENTS:
            self._suspect |= self._is_lone_step(time_s, fresh)

    def _creeping(self, fastest: Array) -> NDArray[np.bool_]:
        """Rows of a draining, or of a vessel put on gently, that the noise hides one by one."""
        rows = self._width // 5
        if rows < 3 or len(self._gain_kg) < 2 * rows:
            return np.zeros(len(self._gain_kg), dtype=bool)
        gain_kg = _moving_sum(self._gain_kg, rows)
        most_kg = _SURGE * fastest * _moving_sum(self._dt_s, rows) + self._tolerance_kg
        odd = (gain_kg < -self._tolerance_kg) | (gain_kg > most_kg)
        explained = _moving_sum(self._suspect.astype(float), rows) > 0
        return _moving_sum((odd & ~explained).astype(float), rows) > 0

    def _fall_limit_kg(self) -> float:
        """In a short table the curve's own curvature passes for noise, and would hide a tare."""
        return np.inf if len(self._gain_kg) > _NOISE_ROWS else 3 * np.median(np.abs(self._gain_kg))

    def _is_lone_step(self, time_s: Array, fresh: NDArray[np.intp]) -> bool:
        """Is the log flat, but for a few jumps?"""
        return len(time_s) > 10 * len(fresh)

    def corrections_kg(self) -> Array:
        """What to add to each increment."""
        spans = self._join_absences(self._spans())
        corrections = np.zeros_like(self._gain_kg)
        drips = _are_drips([self._step_kg(span) for span in spans])
        for index, (first, last) in enumerate(spans):
            start = max(first - 3 * self._width, spans[index - 1][1] if index else 0)
            stop = spans[index + 1][0] if index + 1 < len(spans) else len(corrections)
            if drips[index] or self._is_onset(first, last, stop):
                continue
            # A vessel goes on settling after its last suspect row.
            settled = np.searchsorted(self._time_s, self._time_s[last] + _SETTLE_S, "right") - 1
            last = int(min(settled, (last + stop) // 2))
            sides = self._rate(start, first), self._rate(last, min(stop, last + 3 * self._width))
            corrections[first:last] = self._bridge(first, last, sides) - self._gain_kg[first:last]
        return corrections

    def _spans(self) -> list[_Span]:
        """Runs of suspect increments, joined across short calms."""
        rows = np.flatnonzero(self._suspect)
        if not len(rows):
            return []
        calm_s = self._time_s[rows[1:]] - self._time_s[rows[:-1] + 1]
        breaks = np.flatnonzero(
            (np.diff(rows) > (4 if len(self._dt_s) > _NOISE_ROWS else 2)) & (calm_s > _SETTLE_S)
        )
        firsts, lasts = rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)] + 1
        return list(zip(firsts.tolist(), lasts.tolist(), strict=True))

    def _join_absences(self, spans: list[_Span]) -> list[_Span]:
        """A fall and then a rise, with no flow between them, is a vessel lifted and put back."""
        joined: list[_Span] = []
        for first, last in spans:
            if joined and self._is_away(*joined[-1], first) and self._gain_kg[first:last].sum() > 0:
                first = joined.pop()[0]
            joined.append((first, last))
        return joined

    def _is_away(self, first: int, last: int, until: int) -> bool:
        before = self._rate(max(first - self._width, 0), first) or 0.0
        return bool(
            self._time_s[until] - self._time_s[first] < _VESSEL_AWAY_S
            and self._gain_kg[first:last].sum() < -self._tolerance_kg[first]
            and (self._rate(last, until) or 0.0) < _STOPPED * before
        )

    def _rises(self, span: _Span) -> bool:
        part = slice(*span)
        gain_kg = self._gain_kg[part]
        return bool(gain_kg.sum() > 0 and (gain_kg >= -self._tolerance_kg[part]).all())

    def _step_kg(self, span: _Span) -> float:
        """Its largest single rise, since drips that come quickly share a span. 0 if it falls."""
        if not self._rises(span):
            return 0.0
        part = slice(*span)
        gain_kg = self._gain_kg[part]
        rising = gain_kg > self._tolerance_kg[part]
        paused = np.append(True, ~rising[:-1]) | (self._standstill_s[part] > _SETTLE_S)
        return float(np.add.reduceat(gain_kg, np.union1d(0, np.flatnonzero(rising & paused))).max())

    def _is_onset(self, first: int, last: int, stop: int) -> bool:
        """Flow that starts abruptly goes on afterwards, at worst slowing as the root of time."""
        after = self._rate(last, min(stop, last + max(1, (last - first) // 2)))
        if not self._rises((first, last)):
            return False
        lasted_s = self._dt_s[first:last].sum()
        if lasted_s > _LONGEST_RISE_S and last - first > _FEWEST_INCREMENTS:
            return True
        if after is None:
            return False
        lasted_s += self._dt_s[last] / 2
        return bool(self._gain_kg[first:last].sum() <= _SURGE * after * lasted_s)

    def _rate(self, first: int, last: int) -> float | None:
        if last <= first:
            return None
        return max(float(self._gain_kg[first:last].sum() / self._dt_s[first:last].sum()), 0.0)

    def _bridge(self, first: int, last: int, sides: tuple[float | None, float | None]) -> Array:
        rates = [rate for rate in sides if rate is not None] or [0.0]
        dt_s = self._dt_s[first:last].copy()
        dt_s[1:] = np.clip(np.diff(self._time_s[first + 1 : last + 1]), dt_s[1:], _VESSEL_AWAY_S)
        if self._standstill_s[first] > max(_SETTLE_S, 3 * self._usual_dt_s):
            dt_s[0], rates = self._usual_dt_s, [0.0, rates[-1]]
        lasted_s, measured_kg = dt_s.sum(), self._gain_kg[first:last].sum()
        slack_kg = self._tolerance_kg[first] + _FLOW_WAVERS * max(rates) * lasted_s
        # A knock leaves the level where the flow would have taken it: the balance is right.
        if min(rates) * lasted_s - slack_kg <= measured_kg <= max(rates) * lasted_s + slack_kg:
            return np.asarray(dt_s * measured_kg / lasted_s)
        return dt_s * (sum(rates) / len(rates))


def _intervals_s(time_s: Array, fresh: NDArray[np.intp]) -> Array:
    """How long each change took. A long standstill before it does not count."""
    between_s = np.diff(time_s[fresh])
    positive_s = between_s[between_s > 0]
    usual_s = float(np.median(positive_s)) if len(positive_s) else 1.0
    if len(positive_s) < _SHARED_TICKS * len(
        between_s
    ):  # several rows share each tick of a coarse clock
        return np.full(len(between_s), max(between_s.mean(), 1e-9))
    local_s = _spread(_around(_block_medians(between_s, 5), 1).max(axis=1), 5, len(between_s))
    longest_s = time_s[fresh[1:]] - time_s[fresh[1:] - 1] + 3 * local_s
    return np.asarray(np.where(between_s > 0, np.minimum(between_s, longest_s), usual_s))


def _without_knocks(rates: Array, knocked: NDArray[np.intp]) -> Array:
    """Around a fall, even the median increment is not the flow."""
    sound = np.ones(len(rates), dtype=bool)
    for shift in (-1, 0, 1):
        sound[np.clip(knocked + shift, 0, len(rates) - 1)] = False
    if not sound.any():
        return rates
    blocks = np.arange(len(rates))
    between = np.interp(blocks, blocks[sound], rates[sound])
    return np.where(rates > 3 * between.clip(0), between, rates.clip(between.clip(max=0)))


def _are_drips(steps_kg: list[float]) -> list[bool]:
    drips = []
    for index, step_kg in enumerate(steps_kg):
        near_kg = steps_kg[max(index - _DRIPS_WITHIN, 0) : index + _DRIPS_WITHIN + 1]
        drips.append(sum(step_kg / _ALIKE < kg < step_kg * _ALIKE for kg in near_kg) >= _DRIPS)
    return drips


def _moving_sum(values: Array, width: int) -> Array:
    sums = np.cumsum(np.pad(values, (width // 2 + 1, (width - 1) // 2)))
    return sums[width:] - sums[:-width]


def _block_medians(values: Array, width: int) -> Array:
    """The last block overlaps its neighbour, so that it is as wide as the others."""
    whole = len(values) // width * width
    medians = np.median(values[:whole].reshape(-1, width), axis=1) if whole else np.empty(0)
    return medians if whole == len(values) else np.append(medians, np.median(values[-width:]))


def _around(blocks: Array, reach: int) -> Array:
    return sliding_window_view(np.pad(blocks, reach, mode="reflect"), 2 * reach + 1)


def _spread(blocks: Array, width: int, count: int) -> Array:
    return np.repeat(blocks, width)[:count]
