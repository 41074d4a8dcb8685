"""Identifies a filter's resistance and delay from the pressure integral, while it runs.

    I = ∫p^(1−n) dt = a·V² + b·V      Darcy's law; I′ = dI/dV is the resistance, and I″ its growth
    p = (Q·I′)^(1/(1−n))              the pressure that gives the flow Q

A Kalman filter follows [I, I′, I″] along V for every model of `model_bank`, and the models are
weighed by how well they predict the balance (Magill, 1965). All noise is in proportion to I′, so
one covariance serves every model. V is counted in seconds of a reference flow, which makes a leaf
and a press look alike.

The priors, the process noise and the penalties are our own heuristics. A cost is minus a log
likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from control.flow.model_bank import (
    COMPRESSIBILITY,
    DEAD_KPA,
    DELAYS_S,
    LAGS_S,
    STEP_S,
    STIFFENING,
    PressureHistory,
)
from control.numerics.arrays import Array

_TINY = 1e-3  # a resistance below this is none
_DIFFUSE = 1e4
_START_SD_S = 0.6  # of the filtrate's zero: the tare, and what wets the pipe
_GROWTH_SD_1_S = 0.05  # how fast a new cake may add to the cloth's resistance
_DRIFT_1_S = 0.003**2
_LEAST_GROWTH_1_S2 = 1e-5  # so that the growth's variance never closes
_YOUNG_S, _SETTLED_S = 3.0, 10.0  # added to a cake's age, where dividing by it would blow up
_BARE_CLOTH_S, _BARE_CLOTH_COST = 8.0, 20.0  # for each unit of n, until there is a cake to compress
_OUTLIER_SDS, _RUN_SDS = 3.5, 3.0  # one innovation alone, and two together
_FEWEST_SAMPLES = 4  # before an innovation can be judged
_MOST_ASTRAY = 3
_MEMORY_S = 120.0
_TAIL_DEGREES, _TAIL_WEIGHT = 4, 5  # heavy tails, so that one bad sample decides nothing
_NO_FLOW_ERROR, _NO_FLOW_COST = 100, 50.0  # for a model that gives no filtrate, when there is some
_MOST_COST = 60  # no weight vanishes, so any model can come back
_LEAST_COMMAND = (0.3, 0.05)  # a share of the filter's need, and kPa
_LIKELY_DELAY_S = (2.5, 8.0)
_LIKELY_SHARE_OF_WAIT = 0.6
_CELL_DELAY_S, _CELL_DELAY_COST = 1.8, 10.0  # from a laboratory cell to its balance's display
_CELL_GROWTH_1_S = 0.05  # expected of a cake that formed unseen, until its own growth shows
_GAUGED_ZERO_COST = 4.0  # for each kPa: a transmitter's zero has been measured
_EXPONENT = 1 / (1 - COMPRESSIBILITY)
_PRIOR = np.log(LAGS_S / 0.7) ** 2 / 3 + np.abs(DEAD_KPA) / 2
"""The cost of each regulator: most likely 0.7 s of lag, and no zero error."""


class Feedforward(NamedTuple):
    """The command that gives a flow."""

    kpa: float
    relative_sd: float


class KalmanBank:
    def __init__(
        self,
        history: PressureHistory,
        longest_delay_s: float,
        anchored: bool,
        gauged: bool = False,
        tube_s: float = 0.0,
    ) -> None:
        """`anchored`: the history's integral is zero where the filtrate is zero, but for a dry tube
        of up to `tube_s`. `gauged`: the history is of measured pressures, and not of commands."""
        self._history = history
        self._rows = int(np.searchsorted(DELAYS_S[:, 0], longest_delay_s)) + 1
        shape = (len(DELAYS_S[: self._rows]), LAGS_S.size)
        self._delays_s = DELAYS_S[: self._rows] + LAGS_S
        self._prior = _PRIOR + gauged * _GAUGED_ZERO_COST * np.abs(DEAD_KPA)
        self._prior = self._prior + _delay_cost(self._delays_s, longest_delay_s, tube_s)
        self._expected_growth_1_s = _CELL_GROWTH_1_S if tube_s else 0.0
        self._state = np.zeros((3, *shape))
        self._covariance = np.diag([_START_SD_S**2 + tube_s**2, _DIFFUSE, _GROWTH_SD_1_S**2])
        self._misfit = np.zeros(shape)
        self._weights: Array = np.full(shape, 1 / self._misfit.size)
        self._joined = anchored
        self._filtrate_s = 0.0
        self._last_sds = 0.0
        self._samples = self._astray = 0
        self.delay_s = longest_delay_s
        """From a command to its filtrate on the balance, the regulator's lag included."""

    @property
    def lost(self) -> bool:
        """No model explains the balance: it has been misled, and had better start again."""
        return self._astray >= _MOST_ASTRAY

    def interrupt(self) -> None:
        """The next sample's zero is unknown."""
        self._joined = False

    def update(self, age_s: float, since_s: float, filtrate_s: float, variance_s2: float) -> None:
        """Take a sample of the balance, `age_s` old and `since_s` after the one before."""
        gained_s = filtrate_s - self._filtrate_s
        young = self._joined and 0 < self._samples <= _FEWEST_SAMPLES
        if young and -_RUN_SDS < gained_s / math.sqrt(variance_s2) < 1:
            return  # so early, a gain that is lost in the noise would pass for a huge resistance
        self._filtrate_s = filtrate_s
        arrived = self._history.arrived(age_s)[: self._rows]
        if not self._joined:
            self._rejoin(arrived, variance_s2)
            return
        self._predict(gained_s, since_s)
        innovation = arrived - self._state[0]
        self._samples += 1
        total_s2 = self._covariance[0, 0] + variance_s2
        # Models are weighed first: what a likely one foresaw is no outlier.
        self._weigh(innovation, total_s2, since_s)
        if self._samples > _FEWEST_SAMPLES:
            self._allow_for_outlier(innovation, gained_s, variance_s2)
            total_s2 = self._covariance[0, 0] + variance_s2
        gain = self._covariance[0] / total_s2
        self._state += gain[:, None, None] * innovation
        self._covariance -= total_s2 * gain[:, None] * gain
        flowing = np.vdot(self._weights, self._state[1]) > _TINY
        self._astray = 0 if flowing and abs(self._last_sds) < 3 * _OUTLIER_SDS else self._astray + 1

    def need(self, flow: float, ahead_s: float) -> Feedforward:
        """For `flow` times the reference flow, from a command given `ahead_s` from now."""
        integral, slope, curvature = self._state
        slope = np.maximum(slope, _TINY)
        unknown = min(1.0, self._covariance[2, 2] / _GROWTH_SD_1_S**2)
        curvature = np.maximum(curvature + slope * (self._expected_growth_1_s * unknown), 0)
        span_s = flow * (self.delay_s + ahead_s)
        curvature *= 1 + STIFFENING * (span_s / (2 * abs(self._filtrate_s) + _SETTLED_S))
        # The filtrate still on its way has already left its cake.
        in_flight = np.maximum(self._history.latest() - integral, 0)
        slope_now = np.sqrt(slope * slope + 2 * curvature * in_flight)
        slope_then = slope_now + curvature * (flow * (LAGS_S + ahead_s))
        filter_kpa = (flow * slope_then) ** _EXPONENT
        # A regulator that gives enough at no command must not pull the mean of the logs to zero.
        share, least_kpa = _LEAST_COMMAND
        logs = np.log(np.maximum(filter_kpa + DEAD_KPA, share * filter_kpa + least_kpa))
        mean = float(np.vdot(self._weights, logs))
        between = float(np.vdot(self._weights, (logs - mean) ** 2))
        # The curvature's error counts for all the filtrate between the last sample and then.
        (_, p11, p12), (_, _, p22) = self._covariance[1:].tolist()
        within = max(0.0, p11 + 2 * span_s * p12 + span_s**2 * p22)
        return Feedforward(math.exp(mean), math.sqrt(between + within))

    def _rejoin(self, arrived: Array, variance_s2: float) -> None:
        integral, slope, curvature = self._state
        passed = np.maximum(arrived - integral, 0)
        self._state[1] = np.sqrt(slope * slope + 2 * np.maximum(curvature, 0) * passed)
        self._state[0] = arrived
        self._covariance[0, :] = self._covariance[:, 0] = 0
        self._covariance[0, 0] = variance_s2
        self._joined = True

    def _predict(self, gained_s: float, since_s: float) -> None:
        step = np.array([[1, gained_s, gained_s**2 / 2], [0, 1, gained_s], [0, 0, 1]])
        self._state = (step @ self._state.reshape(3, -1)).reshape(self._state.shape)
        age_s = abs(self._filtrate_s)
        self._state[2] *= 1 + STIFFENING * (gained_s / (age_s + _YOUNG_S))
        covariance = self._covariance.copy()
        covariance[1, 1] += _DRIFT_1_S * since_s
        # A young cake that grows fast changes its ways quickly, and an old one slowly.
        _, slope, curvature = self._state.reshape(3, -1) @ self._weights.ravel()
        growth_1_s = min(abs(curvature) / max(slope, _TINY), 1 / (age_s + _YOUNG_S))
        covariance[2, 2] += (
            abs(gained_s) * (growth_1_s**2 + _LEAST_GROWTH_1_S2) / (age_s + _SETTLED_S)
        )
        self._covariance = step @ covariance @ step.T

    def _allow_for_outlier(self, innovation: Array, gained_s: float, variance_s2: float) -> None:
        """One outlier is a step on the balance; a run of them is a change in the filter."""
        slope = np.maximum(self._state[1], _TINY)
        error_s = float(np.vdot(self._weights, innovation) / np.vdot(self._weights, slope))
        sds = error_s / math.sqrt(self._covariance[0, 0] + variance_s2)
        if abs(sds) > _OUTLIER_SDS:
            self._covariance[0, 0] += error_s**2
        if sds * self._last_sds > 0 and min(abs(sds), abs(self._last_sds)) > _RUN_SDS:
            self._covariance[1, 1] += min(1.0, (error_s / max(gained_s, STEP_S / 10)) ** 2)
        self._last_sds = sds

    def _weigh(self, innovation: Array, total_s2: float, since_s: float) -> None:
        slope = self._state[1] + self._covariance[0, 1] / total_s2 * innovation
        errors = (innovation / np.maximum(slope, _TINY)) ** 2 / total_s2
        errors[slope <= _TINY] = _NO_FLOW_ERROR
        self._misfit *= math.exp(-since_s / _MEMORY_S)
        self._misfit += _TAIL_WEIGHT * np.log1p(errors / _TAIL_DEGREES)
        cost = self._misfit + self._prior + _NO_FLOW_COST * (slope <= _TINY)
        cost += (
            _BARE_CLOTH_COST * math.exp(-abs(self._filtrate_s) / _BARE_CLOTH_S) * COMPRESSIBILITY
        )
        weights = np.exp(np.maximum(cost.min() - cost, -_MOST_COST))
        self._weights = weights / weights.sum()
        self.delay_s = float(np.vdot(self._weights, self._delays_s))


def _delay_cost(delays_s: Array, waited_s: float, tube_s: float) -> Array:
    if tube_s:  # the tube explains the wait for the first filtrate
        cost: Array = _CELL_DELAY_COST * np.log(delays_s / _CELL_DELAY_S) ** 2
        return cost
    # Too short a delay overshoots, so it needs more evidence: the more, the later the filtrate.
    least_s, most_s = _LIKELY_DELAY_S
    likely_s = min(max(least_s, _LIKELY_SHARE_OF_WAIT * waited_s - least_s), most_s)
    return np.maximum(likely_s - delays_s, 0)
