"""Fitted quantiles, pooled over the rows and a grid of quantiles. They are never all in memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxqr._solver.groups import Groups
from jaxqr._solver.robust import sample_rows

_BLOCK, _SAMPLED = 2**17, 512  # values; rows
_BINS, _FEWEST_BINS, _FINER, _MOST_PASSES = 2**16, 4, 64, 5


class Sheet(NamedTuple):
    """The K fits that share a design: all of a linear model's, or those at one tau2.

    Attributes:
        columns: From some rows' numbers to their design, (p, rows).
        coef: The fits, (K, L + p).
        groups: The levels of all rows.
        weights: Each fit's share of the pool, (K,). One that failed has none.
    """

    columns: Any
    coef: Any
    groups: Groups
    weights: Any

    def groups_at(self, rows: Any) -> Groups:
        return Groups(tuple(codes[rows] for codes in self.groups.codes), self.groups.counts)

    def values(self, rows: Any) -> Any:
        """The fitted quantiles, (K, rows)."""
        return self.groups_at(rows).fitted(self.coef, self.columns(rows))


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


class Pool(NamedTuple):
    """The `sheets`, and each row's `share`, (n,). Both the sheets' weights and these sum to one."""

    sheets: list[Sheet]
    share: Any

    def blocks(self) -> Iterator[tuple[Sheet, slice, Any]]:
        """Each sheet with weight, on a few rows at a time, with its values there."""
        for sheet in (sheet for sheet in self.sheets if sheet.weights.any()):
            size = max(_BLOCK // len(sheet.coef), 1)
            for start in range(0, len(self.share), size):
                yield sheet, (rows := slice(start, start + size)), sheet.values(rows)

    def largest_lump(self) -> float:
        """The largest share of the rows whose values lie as close as two neighbouring fits."""
        sheet, rows = self.sheets[len(self.sheets) // 2], sample_rows(self.share, _SAMPLED)
        count = len(values := sheet.values(rows))
        spacing = abs(values[3 * count // 4] - values[count // 4]).mean() / (count // 2)
        middles = np.sort(values[count // 2])
        return float(
            np.max(middles.searchsorted(middles + spacing, "right") - range(len(rows)))
        ) / len(rows)

    def quantiles(self, levels: Any, half_widths: Any) -> Any:
        """The mean of the quantile function within `half_widths` of each of `levels`.

        The means come from a histogram, which is made finer around any that it does not resolve.
        """
        ranges = np.array([(values.min(), values.max()) for *_, values in self.blocks()])
        low, high = (ranges[:, 0].min(), ranges[:, 1].max()) if len(ranges) else (np.nan, np.nan)
        if not high > low:
            return np.full(len(levels), low if low == high else np.nan)
        ends = np.stack([levels - half_widths, levels + half_widths])
        return self._means(ends, Bins(low, high + 1e-9 * (high - low), _BINS), _MOST_PASSES)

    def _means(self, ends: Any, bins: Bins, passes: int) -> Any:
        mass, sums = np.zeros((2, _BINS + 2))
        for sheet, rows, values in self.blocks():
            at, weights = bins.of(values).ravel(), np.outer(sheet.weights, self.share[rows])
            mass += np.bincount(at, weights.ravel(), len(mass))
            sums += np.bincount(at, np.multiply(weights, values, out=values).ravel(), len(mass))
        shares = mass.cumsum()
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
                low, high = bins.low + bins.width * np.array(
                    [min(first[group]) - 1, max(last[group])]
                )
                means[group] = self._means(ends[:, group], Bins(low, high, _BINS), passes - 1)
        return means


def _gaps(places: Any) -> Any:
    """Where to cut rising bins into groups that one finer histogram can resolve."""
    return np.flatnonzero(np.diff(places // (_BINS // _FINER))) + 1
