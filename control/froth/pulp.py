"""Takes the gauges' noise out of the pulp's density, where it does the height most harm.

The height is extrapolated upwards along the pressure's slope, which magnifies the slope's noise.
But the pulp changes slowly, so its density can be averaged while the level is followed at once.
"""

import math

from control.froth.gauges import Heads

_MEMORY = 150
_FEWEST = 8
_LEAST_GAIN = 0.3
_STEP_SDS = 3.5


class PulpFilter:
    """Noise makes one change undo the last and drift does not, which tells how much to average."""

    def __init__(self, middle_m: float) -> None:
        """`middle_m` is the depth half way between the gauges."""
        self._middle_m = middle_m
        self._last_kg_m3: float | None = None
        self._pulp_kg_m3 = self._change_kg_m3 = 0.0
        self._change_variance = self._noise_variance = 0.0
        self._count = 0

    def update(self, seen: Heads) -> Heads:
        last_kg_m3, self._last_kg_m3 = self._last_kg_m3, seen.pulp_kg_m3
        if last_kg_m3 is None:
            self._pulp_kg_m3 = seen.pulp_kg_m3
            return seen
        limit_kg_m3 = math.inf
        if self._count >= _FEWEST:
            limit_kg_m3 = _STEP_SDS * math.sqrt(self._change_variance) + 0.1
        self._learn(min(max(seen.pulp_kg_m3 - last_kg_m3, -limit_kg_m3), limit_kg_m3))
        lag_kg_m3 = self._pulp_kg_m3 - seen.pulp_kg_m3
        lag_kg_m3 *= 1 - self._gain() if abs(lag_kg_m3) < limit_kg_m3 < math.inf else 0.0
        self._pulp_kg_m3 = seen.pulp_kg_m3 + lag_kg_m3
        return Heads(self._pulp_kg_m3, seen.deficit_kg_m2 + lag_kg_m3 * self._middle_m)

    def _learn(self, change_kg_m3: float) -> None:
        self._count = min(self._count + 1, _MEMORY)
        undone = -change_kg_m3 * self._change_kg_m3
        self._change_kg_m3 = change_kg_m3
        self._change_variance += (change_kg_m3**2 - self._change_variance) / self._count
        self._noise_variance += (undone - self._noise_variance) / self._count

    def _gain(self) -> float:
        """That of a steady Kalman filter for a random walk in white noise."""
        if self._noise_variance <= 1e-12:
            return 1.0
        ratio = max(self._change_variance / self._noise_variance - 2, 0.0)
        return max((math.sqrt(ratio * ratio + 4 * ratio) - ratio) / 2, _LEAST_GAIN)
