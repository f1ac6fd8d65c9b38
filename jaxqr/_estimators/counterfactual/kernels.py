"""How a pool's quantiles move with its values, and with its rows.

With k for a triangular kernel at the quantile q, and K for its integral,

    dq = sum k(Q - q) dQ / sum k(Q - q),  and a row's own influence is -share (F_i - F) / f,

where the sums are weighted and over the pool, f = sum k, and F_i is the row's mean of K(q - Q).
The kernels are looked up in tables, since most values are far from each quantile.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxqr._estimators.counterfactual.histogram import Bins
from jaxqr._estimators.counterfactual.pool import Pool, Sheet

_BINS, _WIDEST = 4096, 200  # A table spans at most so many of its narrowest bandwidth.


class _Table(NamedTuple):
    """The kernels of the quantiles at `places`, and their integrals: each (bins, places)."""

    places: Any
    bins: Bins
    density: Any
    cumulative: Any


class Kernels:
    """Those at the `centres`, with these `widths`. One of no width gives NaN."""

    def __init__(self, centres: Any, widths: Any) -> None:
        self._count, groups = len(centres), list[list[int]]()
        for at in (at for at in np.argsort(centres) if widths[at] > 0):
            group = [*groups[-1], at] if groups else []
            if group and np.ptp(centres[group]) + widths[group].max() < _WIDEST * min(
                widths[group]
            ):
                groups[-1] = group
            else:
                groups.append([at])
        self._tables = [_table(group, centres[group], widths[group]) for group in groups]

    def row_influence(self, pool: Pool) -> Any:
        """Each row's influence by being in the pool, (quantiles, n)."""
        below, density = np.zeros((self._count, len(pool.share))), np.zeros(self._count)
        for sheet, rows, values in pool.blocks():
            (count, size), share = values.shape, pool.share[rows]
            weights, starts = np.tile(sheet.weights, size), np.arange(size + 1) * count
            for places, bins, densities, cumulative in self._tables:
                picks = csr_array((weights, bins.of(values).T.ravel(), starts), (size, _BINS + 2))
                below[places, rows] += (picks @ cumulative).T
                density[places] += (share @ picks) @ densities
        return ((below @ pool.share)[:, None] - below) * pool.share / density[:, None]

    def slopes(self, pool: Pool, rows: Any, share: Any) -> Iterator[Iterator[Any]]:
        """For each sheet and each of its fits: dq / dQ at `rows`, (quantiles, rows).

        The `rows`, with their `share`, stand for all.
        """
        total = np.zeros(self._count)
        for sheet in (sheet for sheet in pool.sheets if sheet.weights.any()):
            values, weights = sheet.values(rows), np.outer(sheet.weights, share).ravel()
            for places, bins, densities, _ in self._tables:
                total[places] += (
                    np.bincount(bins.of(values).ravel(), weights, _BINS + 2) @ densities
                )

        scaled = [(own.density / total[own.places]).T.copy() for own in self._tables]
        blank = np.where(total > 0, 0, np.nan)[:, None]

        def of_sheet(sheet: Sheet) -> Iterator[Any]:
            values = sheet.values(rows)
            picks = [own.bins.of(values) for own in self._tables]
            for index, weight in enumerate(sheet.weights):
                found = blank.repeat(len(share), 1)
                for own, table, at in zip(self._tables, scaled, picks, strict=True):
                    found[own.places] = table.take(at[index], 1, mode="clip")
                found *= weight * share
                yield found

        return map(of_sheet, pool.sheets)


def _table(group: list[int], centres: Any, widths: Any) -> _Table:
    # A slice is sooner written to than a list.
    places = slice(group[0], group[-1] + 1) if (np.diff(group) == 1).all() else group
    bins = Bins((centres - widths).min(), (centres + widths).max(), _BINS)
    u = ((centres - bins.centres()[:, None]) / widths).clip(-1, 1)
    return _Table(places, bins, (1 - abs(u)) / widths, 0.5 + u - u * abs(u) / 2)
