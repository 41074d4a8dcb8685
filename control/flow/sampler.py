"""A balance's readings as samples that are true at their own time, and how noisy they are."""

from typing import NamedTuple

_PATIENCE_S = 3.0


class Sample(NamedTuple):
    time_s: float
    volume_l: float


class BalanceSampler:
    """A slow or coarse balance repeats itself; only a reading that has just changed is news."""

    def __init__(self, noise_l: float) -> None:
        self.variance_l2 = noise_l**2
        self._least_l2 = self.variance_l2
        self._seen = 0
        self._last: Sample | None = None
        self._interval_s = 0.0
        self._count, self._time_sum, self._volume_sum = 0, 0.0, 0.0
        self._recent: list[Sample] = []

    def add(self, time_s: float, volume_l: float) -> None:
        last = self._last
        if last is None:
            self._last = Sample(time_s, volume_l)
            return
        waited_s = time_s - last.time_s
        if volume_l != last.volume_l:
            self._interval_s += 0.3 * (waited_s - self._interval_s)
        elif waited_s < _PATIENCE_S + 3 * self._interval_s:
            return
        self._last = Sample(time_s, volume_l)
        self._count += 1
        self._time_sum += time_s
        self._volume_sum += volume_l

    def interrupt(self) -> None:
        """The readings so far do not join up with those to come."""
        self._last = None
        self._count, self._time_sum, self._volume_sum = 0, 0.0, 0.0
        self._recent.clear()

    def take(self) -> Sample | None:
        """The mean of the news since the last call."""
        if not self._count:
            return None
        sample = Sample(self._time_sum / self._count, self._volume_sum / self._count)
        self._count, self._time_sum, self._volume_sum = 0, 0.0, 0.0
        self._recent = [*self._recent[-2:], sample]
        if len(self._recent) == 3 and sample.time_s > self._recent[0].time_s:
            self._learn_noise(*self._recent)
        return sample

    def _learn_noise(self, before: Sample, middle: Sample, after: Sample) -> None:
        share = (middle.time_s - before.time_s) / (after.time_s - before.time_s)
        off_l = middle.volume_l - before.volume_l - share * (after.volume_l - before.volume_l)
        variance_l2 = off_l**2 / (1 + share**2 + (1 - share) ** 2)
        self._seen += 1
        if self._seen > 4:  # from here on, one knock cannot pass for noise
            variance_l2 = min(variance_l2, 9 * self.variance_l2)
        weight = max(0.05, 1 / (self._seen + 1))
        self.variance_l2 += weight * (variance_l2 - self.variance_l2)
        self.variance_l2 = max(self.variance_l2, self._least_l2)
