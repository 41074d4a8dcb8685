"""Darcy's law fitted to the feed so far, by maximum a posteriori, from what earlier feeds showed.

    Δp = Q·(K·Δp_cⁿ·V^(1+γ) + B)                   the model; see control/filtration/ruth.py
    y(t) = lag(V)(t − delay) + tare + gush − lost   what the instrument shows
    minimise  rᵀC⁻¹r/s + (θ − θ₀)ᵀP₀⁻¹(θ − θ₀)      by damped Gauss-Newton

r is the bins' amounts less y, θ the parameters and N(θ₀, P₀) their prior. `lost` is the late
packing. The model is driven by the measured pressure, so the instrument's noise does not bias it.
C is that noise plus a random walk, since an error in the flow stays in the total.

Our own heuristics: the sizes in C; s, the reduced χ² where that exceeds 1; and a prior that widens
when the data lie far from it. Every generator yields after a fixed amount of work.
"""

import math
from collections.abc import Generator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from control.filtration.ruth import LumpedCakeModel
from control.identification import parameters as b
from control.identification.history import Bin
from control.identification.packing import PackingEstimate, PackingPosterior, PackingPrior
from control.identification.pressure_plan import Points
from control.numerics.arrays import Array
from control.numerics.gaussian import Gaussian

_STEPS_PER_SLICE = 260
_AHEAD_S = 10.0  # a pressure transmitter may lag more than the scale does
_NUDGE = 1e-5
_RIDGE = 1e-12 * np.eye(b.COUNT)
_AMOUNT_SD, _WHOLE_SD = 4e-4, 2e-4  # no filter obeys the law exactly: shares of the amount
_FLOW_SD = 0.004  # of each bin's gain
_UNSETTLED_SD = 0.25  # of a bin's gain, for each e-fold by which the pressure has just changed
_SETTLES_WITHIN = 0.3  # of the time since the fill
_TARE_SD, _LOST_START_SD, _GUSH_SD = 2e-4, 0.02, 0.01  # shares of the amount
_LEFTOVER_SD = 0.3
_FAR_SDS = 2.0  # a prior is widened until the fit lies within this many of its sds
_RECENT_BINS = 3
_STEP_SHARES = 1.0, 0.4, 0.1, 0.02
_DAMPING, _DAMPINGS = np.diag(b.STRIDE**-2.0), (0.0, 3.0, 100.0)


class View(NamedTuple):
    """How an instrument sees the feed."""

    gushes: bool = False
    """It also sees slurry that first runs into the chambers, and no fill has been taken off."""
    after_fill: bool = False
    tare_sd: float = 0.0
    lost_start: bool = False
    """It may have missed the first of the flow."""


class MapEstimate(NamedTuple):
    posterior: Gaussian
    amount: float
    """What the law has passed by now; the instrument may not show it yet."""
    amount_gradient: Array
    packing: PackingEstimate
    lost: float = 0.0
    """To the packing, so far."""
    residual: float = 0.0
    """What the instrument has lately shown beyond the model."""
    residual_gradient: Array = np.zeros(b.COUNT)
    residual_sd: float = 0.0
    """With the noise of the one reading that will end the feed."""
    flow_error: float = 0.0
    """The share by which the model has lately missed the flow, beyond what noise explains."""
    reduced_chi2: float = 1.0
    cost: float = 0.0
    residuals: Points = ()
    """(amount, what the instrument showed beyond the model) for each bin."""


class _Run(NamedTuple):
    parameters: Array
    amounts: list[float]
    lagged: list[float]
    shown: Array


def before_data(
    prior: Gaussian, steps: list[tuple[float, float]], packing: PackingPrior
) -> MapEstimate:
    amount = b.model_of(prior.mean.tolist()).amounts(steps)[-1]
    nothing = packing.shapes(np.zeros(1))[0]
    expected = packing.estimate(packing.posterior(nothing, nothing), 0)
    return MapEstimate(prior, amount, np.zeros(b.COUNT), expected)


