"""A pool's mean, variance and Gini coefficient, and how they move.

With phi for the statistic's influence function, a row's own influence is its share times its mean
of phi. The statistic's slope in one pooled value is that value's weight times phi'.
"""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from jaxqr._policies.pool import Bins, Pool, QuantileProcess, Weighted

Moment = Literal["mean", "variance", "gini"]
_BINS, _FARTHEST = 2**16, 12  # on the scale of asinh, in spreads


class Moments:
    """One statistic of the `weighted` values, of which `spanning` are some. See `Kernels`."""

    def __init__(self, kind: Moment, weighted: Weighted, spanning: Any) -> None:
        self._kind, self._centre = kind, np.median(spanning)
        self._scale = np.mean(abs(spanning - self._centre)) or 1.0
        masses, sums, squares = np.zeros(_BINS + 2), np.zeros(_BINS + 2), 0.0
        for values, weights in weighted():
            at, weights = self._bins(values).ravel(), np.broadcast_to(weights, values.shape).ravel()
            centred = values.ravel() - self._centre
            masses += np.bincount(at, weights, _BINS + 2)
            sums += np.bincount(at, weights * centred, _BINS + 2)
            squares += weights @ centred**2
        self._mean = self._centre + sums.sum()
        # At each bin: 2 F - 1, and likewise for the sum of the values.
        self._balance, self._pull = (2 * own.cumsum() - own - own.sum() for own in (masses, sums))
        self.value = {
            "mean": self._mean,
            "variance": squares - sums.sum() ** 2,
            "gini": self._balance @ sums / self._mean,
        }[kind]

    def _bins(self, values: Any) -> Any:
        scaled = np.arcsinh(np.nan_to_num((values - self._centre) / self._scale))
        return Bins(-_FARTHEST, _FARTHEST, _BINS).of(scaled)

    def _phi(self, values: Any) -> Any:
        """Up to a constant."""
        if self._kind != "gini":
            return values if self._kind == "mean" else (values - self._mean) ** 2
        at = self._bins(values)
        distances = (values - self._centre) * self._balance[at] - self._pull[at]
        return (distances - self.value * values) / self._mean

    def _slope(self, values: Any) -> Any:
        if self._kind != "gini":
            return np.ones_like(values) if self._kind == "mean" else 2 * (values - self._mean)
        return (self._balance[self._bins(values)] - self.value) / self._mean

    def row_influence(self, pool: Pool, found: Any) -> None:
        """Write each row's influence by being in the pool to `found`, (1, n), of zeros."""
        for rows, processes in pool.blocks():
            found[0, rows] = sum(own.weights @ self._phi(own.values(rows)) for own in processes)
        found -= found @ pool.share
        found *= pool.share

    def slopes(self, pool: Pool, rows: Any, share: Any) -> Iterator[Iterator[Any]]:
        """As `Kernels.slopes`."""

        def of_process(process: QuantileProcess) -> Iterator[Any]:
            slopes = self._slope(values := process.values(rows))
            if bounds := process.bounds(rows):
                slopes *= bounds.margins(values) > 0
            return iter((slopes * np.outer(process.weights, share / share.sum()))[:, None])

        return map(of_process, pool.processes)
