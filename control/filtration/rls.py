"""Recursive least squares for Ruth's two parameters: y = a·V² + b·V, with or without an offset."""

import math


class RuthRls:
    """Square-root-free Givens rotations (Gentleman, 1973) on the information matrix UᵀDU.

    D cannot go negative, so the covariance is symmetric and positive by construction. Each column
    carries its own scale in D, so V² and V may differ by any number of orders of magnitude. No
    prior is needed, and the answer equals that of batch least squares.
    """

    def __init__(self, *, offset: bool = False) -> None:
        self._offset = offset
        self._d0 = self._d1 = self._d2 = 0.0
        self._u01 = self._u02 = self._u12 = 0.0
        self._r0 = self._r1 = self._r2 = 0.0
        self.count = 0
        self.squares = 0.0
        """The weighted sum of the squared residuals."""

    def update(self, volume: float, y: float, weight: float = 1.0) -> None:
        """A sample that is not finite, or has no weight, is ignored."""
        square = volume * volume
        if not (weight > 0 and math.isfinite(weight * (square * square + y * y))):
            return
        self.count += 1
        if self._offset:
            total = self._d0 + weight
            share = weight / total
            volume, square, y = volume - self._u01, square - self._u02, y - self._r0
            self._u01 += share * volume
            self._u02 += share * square
            self._r0 += share * y
            weight, self._d0 = share * self._d0, total
        total = self._d1 + weight * volume * volume
        if total > 1e-200:
            gain = weight * volume / total
            square, y = square - volume * self._u12, y - volume * self._r1
            self._u12 += gain * square
            self._r1 += gain * y
            weight, self._d1 = weight * self._d1 / total, total
        total = self._d2 + weight * square * square
        if total > 1e-200:
            y -= square * self._r2
            self._r2 += weight * square / total * y
            weight, self._d2 = weight * self._d2 / total, total
        self.squares += weight * y * y

    @property
    def determined(self) -> bool:
        """Have there been enough different volumes to tell a from b?"""
        return self._d1 > 0 and self._d2 > 1e-20 * self._d1 * self._u12 * self._u12

    @property
    def a(self) -> float:
        return self._r2

    @property
    def b(self) -> float:
        return self._r1 - self._u12 * self._r2

    @property
    def offset(self) -> float:
        return self._r0 - self._u01 * self.b - self._u02 * self._r2

    def covariance(self) -> tuple[float, float, float] | None:
        """The variance of a, the covariance of a and b, and the variance of b, from the scatter."""
        freedom = self.count - 2 - self._offset
        if freedom < 1 or not self.determined:
            return None
        variance = self.squares / freedom
        of_a = variance / self._d2
        return of_a, -self._u12 * of_a, variance / self._d1 + self._u12 * self._u12 * of_a
