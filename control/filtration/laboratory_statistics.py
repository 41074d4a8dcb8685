"""Intervals for a fit to a running total, whose errors carry over from row to row."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_BLOCKS = 30
_WALK_SHARES = (0.0, 0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 0.99, 1.0)


class Estimate(NamedTuple):
    """A value and its 95% confidence interval."""

    value: float
    low: float
    high: float

    @classmethod
    def around(cls, value: float, margin: float) -> "Estimate":
        return cls(float(value), float(value - margin), float(value + margin))

    @property
    def margin(self) -> float:
        return (self.high - self.low) / 2

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.low * factor, self.high * factor)


def student_975(freedom: int) -> float:
    """The 97.5% point of Student's t, within 0.2%."""
    if freedom < 4:
        return (12.706, 4.303, 3.182)[max(freedom, 1) - 1]
    return (
        1.95996 + 2.37227 / freedom + 2.8225 / freedom**2 + 2.5558 / freedom**3 + 1.6 / freedom**4
    )


def block_means(values: Floats, starts: NDArray[np.intp]) -> Floats:
    """The means of the blocks of rows that begin at `starts`."""
    counts = np.diff(starts, append=len(values))
    means: Floats = (np.add.reduceat(values, starts).T / counts).T
    return means


def even_starts(rows: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, rows, min(rows, most), endpoint=False).astype(np.intp)


def least_squares(design: Floats, output: Floats) -> Floats:
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    solution: Floats = np.linalg.lstsq(design / sizes, output, rcond=None)[0] / sizes
    return solution


def scatter(values: Floats) -> float:
    """The standard deviation of the noise on a smooth series."""
    if len(values) < 5:
        return 0.0
    return 1.4826 * float(np.median(np.abs(np.diff(values, 2)))) / math.sqrt(6)


def margins(design: Floats, residuals: Floats, elapsed: Floats, slope: Floats) -> Floats:
    """Half of each least-squares parameter's 95% interval.

    The errors are taken as a mixture of a balance's noise, which `slope` turns into the output's
    unit, and a random walk over `elapsed`, as a wavering flow gives. Each mixture is weighed by
    its restricted likelihood. Working on block means leaves short-lived correlation behind.
    """
    starts = even_starts(len(residuals), _BLOCKS)
    counts = np.diff(starts, append=len(residuals))
    freedom = len(starts) - design.shape[1]
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    blocks, errors = block_means(design / sizes, starts), block_means(residuals, starts)
    if freedom < 1 or np.linalg.cond(blocks) > 1e9:
        return np.full(design.shape[1], np.inf)
    noise = block_means(slope**2, starts) / counts
    noise = np.diag(noise / noise.mean() + 0.02)
    since = block_means(elapsed - elapsed[0], starts)
    since = since / since[-1] + 1 / len(since)
    walk = np.minimum.outer(since, since) + 1e-6 * np.eye(len(since))
    roots = np.sqrt(counts)
    gain = np.linalg.pinv(blocks * roots[:, None]) * roots
    weights, variances = [], []
    for share in _WALK_SHARES:
        shape = (1 - share) * noise + share * walk * len(since) / 2
        log_likelihood, variance = _restricted(shape, blocks, errors, freedom)
        weights.append(log_likelihood)
        variances.append(variance * np.einsum("ij,jk,ik->i", gain, shape, gain))
    mixed = np.average(variances, axis=0, weights=np.exp(np.array(weights) - max(weights)))
    half: Floats = student_975(freedom) * np.sqrt(mixed) / sizes
    return half


def _restricted(shape: Floats, design: Floats, errors: Floats, freedom: int) -> tuple[float, float]:
    """The restricted log likelihood of a covariance's shape, and its scale."""
    root = np.linalg.cholesky(shape)
    white_errors = np.linalg.solve(root, errors)
    basis, triangle = np.linalg.qr(np.linalg.solve(root, design))
    left = white_errors - basis @ (basis.T @ white_errors)
    variance = float(left @ left) / freedom + 1e-300
    volume = np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(triangle))).sum()
    return float(-volume - freedom / 2 * math.log(variance)), variance
