"""Telling, from the readings after a jump on a balance, what the jump was."""

from bisect import bisect_left
from enum import Enum, auto
from itertools import pairwise
from statistics import median

_SETTLE_S = 1.0
_SURPRISE_S = 4.0  # a flow that nothing explains must outlast a vessel put on gently
_SLOW_BALANCE_S = 3.0
_NOISIER_S = 5.0
_LONGEST_S = 60.0
_SPACING_S = 0.045  # bounds the work and the memory at high loop rates


class Verdict(Enum):
    KNOCK = auto()  # the level is back where the flow would have taken it
    STEP = auto()  # the level has moved for good: a tare, or a vessel
    FLOW = auto()  # the flow really has risen


class Disturbance:
    def __init__(
        self,
        last_good: tuple[float, float],
        rate_kg_s: float,
        tolerance_kg: float,
        expected_kg_s: float | None,
        *,
        noise_known: bool,
    ) -> None:
        """`expected_kg_s` is None if no change of flow is due, and 0 if one of any size is."""
        self.readings = [last_good]
        self.rate_kg_s = rate_kg_s
        self.new_noise_kg: float | None = None
        self._start_s, self._start_kg = last_good
        self._tolerance_kg = tolerance_kg
        self._expected_kg_s = expected_kg_s
        self._noise_known = noise_known
        self._calm = 0  # index of the reading from which every increment has been ordinary
        self._peak_kg = self._start_kg
        self._rising = True

    def bridged_kg(self, time_s: float) -> float:
        return self._start_kg + self.rate_kg_s * (time_s - self._start_s)

    def judge(self, time_s: float, reading_kg: float) -> Verdict | None:
        """None while it is too early to say."""
        last_s, last_kg = self.readings[-1]
        if reading_kg != last_kg:
            if time_s - last_s < _SPACING_S and len(self.readings) > 1:
                return None
            self._record(time_s, reading_kg)
        if self._is_flowing(time_s):
            return Verdict.FLOW if self._has_lasted() else None
        if time_s - self._start_s > _LONGEST_S:
            self.new_noise_kg = median(self._deviations_kg() or [0.0]) or None
            return Verdict.STEP
        return self._judge_calm(time_s, reading_kg)

    def _record(self, time_s: float, reading_kg: float) -> None:
        last_s, last_kg = self.readings[-1]
        self.readings.append((time_s, reading_kg))
        self._review_noise(time_s)
        self._peak_kg = max(self._peak_kg, reading_kg)
        self._rising &= reading_kg >= self._peak_kg - self._tolerance_kg
        most_kg = 2.25 * self.rate_kg_s * (time_s - last_s) + self._tolerance_kg
        if len(self.readings) == 2 or not -self._tolerance_kg <= reading_kg - last_kg <= most_kg:
            self._calm = len(self.readings) - 1

    def _deviations_kg(self) -> list[float]:
        gains_kg = [new[1] - old[1] for old, new in pairwise(self.readings[-32:])]
        return [abs(new - old) / 1.7 for old, new in pairwise(gains_kg)]

    def _review_noise(self, time_s: float) -> None:
        """The noise may be not yet known, or have grown because a pump has started."""
        count = len(self.readings)
        if count < 7 or (self._noise_known and (count < 20 or time_s - self._start_s < _NOISIER_S)):
            return
        deviations_kg = self._deviations_kg()
        half = len(deviations_kg) // 2
        early_kg, late_kg = median(deviations_kg[:half]), median(deviations_kg[half:])
        noise_kg = median(deviations_kg)
        steady = early_kg < 3 * late_kg and noise_kg < 5 * self._tolerance_kg
        if not self._noise_known or steady:
            self.new_noise_kg = noise_kg
            self._tolerance_kg = max(self._tolerance_kg * self._noise_known, 10 * noise_kg)

    def _is_flowing(self, time_s: float) -> bool:
        """Does the rise go on? After a step, even one that settles slowly, it fades away."""
        last_s, last_kg = self.readings[-1]
        lasted_s = last_s - self._start_s
        if not self._rising or last_kg <= self.bridged_kg(last_s):
            return False
        if len(self.readings) == 2:
            return time_s - last_s < _SLOW_BALANCE_S
        if time_s - last_s > max(3 * (last_s - self.readings[-2][0]), 0.3):
            return False
        recent = bisect_left(self.readings, (last_s - lasted_s / 3,))
        since_s, since_kg = self.readings[min(max(recent, 1), len(self.readings) - 2)]
        recent_kg_s = (last_kg - since_kg) / (last_s - since_s) - self.rate_kg_s
        return recent_kg_s * lasted_s > 0.3 * (last_kg - self.bridged_kg(last_s))

    def _has_lasted(self) -> bool:
        last_s, last_kg = self.readings[-1]
        lasted_s, expected_kg_s = last_s - self._start_s, self._expected_kg_s
        plausible_kg = 5 * max(self.rate_kg_s, expected_kg_s or 0.0) * lasted_s
        if expected_kg_s == 0 or last_kg - self._start_kg <= plausible_kg:
            return lasted_s >= _SETTLE_S and len(self.readings) > (
                3 if expected_kg_s is None else 2
            )
        return lasted_s >= _SURPRISE_S and len(self.readings) > 3

    def _judge_calm(self, time_s: float, reading_kg: float) -> Verdict | None:
        calm_s, calm_kg = self.readings[self._calm]
        lasted_s, changes = time_s - calm_s, len(self.readings) - 1 - self._calm
        if lasted_s < 0.3 or (changes < 1 and lasted_s < _SLOW_BALANCE_S):
            return None
        bridged_kg = self.bridged_kg(time_s)
        stale_s = min(time_s - self.readings[-1][0], _SLOW_BALANCE_S)
        slack_s = stale_s + lasted_s / max(changes, 1) / 2 + 0.15 * (time_s - self._start_s)
        slack_kg = self._tolerance_kg + self.rate_kg_s * slack_s
        if max(abs(reading_kg - bridged_kg), abs(calm_kg - self.bridged_kg(calm_s))) <= slack_kg:
            return Verdict.KNOCK
        if lasted_s < _SETTLE_S or (changes < 2 and lasted_s < _SLOW_BALANCE_S):
            return None
        return self._judge_level(lasted_s, reading_kg - calm_kg, reading_kg, bridged_kg)

    def _judge_level(
        self, lasted_s: float, gain_kg: float, reading_kg: float, bridged_kg: float
    ) -> Verdict | None:
        """An empty pan is calm too, so wait until the flow shows on it again."""
        due_kg = self.rate_kg_s * lasted_s
        if gain_kg < -self._tolerance_kg:  # being drained
            self._calm = len(self.readings) - 1
            return None
        if self.rate_kg_s * 10 < self._tolerance_kg:  # too slow to show
            return Verdict.STEP
        if due_kg < self._tolerance_kg:
            return None
        if gain_kg > 0.5 * due_kg or gain_kg > 2 * self._tolerance_kg:
            return Verdict.STEP
        if self._start_kg - self._tolerance_kg <= reading_kg <= bridged_kg:  # the flow has stopped
            return Verdict.KNOCK
        return None
