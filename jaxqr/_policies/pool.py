"""Fitted quantiles, pooled over the rows and a grid of quantiles. They are never all in memory.

Pooling K midpoints leaves an error of order 1 / K, mostly in the tails, which more rows do not
shrink. So in a large sample each row takes the grid shifted by a part of a step, with the fits
interpolated. With B shifts the rows together cover K B quantiles, at the cost of K.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxqr._solver.censored import Censoring
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.order_statistics import sample_rows

_IN_TAIL = 2.5  # of the grid's quantiles lie beyond the outermost one that is asked for
# A step of so many standard errors of an observed share needs shifts, which bring it to the second.
_COARSE_STEP, _FINE_STEP, _MOST_SHIFTS = 20 / 3, 0.5, 128
_FURTHEST, _ROWS_BEYOND = 0.1, 60  # an extra fit in each tail: at this part of a step, given these
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
_BLOCK, _SAMPLED, _PIECES = 2**17, 512, 4  # values; rows; blocks
_BINS, _FEWEST_BINS, _FINER, _MOST_PASSES = 2**16, 4, 64, 5


class FineGrid(NamedTuple):
    """The same for each axis of quantiles.

    Attributes:
        size: K, the number of equal steps from zero to one.
        taus: The quantiles of the fits: one in each step, and perhaps one far in each tail.
        masses: The probability that each of them stands for.
        shifts: B, which is one for a grid that is pooled as it is.
    """

    size: int
    taus: Any
    masses: Any
    shifts: int

    def interpolations(self, axis: int) -> Any:
        """For each shift, the matrix from the fits to those at its quantiles: (B, K, fits)."""
        offsets = np.arange(self.shifts)
        if axis:
            # So that the pairs of offsets spread over the unit square.
            offsets = np.argsort(np.argsort(offsets * _GOLDEN_RATIO % 1))
        wanted = (np.arange(self.size) + (offsets[:, None] + 0.5) / self.shifts) / self.size
        return _hermite(ndtri(self.taus), ndtri(wanted))

    def is_too_coarse(self, taus: Any) -> Any:
        """Whether each quantile lies within the outermost step."""
        return np.minimum(taus, 1 - taus) < 1 / self.size - 1e-12

    def rows_by_shift(self, y: Any) -> list[Any]:
        """They are dealt by the outcome's rank, so that their order in the data does not matter."""
        order = np.argsort(y, kind="stable")
        return [np.sort(order[at :: self.shifts]) for at in range(self.shifts)]


def shift_numbers(members: list[Any]) -> Any:
    """Each row's shift, from `FineGrid.rows_by_shift`."""
    shifts = np.empty(sum(map(len, members)), np.uint8)
    for shift, own in enumerate(members):
        shifts[own] = shift
    return shifts


def fine_grid(asked: Any, rows: int, sizes: tuple[int, int], outermost: float = 0.5) -> FineGrid:
    """The grid for the pools' quantiles `asked`, in a sample of so many `rows`.

    Args:
        sizes: The usual K, and the largest.
        outermost: How far the first and the last step's quantiles are from the ends, in steps.
    """
    tail = min(np.minimum(asked, 1 - asked).min(), 0.1)
    size = int(np.clip(math.ceil(_IN_TAIL / tail - 1e-9), *sizes))
    places, masses = np.arange(size) + 0.5, np.ones(size)
    places[[0, -1]] = outermost, size - outermost
    tail = max(tail, _IN_TAIL / size)
    step = math.sqrt(rows / (tail * (1 - tail))) / size
    shifts = min(round(step / _FINE_STEP), _MOST_SHIFTS) if step > _COARSE_STEP else 1
    if shifts > 1 and rows * _FURTHEST >= _ROWS_BEYOND * size:
        places = np.r_[_FURTHEST, places, size - _FURTHEST]
        masses[[0, -1]] -= 2 * _FURTHEST
        masses = np.r_[2 * _FURTHEST, masses, 2 * _FURTHEST]
    return FineGrid(size, places / size, masses / size, shifts)


def _hermite(knots: Any, points: Any) -> Any:
    """The weights of cubic Hermite interpolation, (*points, knots), straight beyond the ends.

    It is local, so that a kink or a run of equal fits disturbs only its neighbours.
    """
    values = np.eye(len(knots))
    slopes = np.gradient(values, knots, axis=0, edge_order=2)
    inside = points.clip(knots[0], knots[-1])
    at = knots.searchsorted(inside).clip(1, len(knots) - 1) - 1
    width = np.diff(knots)[at][..., None]
    t, beyond = (inside - knots[at])[..., None] / width, (points - inside)[..., None]
    return (
        values[at]
        + t * t * (3 - 2 * t) * (values[at + 1] - values[at])
        + (1 - t) * (width * t * (1 - t) + beyond) * slopes[at]
        + t * (width * t * (t - 1) + beyond) * slopes[at + 1]
    )


