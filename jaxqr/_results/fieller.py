"""Fieller's intervals and tests, for estimates that divide by the strength of the instruments.

Let D be the estimate less a value under test, s the standard error, v the variance of the
strength's logarithm, c its covariance with the estimate, and k the number of instruments beyond
those needed. Under that value, and however weak the instruments are, this is a t statistic:

    (D - k (c + v D)) / sqrt(s^2 + 2 c D + v D^2 + k (c + v D)^2).

With k = 0 it is Anderson and Rubin's. The terms in k are the bias and Bekker's (1994) variance from
many instruments. An interval is the least one that holds the estimate and all accepted values.
"""

from typing import Any, NamedTuple

import numpy as np


class Ratio(NamedTuple):
    """c, v and k, each in the shape of the estimates."""

    covariance: Any
    variance: Any
    excess: Any

    def _terms(self, std_error: Any) -> tuple[Any, ...]:
        """A and B of the numerator A D - B, and the three terms of the squared denominator."""
        c, v, k = self
        return 1 - k * v, k * c, std_error**2 + k * c**2, c * (1 + k * v), v * (1 + k * v)

    def margins(self, std_error: Any, critical: Any) -> tuple[Any, Any]:
        """How far the interval reaches below the estimate, and above it."""
        A, B, constant, linear, square = self._terms(std_error)
        a, b = A**2 - critical**2 * square, A * B + critical**2 * linear
        with np.errstate(all="ignore"):
            root = np.sqrt(np.maximum(b**2 - a * (B**2 - critical**2 * constant), 0))
            ends = np.maximum([(root + b) / a, (root - b) / a], 0)
        below, above = np.where((a > 0) & (A > 0), ends, np.inf + 0 * std_error * critical)
        return below, above

    def statistic(self, distance: Any, std_error: Any) -> Any:
        """The critical value at which the interval just reaches so far, with that sign."""
        A, B, constant, linear, square = self._terms(std_error)
        with np.errstate(all="ignore"):
            spread = np.sqrt(np.maximum(constant + (2 * linear + square * distance) * distance, 0))
            size = np.minimum(np.sign(distance) * (A * distance - B) / spread, A / np.sqrt(square))
        return np.sign(distance) * np.maximum(size, 0)

    def wald(self, distances: Any) -> float:
        """The statistic of several restrictions that have been made uncorrelated, with s = 1."""
        c, v, k = self.covariance, np.mean(self.variance), np.mean(self.excess)
        if len(distances) == 1:
            return float(self.within(1).statistic(distances, 1)[0] ** 2)
        c = c * min(1, (0.99 * v / max(c @ c, 1e-300)) ** 0.5)
        moved = c + v * distances
        covariance = (
            np.outer(moved, distances) + np.outer(distances, c) + k * np.outer(moved, moved)
        )
        centred = (distances - k * moved) * (k * v < 1)
        return float(centred @ np.linalg.solve(np.eye(len(c)) + covariance, centred))

    def within(self, std_error: Any) -> "Ratio":
        """The same, with c kept to a correlation of at most one."""
        limit = std_error * np.sqrt(self.variance)
        return self._replace(covariance=np.clip(self.covariance, -limit, limit))

    def of_sums(self, weights: Any, variances: Any) -> "Ratio":
        """That of weighted sums along the last axis, whose parts have these `variances`."""
        c, v, k = (np.nan_to_num(own) for own in self)
        shares = variances / np.maximum(variances.sum(axis=-1, keepdims=True), 1e-300)
        return Ratio(np.sum(weights * c, -1), np.sum(shares * v, -1), np.sum(shares * k, -1))


def margins(std_error: Any, critical: Any, ratio: Ratio | None) -> tuple[Any, Any]:
    """`Ratio.margins`, or without one those of a symmetric interval."""
    return (critical * std_error,) * 2 if ratio is None else ratio.margins(std_error, critical)
