"""How a pool's quantiles move with its values, its rows and any fixed effects.

With k for a triangular kernel at the quantile q, and K for its integral,

    dq = sum k(Q - q) dQ / sum k(Q - q),  and a row's own influence is -share (F_i - F) / f,

where the sums are weighted and over the pool, f = sum k, and F_i is the row's mean of K(q - Q).
The kernels are looked up in tables, since most values are far from each quantile.

With fixed effects, write a fitted value as x'beta + alpha = (x less its effects)'beta + a. To first
order `a` is free of the slopes, and errs by the least-squares effects of the rows' errors: psi / f
in an exact fit.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxqr._inference.rows import Rows
from jaxqr._policies.pool import Bins, Pool, QuantileProcess
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.solution import clean_residuals, residual_resolution, symmetric_score
from jaxqr._solver.fixed_effects.elimination import effects_solver

_KERNEL_BINS, _WIDEST = 4096, 200  # A table spans at most so many of its narrowest bandwidth.
_LEAST_SPREAD = 0.1  # of the mean one
_STEPS = 0.02, 0.12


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

    def row_influence(self, pool: Pool, below: Any) -> None:
        """Write each row's influence by being in the pool to `below`, (quantiles, n), of zeros."""
        masses = np.zeros((len(self._tables), _KERNEL_BINS + 2))
        for rows, processes in pool.blocks():
            share, count = pool.share[rows], len(processes[0].coef)
            starts = np.arange(len(share) + 1, dtype=np.int32) * count
            sums = [np.zeros((len(share), own.density.shape[1])) for own in self._tables]
            for process in processes:
                values, weights = process.by_row(rows), np.tile(process.weights, len(share))
                for table, total, mass in zip(self._tables, sums, masses, strict=True):
                    entries = weights, table.bins.of(values, np.int32).ravel(), starts
                    picks = csr_array(entries, (len(share), _KERNEL_BINS + 2))
                    total += picks @ table.cumulative
                    mass += share @ picks
            for table, total in zip(self._tables, sums, strict=True):
                below[table.places, rows] = total.T
        density = np.zeros(self._count)
        for table, mass in zip(self._tables, masses, strict=True):
            density[table.places] = mass @ table.density
        below -= (below @ pool.share)[:, None]
        below *= pool.share
        below /= -density[:, None]

    def slopes(self, pool: Pool, rows: Any, share: Any) -> Iterator[Iterator[Any]]:
        """For each process and each of its fits: dq / dQ at `rows`, (quantiles, rows).

        The `rows`, with their `share`, stand for all.
        """
        total = np.zeros(self._count)
        for process in (process for process in pool.processes if process.weights.any()):
            values, weights = process.values(rows), np.outer(process.weights, share).ravel()
            for places, bins, densities, _ in self._tables:
                total[places] += (
                    np.bincount(bins.of(values).ravel(), weights, _KERNEL_BINS + 2) @ densities
                )

        scaled = [(own.density / total[own.places]).T.copy() for own in self._tables]
        blank = np.where(total > 0, 0, np.nan)[:, None]

        def of_process(process: QuantileProcess) -> Iterator[Any]:
            values = process.values(rows)
            picks = [own.bins.of(values) for own in self._tables]
            # A value that a bound has stopped does not move with the fit.
            free = bounds.margins(values) > 0 if (bounds := process.bounds(rows)) else None
            for index, weight in enumerate(process.weights):
                found = blank.repeat(len(share), 1)
                for own, table, at in zip(self._tables, scaled, picks, strict=True):
                    found[own.places] = table.take(at[index], 1, mode="clip")
                found *= weight * (share if free is None else share * free[index])
                yield found

        return map(of_process, pool.processes)


def _table(group: list[int], centres: Any, widths: Any) -> _Table:
    # A slice is sooner written to than a list.
    places = slice(group[0], group[-1] + 1) if (np.diff(group) == 1).all() else group
    bins = Bins((centres - widths).min(), (centres + widths).max(), _KERNEL_BINS)
    u = ((centres - bins.centres()[:, None]) / widths).clip(-1, 1)
    return _Table(places, bins, (1 - abs(u)) / widths, 0.5 + u - u * abs(u) / 2)


class LevelEffects:
    """The fixed effects of a regression on `Xt`, (p, n). There may be none."""

    def __init__(self, rows: Rows, Xt: Any) -> None:
        self._groups, self._weights, self._Xt = rows.groups, rows.weight, Xt
        if rows.groups:
            self._solve = effects_solver(rows.groups, rows.weight)
            self.column_effects = self._solve(rows.groups.sums(Xt * rows.weight))

    def split(self, slopes: Any, Xt: Any, groups: Groups) -> tuple[Any, Any]:
        """From `slopes`, (m, rows), in the fitted values at rows with these columns and levels.

        Returns:
            The gradient in beta, (m, p); and that in each of the sample's errors, (m, n), or zero.
        """
        if not groups:
            return slopes.dot(Xt.T), 0
        less, by_errors = self.through_effects(groups.sums(slopes))
        return slopes.dot(Xt.T) - less, by_errors

    def through_effects(self, sums: Any) -> tuple[Any, Any]:
        """From a gradient in the effects, (m, L), to minus that in beta, and that in the errors."""
        return sums @ self.column_effects.T, self._groups.at_rows(self._solve(sums)) * self._weights

    def keeping_means(self, change: Any) -> Any:
        """A change of beta, (..., p), with that of the effects that leaves each level's mean."""
        return joined(-change @ self.column_effects, change)

    def errors(self, y: Any, coefs: Any, taus: Any) -> Callable[[Any, float], Any]:
        """From one exact fit and its quantile to psi / f, (n,).

        A kernel cannot find a level's density from its few rows. So 1 / f is the slope of the mean
        fitted quantile over the `coefs` at `taus`, times the level's relative spread.
        """
        groups, weights = self._groups, self._weights
        if not groups:
            return lambda *_: 0
        good = np.isfinite(coefs).all(axis=1)
        coefs, taus, total = coefs[good], taus[good], weights.sum()
        if len(taus) < 2:
            return lambda *_: np.nan
        means = coefs @ np.append(groups.sums(weights), self._Xt @ weights) / total
        low, high = coefs[[len(taus) // 5, -1 - len(taus) // 5]]
        spread: Any = groups.at_rows(
            self._solve(groups.sums(groups.fitted(high - low, self._Xt) * weights))
        )
        spread = np.maximum(spread * total / (spread @ weights), _LEAST_SPREAD)
        # A level's fitted quantile rises in steps of one row.
        step = np.clip(groups.rank(weights) / np.sum(weights > 0), *_STEPS)
        resolution = residual_resolution(y, weights)

        def of_fit(coef: Any, tau: Any) -> Any:
            ends = np.clip([tau - step, tau + step], taus[0], taus[-1])
            sparsity = np.diff(np.interp(ends, taus, means)) / np.diff(ends)
            residual = clean_residuals(self._Xt, y, coef, resolution, groups)
            return symmetric_score(residual, tau) * spread * sparsity

        return of_fit