class MapFit:
    """One snapshot of a feed."""

    def __init__(
        self,
        steps: list[tuple[float, float]],
        bins: list[Bin],
        noise: float,
        prior: Gaussian,
        view: View,
        packing: PackingPrior,
    ) -> None:
        self._steps = [*steps, (_AHEAD_S, steps[-1][1])]
        self._edges_s = np.array([0.0, *accumulate(step[0] for step in self._steps)])
        self._time_s, self._amount, counts, bridged = np.array(bins).T
        self._scale = float(self._amount.max())
        self._noise = noise
        self._sd = np.sqrt(noise**2 / counts + self._model_error() ** 2)
        self._free = b.COUNT if view.gushes else b.GUSH
        self._work = _STEPS_PER_SLICE  # setting up is work too
        self._prior = self._complete(prior, view)
        walked = self._flow_variances(view).cumsum() + np.maximum.accumulate(bridged)
        self._walk = np.minimum.outer(walked, walked)
        self._root = np.linalg.cholesky(self._walk + np.diag(self._sd**2))
        self._whiten = np.linalg.inv(self._root)
        self._packing = packing
        self._shapes = packing.shapes(self._amount)
        self._white_shapes = self._whiten @ self._shapes
        self._lost = np.zeros(len(bins))

    def _model_error(self) -> Array:
        """A bin's mean also misses the curve, by an eighth of its second difference."""
        widths_s = np.maximum(np.diff(self._time_s), 1e-6)
        missed = np.abs(np.diff(np.diff(self._amount) / widths_s)) * widths_s[:-1] / 8
        error: Array = _AMOUNT_SD * np.abs(self._amount) + _WHOLE_SD * self._scale
        error[1:-1] += np.maximum(missed - self._noise / 4, 0)
        error[0] = error[1]
        return error

    def _flow_variances(self, view: View) -> Array:
        """A press's cake takes a while to compress, and its hoses to stretch, after a step."""
        shares: Array | float = _FLOW_SD
        if view.after_fill:
            settled, changes = 0.0, []
            for (duration_s, kpa), end_s in zip(self._steps, self._edges_s[1:], strict=True):
                changes.append(abs(math.log((max(kpa, 0.0) + 10) / (settled + 10))))
                settled += (max(kpa, 0.0) - settled) * min(duration_s / _SETTLES_WITHIN / end_s, 1)
            shares += _UNSETTLED_SD * np.interp(self._time_s, self._edges_s[1:], changes)
        return np.square(shares * np.diff(np.maximum.accumulate(self._amount), prepend=0.0))

    def _complete(self, prior: Gaussian, view: View) -> Gaussian:
        """Add what only the data can scale."""
        mean, covariance = prior.mean.copy(), prior.covariance.copy()
        if not b.knows_resistance(prior):
            mean[:2] = self.guess(mean)[:2]
        tare_sd = (_LOST_START_SD if view.lost_start else _TARE_SD) * self._scale + view.tare_sd
        covariance[b.TARE, b.TARE] = (1.5 * self._noise + tare_sd) ** 2
        if not (view.gushes or view.after_fill) and (leftover := self._leftover(prior)):
            mean[b.TARE], covariance[b.TARE, b.TARE] = leftover, (_LEFTOVER_SD * leftover) ** 2
            self._sd[self._time_s < 1.2 * b.lateness_s(mean) + 0.5] += leftover
        if not covariance[b.GUSH, b.GUSH]:
            covariance[b.GUSH, b.GUSH] = (_GUSH_SD * self._scale) ** 2
        return Gaussian(mean, covariance)

    def _leftover(self, prior: Gaussian) -> float:
        """What came before any of this feed's filtrate could have: the last feed's, still late."""
        delay_s = prior.mean[b.DELAY_S]
        if delay_s < max(3 * prior.sd(b.DELAY_S), self._time_s[0]):
            return 0.0
        early, whole = np.interp((delay_s / 2, delay_s), self._time_s, self._amount)
        return float(whole) if early > max(self._first_drop, 0.3 * whole) else 0.0

    @property
    def _first_drop(self) -> float:
        return 4 * self._noise + 0.002 * self._scale

    def guess(self, shape: Array, gush: float = 0.0) -> Array:
        """A start with no history: after the first drop, the cake takes 70% of the pressure."""
        start = shape.copy()
        begun = int(np.argmax(self._amount > self._first_drop))
        start[b.DELAY_S] = 0.7 * self._time_s[max(begun - 1, 0)]
        start[b.GUSH], start[b.TARE] = gush * self._scale, 0.0
        amount = self._scale * (1 - gush)
        integrals = [0.0, *accumulate(dt_s * max(kpa, 1e-3) for dt_s, kpa in self._steps)]
        until_s = max(self._time_s[-1] - start[b.DELAY_S], 1e-3)
        integral = float(np.interp(until_s, self._edges_s, integrals))
        unit = LumpedCakeModel(1.0, 1e-9, start[b.COMPRESSIBILITY])
        specific = unit.specific(amount, integral / until_s, 1.0)
        start[b.LN_CAKE] = math.log(2 * 0.7 * integral / amount**2 / specific)
        start[b.LN_MEDIUM] = math.log(0.3 * integral / amount)
        return start

    def solve(
        self, start: Array, iterations: int, enough: float = 0.3
    ) -> Generator[None, None, MapEstimate]:
        """Stops once a step lowers the sum of squares by less than `enough`."""
        run = yield from self._run(start)
        while True:
            jacobian, amount_gradient = yield from self._differentiate(run)
            precision = self._prior_precision(run.parameters)
            yield
            packing, inflation = self._fit_packing(run, jacobian, precision)
            information = jacobian.T @ jacobian / inflation + precision
            gradient = jacobian.T @ self._residuals(run) / inflation
            step = self._step(
                run.parameters, information, gradient - precision @ self._deviation(run)
            )
            before = self._cost(run, inflation, precision)
            yield
            for share in _STEP_SHARES:
                moved = (run.parameters + share * step).clip(b.LOWEST, b.HIGHEST)
                trial = yield from self._run(moved)
                if (after := self._cost(trial, inflation, precision)) < before:
                    run = trial
                    break
            converged = run is not trial or before - after < enough
            iterations -= 1
            if converged or not iterations:
                return self._estimate(run, information, jacobian, amount_gradient, packing)

    def _fit_packing(
        self, run: _Run, jacobian: Array, precision: Array
    ) -> tuple[PackingPosterior, float]:
        """With the law's parameters integrated out. Also s, once both have done what they can."""
        residuals, shapes = self._whiten @ (self._amount - run.shown), self._white_shapes
        shared, pulled = jacobian.T @ shapes, precision @ self._deviation(run)
        inflation = max(self._reduced_chi2(run), 1.0)
        for _ in range(2):
            covariance = _inverse(jacobian.T @ jacobian + inflation * precision)
            step = covariance @ (jacobian.T @ residuals - inflation * pulled)
            left = residuals - jacobian @ step
            information = (shapes**2).sum(axis=0) - (shared * (covariance @ shared)).sum(axis=0)
            packing = self._packing.posterior(
                -(left @ shapes) / inflation, np.maximum(information, 0) / inflation
            )
            sizes = packing.mean_sizes
            left += shapes @ sizes - jacobian @ (covariance @ (shared @ sizes))
            used, inflation = inflation, max(float(left @ left) / len(left), 1.0)
            if inflation > used / 2:
                break
        self._lost = self._shapes @ sizes
        return packing, inflation

    def _estimate(
        self,
        run: _Run,
        information: Array,
        jacobian: Array,
        amount_gradient: Array,
        packing: PackingPosterior,
    ) -> MapEstimate:
        chi2 = self._reduced_chi2(run)
        deviation = self._deviation(run) / np.sqrt(np.diag(self._prior.covariance))
        # Minus twice the log posterior, with an unknown noise and a prior of Student's t₄.
        cost = len(self._sd) * math.log(max(chi2, 1.0)) + 5 * np.log1p(deviation**2 / 4).sum()
        residuals = self._amount + self._lost - run.shown
        # What the walk has come to, and what the last bins show beyond it: linear in the residuals.
        weights = np.zeros(len(residuals))
        weights[-_RECENT_BINS:] = self._sd[-_RECENT_BINS:] ** -2
        precision = float(weights.sum())
        weights /= precision
        weights += self._whiten.T @ (self._whiten @ (self._walk[-1] - self._walk @ weights))
        return MapEstimate(
            Gaussian(run.parameters, _inverse(information)),
            run.amounts[-2],
            amount_gradient,
            self._packing.estimate(packing, self._scale),
            float(self._lost[-1]),
            float(weights @ residuals),
            -(weights @ self._root @ jacobian),
            math.hypot(precision**-0.5, self._noise),
            self._flow_error(residuals),
            chi2,
            float(cost),
            np.column_stack([np.maximum.accumulate(self._amount), residuals]).tolist(),
        )

    def _flow_error(self, residuals: Array) -> float:
        first = -1 - _RECENT_BINS
        gain = self._amount[-1] - self._amount[first]
        variance = (
            self._sd[-1] ** 2 + self._sd[first] ** 2 + self._walk[-1, -1] - self._walk[first, first]
        )
        beyond = max((residuals[-1] - residuals[first]) ** 2 - 2 * variance, 0.0)
        return math.sqrt(beyond) / float(gain) if gain > 0 else 0.0

    def _step(self, parameters: Array, information: Array, gradient: Array) -> Array:
        """Parameters that press against a bound stay there; damping shortens a long stride."""
        held = (parameters <= b.LOWEST) & (gradient < 0) | (parameters >= b.HIGHEST) & (
            gradient > 0
        )
        held[self._free :] = True
        system = information + np.diag(held * 1e9 * np.diag(information))
        for weight in _DAMPINGS:
            step = _inverse(system + weight * _DAMPING) @ gradient
            strides = float(np.abs(step / b.STRIDE).max())
            if strides <= 1:
                break
        return step / max(strides, 1.0)

    def _prior_precision(self, parameters: Array) -> Array:
        covariance = self._prior.covariance
        wider = ((parameters - self._prior.mean) / _FAR_SDS) ** 2 - np.diag(covariance)
        return _inverse(covariance + np.diag(np.maximum(wider, 0)))

    def _deviation(self, run: _Run) -> Array:
        return run.parameters - self._prior.mean

    def _residuals(self, run: _Run) -> Array:
        return np.asarray(self._whiten @ (self._amount + self._lost - run.shown))

    def _reduced_chi2(self, run: _Run) -> float:
        residuals = self._residuals(run)
        return float(residuals @ residuals) / len(residuals)

    def _cost(self, run: _Run, inflation: float, precision: Array) -> float:
        deviation, chi2 = self._deviation(run), self._reduced_chi2(run) * len(self._sd)
        return chi2 / inflation + float(deviation @ precision @ deviation)

    def _differentiate(self, run: _Run) -> Generator[None, None, tuple[Array, Array]]:
        jacobian, amount_gradient = np.zeros((len(self._sd), b.COUNT)), np.zeros(b.COUNT)
        for index in range(self._free):
            nudged = run.parameters.copy()
            nudged[index] -= _NUDGE
            amounts = run.amounts if index >= b.TARE else None
            lagged = run.lagged if amounts and index != b.LN_LAG_S else None
            other = yield from self._run(nudged, amounts, lagged)
            jacobian[:, index] = run.shown - other.shown
            amount_gradient[index] = run.amounts[-2] - other.amounts[-2]
        return self._whiten @ jacobian / _NUDGE, amount_gradient / _NUDGE

    def _run(
        self,
        parameters: Array,
        amounts: list[float] | None = None,
        lagged: list[float] | None = None,
    ) -> Generator[None, None, _Run]:
        self._work += 15 + (0 if amounts else len(self._steps))
        if self._work > _STEPS_PER_SLICE:
            self._work = 15 + len(self._steps)
            yield
        values = parameters.tolist()
        amounts = amounts or b.model_of(values).amounts(self._steps)
        lagged = lagged or _lag(amounts, self._steps, math.exp(values[b.LN_LAG_S]))
        shown = np.interp(self._time_s - values[b.DELAY_S], self._edges_s, lagged) + values[b.TARE]
        if self._free > b.GUSH:
            shown -= values[b.GUSH] * np.expm1(self._time_s / -math.exp(values[b.LN_GUSH_S]))
        return _Run(parameters, amounts, lagged, shown)


def _lag(amounts: list[float], steps: list[tuple[float, float]], lag_s: float) -> list[float]:
    """A first-order lag, exact for straight lines between the amounts."""
    behind, lagged = 0.0, [0.0]
    for (duration_s, _), before, after in zip(steps, amounts, amounts[1:], strict=False):
        steady = (after - before) / duration_s * lag_s
        behind = steady + (behind - steady) * math.exp(-duration_s / lag_s)
        lagged.append(after - behind)
    return lagged


def warm_up() -> None:
    """The first call of LAPACK takes milliseconds, which is better spent outside a tick."""
    _inverse(np.eye(b.COUNT)) @ np.eye(b.COUNT)


def _inverse(matrix: Array) -> Array:
    """Of a covariance or its inverse, scaled because its parameters have unlike units."""
    scale = matrix.diagonal() ** -0.5
    scales = scale[:, None] * scale
    inverse = np.linalg.inv(matrix * scales + _RIDGE) * scales
    return np.asarray((inverse + inverse.T) / 2)
