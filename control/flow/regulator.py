"""What a regulator makes of its command, as the feed's transmitter shows it.

    τ·dp/dt = u − d − p      u the command, p the pressure, d what a dead band and play take away

A Kalman filter follows [p, d] for each of a few lags τ, weighed by how well they predict the
transmitter (Magill, 1965). Finding the dead band's edge is our own heuristic.
"""

import math

import numpy as np

from control.numerics.arrays import Array

_SLOW_LAG_S, _HIDDEN_KPA = 1.5, 4.5
"""A sound regulator may lag this much, and its zero error and the gauge's noise hide that much."""
_AT_REST_KPA = 2.5  # no regulator gives much below this command, so the transmitter shows its zero
_ANSWER_KPA, _ANSWER_SDS = 2.0, 2.5  # a rise that is clear of the transmitter's noise
_SMOOTHING_S = 0.15
_LAGS_S = np.array([0.15, 0.3, 0.5, 0.8, 1.2, 1.8, 2.7, 4.0])
_USUAL_LAG_S = 0.7
_NOISE_KPA, _RELATIVE_NOISE = 0.5, 0.004
_LOSS_WALK_KPA2_S = 0.15  # so that play is taken up within a second or two
_WORST_MISFIT = 9.0  # three standard deviations: one wild sample does not pick the lag


class Regulator:
    def __init__(self) -> None:
        self.silent = False
        """The transmitter works, and has shown no pressure yet."""
        self.dead_band_kpa = 0.0
        """The command at which the pressure first rose, if that was late. The rest needs one."""
        self.loss_kpa = 0.0
        self.lag_s = 0.0
        self._answered = False
        self._zero_kpa = self._scatter_kpa2 = self._smooth_kpa = self._slow_kpa = 0.0
        self._rests = 0
        self._state: Array = np.zeros((2, _LAGS_S.size))
        self._covariance: Array = np.zeros((3, _LAGS_S.size))
        """Its upper triangle."""
        self._misfit: Array = np.log(_LAGS_S / _USUAL_LAG_S) ** 2

    def observe(self, dt_s: float, command_kpa: float, measured_kpa: float | None) -> float:
        """`command_kpa` has stood for `dt_s`. Returns the pressure that the filter has had."""
        self.silent = False
        if measured_kpa is None or (self._answered and not self.dead_band_kpa):
            return command_kpa - self.loss_kpa
        if not self._answered:
            self._listen(dt_s, command_kpa, measured_kpa)
        elif dt_s > 0:
            self._filter(dt_s, command_kpa, measured_kpa - self._zero_kpa)
        return measured_kpa - self._zero_kpa if self.dead_band_kpa else command_kpa

    def has_answered(self) -> None:
        """Filtrate flows, whatever the transmitter says."""
        self._answered = True

    def _listen(self, dt_s: float, command_kpa: float, measured_kpa: float) -> None:
        if command_kpa <= _AT_REST_KPA:
            self._rests += 1
            miss_kpa = measured_kpa - self._zero_kpa
            self._zero_kpa += miss_kpa / self._rests
            self._scatter_kpa2 += miss_kpa * (measured_kpa - self._zero_kpa)
        kpa = measured_kpa - self._zero_kpa
        self._smooth_kpa -= (kpa - self._smooth_kpa) * math.expm1(-dt_s / _SMOOTHING_S)
        self._slow_kpa -= (command_kpa - self._slow_kpa) * math.expm1(-dt_s / _SLOW_LAG_S)
        noise_kpa = math.sqrt(self._scatter_kpa2 / max(1, self._rests - 1))
        # A pressure that is still dying away from before leaves the zero unknown.
        self._answered = abs(self._smooth_kpa) > max(_ANSWER_KPA, _ANSWER_SDS * noise_kpa)
        self.silent = not self._answered
        if self._answered and kpa > 0 and self._slow_kpa > _HIDDEN_KPA:
            self.dead_band_kpa, self.lag_s = command_kpa, _USUAL_LAG_S
            self._state[0] = kpa
            self._covariance[:] = [[4 * _NOISE_KPA**2], [0.0], [(command_kpa / 2) ** 2]]

    def _filter(self, dt_s: float, command_kpa: float, kpa: float) -> None:
        kept = np.exp(-dt_s / _LAGS_S)
        moved = 1 - kept
        pressure, loss = self._state
        p00, p01, p11 = self._covariance
        pressure = kept * pressure + moved * (command_kpa - loss)
        p00 = kept * kept * p00 - 2 * kept * moved * p01 + moved * moved * p11
        p01 = kept * p01 - moved * p11
        p11 = p11 + _LOSS_WALK_KPA2_S * dt_s
        total = p00 + _NOISE_KPA**2 + (_RELATIVE_NOISE * kpa) ** 2
        innovation, gain0, gain1 = kpa - pressure, p00 / total, p01 / total
        self._state = np.array([pressure + gain0 * innovation, loss + gain1 * innovation])
        self._covariance = np.array([p00 - gain0 * p00, p01 - gain0 * p01, p11 - gain1 * p01])
        self._misfit += (np.log(total) + np.minimum(innovation**2 / total, _WORST_MISFIT)) / 2
        weights = np.exp(self._misfit.min() - self._misfit)
        weights /= weights.sum()
        self.loss_kpa, self.lag_s = float(weights @ self._state[1]), float(weights @ _LAGS_S)
