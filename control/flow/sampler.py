"""A balance's readings as samples that are true at their own time, and how noisy they are.

    σ² = mean(e²/(1 + s² + (1 − s)²)) + q²/12    e: a sample's distance from its neighbours' line,
                                                 s: its place between them, from 0 to 1,
                                                 q: the display's last digit

The first term is the second difference of `numerics.robust`, for uneven times. It misses much of
the rounding, which beats slowly with a steady flow. The rest is our own heuristic.
"""

import math
from typing import NamedTuple

_PATIENCE_S, _PATIENCE_INTERVALS = 3.0, 3  # after these, an unchanged reading means no flow
_LEAST_NOISE_S = 0.008
"""In seconds of the reference flow."""
_FASTEST = 3.0
"""The flow that may appear from one reading to the next, over the reference flow."""
_YOUNG_SAMPLES = 4  # too few to give the noise, which the display's digit then stands in for
_JUMP_SECOND_DIFFERENCES, _LEAST_JUMP_S = 4, 0.25  # beyond these a change is not noise
_QUICK_WEIGHT, _SLOW_WEIGHT, _NOISE_WEIGHT = 0.3, 0.15, 0.05  # of the running means
_KNOCK_SDS = 3


class BalanceSample(NamedTuple):
    time_s: float
    volume_l: float
    joined: bool = True
    """False if an unknown amount of filtrate lies between this sample and the one before."""


class BalanceSampler:
    """A slow or coarse balance repeats itself; only a reading that has just changed is fresh.

    As a feed starts, the totaliser must let almost any rise pass for filtrate. Here the flow is
    known roughly, so such jumps are left out.
    """

    def __init__(self, reference_l_s: float) -> None:
        self._reference_l_s = reference_l_s
        self._scatter_l2 = self._least_l2 = (_LEAST_NOISE_S * reference_l_s) ** 2
        self._seen = 0
        self._last: tuple[float, float] | None = None
        self._interval_s = 0.0
        self._change_l = self._usual_change_l = self._usual_second_l = self._left_out_l = 0.0
        self._digit_l = math.inf
        self._joined = True
        self._count, self._time_sum, self._volume_sum = 0, 0.0, 0.0
        self._recent: list[BalanceSample] = []

    @property
    def variance_l2(self) -> float:
        """Of a sample."""
        return self._scatter_l2 + (self._digit_l**2 / 12 if self._digit_l < math.inf else 0.0)

    def add(self, time_s: float, volume_l: float) -> None:
        if self._last is None:
            self._last = (time_s, volume_l)
            return
        waited_s, change_l = time_s - self._last[0], volume_l - self._last[1]
        if change_l:
            self._interval_s += _QUICK_WEIGHT * (waited_s - self._interval_s)
        elif waited_s < _PATIENCE_S + _PATIENCE_INTERVALS * self._interval_s:
            return
        if change_l and self._is_jump(change_l, waited_s):
            self._left_out_l += change_l
            self.interrupt()
        else:
            self._count += 1
            self._time_sum += time_s
            self._volume_sum += volume_l - self._left_out_l
        self._last = (time_s, volume_l)

    def interrupt(self) -> None:
        """The readings so far do not join up with those to come."""
        self._last, self._joined = None, False
        self._count, self._time_sum, self._volume_sum = 0, 0.0, 0.0
        self._recent.clear()

    def take(self) -> BalanceSample | None:
        """The mean of the fresh readings since the last call."""
        if not self._count:
            return None
        sample = BalanceSample(
            self._time_sum / self._count, self._volume_sum / self._count, self._joined
        )
        if self._seen < _YOUNG_SAMPLES and self._digit_l < math.inf:
            early_l2 = max(self._digit_l**2 / 12, self._usual_second_l**2 / 4 / self._count)
            self._scatter_l2 = max(self._scatter_l2, early_l2)
        self._joined = True
        self._count, self._time_sum, self._volume_sum = 0, 0.0, 0.0
        self._recent = [*self._recent[-2:], sample]
        if len(self._recent) == 3 and sample.time_s > self._recent[0].time_s:
            self._learn_noise(*self._recent)
        return sample

    def _is_jump(self, change_l: float, waited_s: float) -> bool:
        """Each jump widens the limits, so a flow or a noise that lasts is soon accepted."""
        noise_l = (
            _JUMP_SECOND_DIFFERENCES * self._usual_second_l + _LEAST_JUMP_S * self._reference_l_s
        )
        most_l = noise_l + 2 * self._usual_change_l + _FASTEST * self._reference_l_s * waited_s
        kept_l = min(max(change_l, -noise_l), most_l)
        second_l, self._change_l = abs(kept_l - self._change_l), kept_l
        self._usual_change_l += _QUICK_WEIGHT * (abs(kept_l) - self._usual_change_l)
        self._usual_second_l += _SLOW_WEIGHT * (second_l - self._usual_second_l)
        if second_l > 1e-6 * self._reference_l_s:
            self._digit_l = min(self._digit_l, second_l)
        return kept_l != change_l

    def _learn_noise(
        self, before: BalanceSample, middle: BalanceSample, after: BalanceSample
    ) -> None:
        share = (middle.time_s - before.time_s) / (after.time_s - before.time_s)
        off_l = middle.volume_l - before.volume_l - share * (after.volume_l - before.volume_l)
        variance_l2 = off_l**2 / (1 + share**2 + (1 - share) ** 2)
        self._seen += 1
        if self._seen > _YOUNG_SAMPLES:  # from here on, one knock cannot pass for noise
            variance_l2 = min(variance_l2, _KNOCK_SDS**2 * self._scatter_l2)
        weight = max(_NOISE_WEIGHT, 1 / (self._seen + 1))
        self._scatter_l2 += weight * (variance_l2 - self._scatter_l2)
        self._scatter_l2 = max(self._scatter_l2, self._least_l2)