class QuantileProcess(NamedTuple):
    """The K fits that share a design: all of a linear model's, or those at one tau2.

    Attributes:
        columns: From some rows' numbers to their design, (p, rows).
        coef: The fits, (K, L + p).
        groups: The levels of all rows.
        weights: Each fit's share of the pool, (K,). One that failed has none.
        censoring: The bounds of all rows, at which their values stop.
    """

    columns: Any
    coef: Any
    groups: Groups
    weights: Any
    censoring: Censoring | None = None

    def bounds(self, rows: Any) -> Censoring | None:
        return self.censoring and self.censoring.changed(lambda own: own[rows])

    def clipped(self, values: Any, rows: Any) -> Any:
        return bounds.clip(values) if (bounds := self.bounds(rows)) else values

    def values(self, rows: Any) -> Any:
        """The fitted quantiles, (K, rows)."""
        return self.clipped(self.groups.of_rows(rows).fitted(self.coef, self.columns(rows)), rows)

    def by_row(self, rows: Any) -> Any:
        """The same, as (rows, K)."""
        if self.groups or self.censoring:
            return np.ascontiguousarray(self.values(rows).T)
        return self.columns(rows).T @ self.coef.T


class Pool(NamedTuple):
    """The `processes`, and each row's `share`, (n,). Their weights sum to one, as the shares do."""

    processes: list[QuantileProcess]
    share: Any

    def blocks(self) -> Iterator[tuple[slice, list[QuantileProcess]]]:
        """A few rows at a time, with the processes that have weight."""
        processes = [process for process in self.processes if process.weights.any()]
        size = max(_BLOCK // len(self.processes[0].coef), 1)
        for start in range(0, len(self.share), size):
            yield slice(start, start + size), processes

    def weighted(self) -> Iterator[tuple[Any, Any]]:
        """The values in blocks, each with its weights."""
        for rows, processes in self.blocks():
            for process in processes:
                yield process.values(rows), np.outer(process.weights, self.share[rows])

    def spanning(self) -> Any:
        """Some values that span most of the pool."""
        rows, processes = (
            sample_rows(self.share, _SAMPLED),
            [s for s in self.processes if s.weights.any()],
        )
        return np.vstack(
            [own.values(rows)[own.weights > 0] for own in (processes[0], processes[-1])]
        )

    def largest_mass(self) -> float:
        """The largest share of the rows whose values lie as close as two neighbouring fits."""
        process, rows = self.processes[len(self.processes) // 2], sample_rows(self.share, _SAMPLED)
        count = len(values := process.values(rows))
        spacing = abs(values[3 * count // 4] - values[count // 4]).mean() / (count // 2)
        middles = np.sort(values[count // 2])
        return float(
            np.max(middles.searchsorted(middles + spacing, "right") - range(len(rows)))
        ) / len(rows)


class ShiftedPool(NamedTuple):
    """A pool in which each row has the fits at one of the grid's shifts: see `FineGrid`.

    Attributes:
        process: All fits, with `coef` as (tau2, tau1, L + p), and with columns for each shifted
            tau2.
        outer, inner: The `FineGrid.interpolations` along tau2 and along tau1.
        members: The rows that take each shift.
    """

    process: QuantileProcess
    share: Any
    outer: Any
    inner: Any
    members: list[Any]

    def weighted(self) -> Iterator[tuple[Any, Any]]:
        """As `Pool.weighted`."""
        cells = self.outer.shape[1] * self.inner.shape[1]
        for outer, inner, own in zip(self.outer, self.inner, self.members, strict=True):
            process = self.process._replace(coef=inner @ np.tensordot(outer, self.process.coef, 1))
            # The columns are made for more rows at a time than their values are.
            size = max(_BLOCK // cells, 1)
            for start in range(0, len(own), _PIECES * size):
                rows = own[start : start + _PIECES * size]
                Xt, shares = process.columns(rows), self.share[rows] / cells
                for at in (slice(first, first + size) for first in range(0, len(rows), size)):
                    values = process.groups.of_rows(rows[at]).fitted(process.coef, Xt[..., at])
                    yield process.clipped(values, rows[at]), shares[at]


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

    def of(self, values: Any, dtype: Any = np.intp) -> Any:
        places = values - (self.low - self.width)
        places *= 1 / self.width
        return places.clip(0, self.inner + 1, out=places).astype(dtype)

    def centres(self) -> Any:
        return self.low + self.width * (np.arange(self.inner + 2) - 0.5)


def quantile_means(weighted: Weighted, ends: Any, spanning: Any) -> Any:
    """The mean of the quantile function between each pair of `ends`, (2, m).

    The histogram first spans some `spanning` values, which spares a pass to find the range. It is
    made finer around any mean that it does not resolve.
    """
    low, high = spanning.min(), spanning.max()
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
    # As complex numbers, both are added in one pass.
    counts = np.zeros(_BINS + 2, complex)
    for values, weights in weighted():
        if np.isnan(values.min()):
            return np.full((2, len(counts)), np.nan)
        terms = np.empty(values.shape, complex)
        terms.real = weights
        np.multiply(weights, values, out=terms.imag)
        np.add.at(counts, bins.of(values).ravel(), terms.ravel())
    return np.array([counts.real, counts.imag])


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
