"""The late packing of a feed, when cakes meet and the resistance outgrows Darcy's law.

    resistance ≈ the law's · (1 + x^m),   x = (V − V₀)₊ / S
    U = V + S·x^(m+1)/(m+1)               so the law holds for U, the equivalent amount

V is the amount, V₀ the onset, S a span and m a power. The form is our own. For given V₀ and m,
U − V is linear in its size, so each pair on a grid is one Bayesian linear regression beside the
law's own parameters. The posterior is the mixture of them all, and of no packing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control.numerics.arrays import Array

FEEDS_KEPT = 3
_ONSETS, _POWERS = (
    grid.ravel() for grid in np.meshgrid(np.arange(0.3, 0.99, 0.02), [1.0, 2.0, 3.0])
)
"""Onsets are shares of the feed's whole amount."""
# With no earlier feed: over about the last fifth, to some tens of percent or, rarely, far more.
_SHAPE_PRIOR = np.exp(-(((_ONSETS - 0.82) / 0.1) ** 2) / 2) * np.where(_POWERS == 2, 2, 1) + 0.002
_EXCESS, _EXCESS_SD, _EXCESS_PRIOR = np.array(
    [(0.15, 0.06, 0.25), (0.4, 0.14, 0.6), (1.0, 0.4, 0.12), (4.0, 2.0, 0.03)]
).T[:, :, None]
_AS_BEFORE = 0.96  # the chance that a feed packs as one of the last did
_ONSET_SD, _SIZE_SD = 0.02, 0.2  # from one feed to the next, as shares
_SEEN = 0.95  # of this feed's amount: an earlier one that got less far says nothing of its end
_SIGMA_POINTS, _SIGMA_WEIGHTS = np.array([(-1.5, 0.2), (0.0, 0.6), (1.5, 0.2)]).T[:, :, None, None]
_QUANTILES = 0.025, 0.5, 0.975


class Packing(NamedTuple):
    onset: float = 0.0
    span: float = 0.0
    """Zero for no packing."""
    power: float = 1.0

    def excess(self, amount: float) -> float:
        """Of the resistance, as a share of the law's."""
        if not self.span or amount <= self.onset:
            return 0.0
        return math.pow((amount - self.onset) / self.span, self.power)

    def lost(self, amount: float) -> float:
        """U − V: what would have passed besides, had the cakes not met."""
        return self.excess(amount) * (amount - self.onset) / (self.power + 1)


class SeenPacking(NamedTuple):
    packing: Packing
    amount: float
    """How far that feed got."""


class PackingEstimate(NamedTuple):
    least: Packing = Packing()
    median: Packing = Packing()
    most: Packing = Packing()
    """The three are ranked by what is still to be lost, and span 95 feeds in 100."""
    likeliest: Packing = Packing()


class PackingPosterior(NamedTuple):
    """For each prior size (rows) of each onset and power (columns)."""

    weights: Array
    sizes: Array
    variances: Array
    none: float
    """The chance of no packing."""

    @property
    def mean_sizes(self) -> Array:
        return np.asarray((self.weights * self.sizes).sum(axis=0))


class PackingPrior:
    def __init__(self, whole: float, chance: float, earlier: Sequence[SeenPacking]) -> None:
        """`whole` is the feed's amount at its end; `chance` that of packing, with no `earlier`."""
        self._whole = whole
        self._onsets = whole * _ONSETS
        per_excess = (whole - self._onsets) / (_POWERS + 1)
        telling = [each for each, amount in earlier if each.span or amount >= _SEEN * whole]
        fresh = 1 - _AS_BEFORE if telling else 1.0
        self._none = fresh * (1 - chance)
        weights = [*(fresh * chance * _EXCESS_PRIOR * _SHAPE_PRIOR / _SHAPE_PRIOR.sum())]
        means, sds = [*(_EXCESS * per_excess)], [*(_EXCESS_SD * per_excess)]
        for onset, span, power in telling:
            near = np.exp(-(((_ONSETS - onset / whole) / _ONSET_SD) ** 2) / 2) * (power == _POWERS)
            if span and near.sum() > 1e-3:
                weights.append(_AS_BEFORE / len(telling) * near / near.sum())
                means.append(((whole - self._onsets) / span) ** _POWERS * per_excess)
                sds.append(_SIZE_SD * means[-1])
            else:
                self._none += _AS_BEFORE / len(telling)
        self._weights, self._means, self._variances = (
            np.array(weights),
            np.array(means),
            np.square(sds),
        )

    def shapes(self, amounts: Array) -> Array:
        """U − V at each amount (rows) for each onset and power, as a share of that at the end."""
        along = np.maximum(amounts[:, None] - self._onsets, 0) / (self._whole - self._onsets)
        shapes: Array = along ** (_POWERS + 1)
        return shapes

    def posterior(self, gradient: Array, information: Array) -> PackingPosterior:
        """Given that a shape of size c changes χ² by information·c² − 2·gradient·c."""
        widening = 1 + information * self._variances
        innovation = gradient - information * self._means
        sizes = self._means + self._variances * innovation / widening
        gain = self._means * (gradient + innovation) + self._variances * innovation**2 / widening
        logs = np.log(self._weights * (sizes > 0) + 1e-300) + (gain - np.log(widening)) / 2
        logs[sizes <= 0] = -np.inf
        top = max(float(logs.max()), log_none := math.log(self._none))
        weights, none = np.exp(logs - top), math.exp(log_none - top)
        total = float(weights.sum()) + none
        return PackingPosterior(weights / total, sizes, self._variances / widening, none / total)

    def estimate(self, posterior: PackingPosterior, now: float) -> PackingEstimate:
        weights, sizes, variances, none = posterior
        points = np.maximum(sizes + _SIGMA_POINTS * np.sqrt(variances), 0)
        order = np.argsort((points * (1 - self.shapes(np.array([now]))[0])).ravel())
        chances = none + (_SIGMA_WEIGHTS * weights).ravel()[order].cumsum()
        ranks = order[np.searchsorted(chances, _QUANTILES).clip(max=len(order) - 1)]
        least, median, most = (
            self._packing(int(rank), points) if quantile > none else Packing()
            for quantile, rank in zip(_QUANTILES, ranks, strict=True)
        )
        likeliest = self._packing(int(weights.argmax()), sizes) if none < 0.5 else Packing()
        return PackingEstimate(least, median, most, likeliest)

    def _packing(self, index: int, sizes: Array) -> Packing:
        shape, size = index % len(_ONSETS), float(sizes.flat[index])
        onset, power = float(self._onsets[shape]), float(_POWERS[shape])
        excess = size * (power + 1) / (self._whole - onset)
        if excess <= 1e-6:
            return Packing()
        return Packing(onset, (self._whole - onset) / math.pow(excess, 1 / power), power)
