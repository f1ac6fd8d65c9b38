"""The quantiles of more weighted values than the memory holds."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_BINS, _FEWEST_BINS, _FINER, _MOST_PASSES = 2**16, 4, 64, 5

# Each call runs through all the values in blocks, each with its weights. Those sum to one.
Weighted = Callable[[], Iterator[tuple[Any, Any]]]


class Bins(NamedTuple):
    """So many equal bins from `low` to `high`, with one more at each end for all beyond."""

    low: float
    high: float
    inner: int

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.inner

    def of(self, values: Any) -> Any:
        places = values - (self.low - self.width)
        places *= 1 / self.width
        return places.clip(0, self.inner + 1, out=places).astype(np.intp)

    def centres(self) -> Any:
        return self.low + self.width * (np.arange(self.inner + 2) - 0.5)


def quantile_means(weighted: Weighted, ends: Any, typical: Any) -> Any:
    """The mean of the quantile function between each pair of `ends`, (2, m).

    The histogram first spans some `typical` values, which spares a pass to find the range. It is
    made finer around any mean that it does not resolve.
    """
    low, high = typical.min(), typical.max()
    if high > low:
        bins = Bins(low, high + 1e-9 * (high - low), _BINS)
        mass, sums = _counted(weighted, bins)
        if not np.isfinite(sums).all():
            return np.full(ends.shape[1], np.nan)
        if mass[0] < ends.min() and mass[-1] < 1 - ends.max():
            return _means(weighted, ends, bins, (mass, sums), _MOST_PASSES)
    ranges = np.array([(values.min(), values.max()) for values, _ in weighted()])
    low, high = ranges[:, 0].min(), ranges[:, 1].max()
    if not high > low:
        return np.full(ends.shape[1], low if low == high else np.nan)
    bins = Bins(low, high + 1e-9 * (high - low), _BINS)
    return _means(weighted, ends, bins, _counted(weighted, bins), _MOST_PASSES)


def _counted(weighted: Weighted, bins: Bins) -> Any:
    """The weight in each bin, and the weighted sum of its values: (2, bins)."""
    mass, sums = counts = np.zeros((2, _BINS + 2))
    for values, weights in weighted():
        if np.isnan(values.min()):
            return counts * np.nan
        at = bins.of(values).ravel()
        mass += np.bincount(at, weights.ravel(), len(mass))
        sums += np.bincount(at, np.multiply(weights, values, out=values).ravel(), len(mass))
    return counts


def _means(weighted: Weighted, ends: Any, bins: Bins, counts: Any, passes: int) -> Any:
    shares, sums = counts[0].cumsum(), counts[1]
    first, last = shares.searchsorted(ends).clip(1, _BINS)
    # Summed from the first bin that matters, so that a far outlier costs no digits.
    start = first.min()
    integral = np.append(0, sums[start:].cumsum())
    lower, upper = np.interp(ends, shares[start - 1 :], integral)
    means = (upper - lower) / (ends[1] - ends[0])
    coarse = np.flatnonzero(last - first < _FEWEST_BINS)
    if passes > 1 and bins.width > 1e-12 * max(abs(bins.low), abs(bins.high)):
        coarse = coarse[np.argsort(first[coarse])]
        for group in filter(len, np.split(coarse, _gaps(first[coarse]))):
            low, high = bins.low + bins.width * np.array([min(first[group]) - 1, max(last[group])])
            finer = Bins(low, high, _BINS)
            inputs = ends[:, group], finer, _counted(weighted, finer), passes - 1
            means[group] = _means(weighted, *inputs)
    return means


def _gaps(places: Any) -> Any:
    """Where to cut rising bins into groups that one finer histogram can resolve."""
    return np.flatnonzero(np.diff(places // (_BINS // _FINER))) + 1
