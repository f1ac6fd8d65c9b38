"""A control variate from the rank of `d` given the exogenous columns (Imbens and Newey, 2009).

Smoothed regressions at K quantiles, the anchors, give each row a quantile function Q_i, on a finer
grid of normal scores. The control is `d` carried from there to the rows' mean one: m_i is the mean
Q at the place where Q_i is d_i. If the columns only shift and scale `d`, that is the shock itself.

Fixed effects shift `d` and leave its spread and shape, so least squares takes them out first. In
shapes, m counts the anchors' columns: the first stage's, and with fixed effects a constant.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxqr._inference.densities import hall_sheather
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import whitening
from jaxqr._solver.core.order_statistics import effective_rows, order_statistics
from jaxqr._solver.fits import Regression, fit_linear
from jaxqr._solver.fixed_effects.least_squares import least_squares

_FINE = 15  # normal scores
_LEAST_GAP = 0.15  # of the mean one, between two of a row's quantiles
_OVER_TIES = 3  # bandwidths of a discrete variable: its spread times its largest mass
# Beyond this score, or the last anchor's, a rank is extrapolated, and its row counts for little.
_TRUSTED, _FADE, _LEAST_WEIGHT = 2.0, 0.3, 0.1


@dataclass(frozen=True)
class Anchors:
    """`count` quantiles at even normal scores out to `reach`, and a polynomial through them."""

    count: int
    reach: float
    degree: int

    @staticmethod
    def for_rows(rows: int, columns: int) -> "Anchors":
        """More of them as the rows for each column grow, since their noise biases the effects."""
        sizes = {30: (3, 1.3, 2), 100: (5, 1.7, 3), 3000: (7, 2.0, 3), 30_000: (9, 2.3, 5)}
        return Anchors(*next((v for k, v in sizes.items() if rows < k * columns), (11, 2.6, 7)))

    @property
    def scores(self) -> np.ndarray:
        return np.linspace(-self.reach, self.reach, self.count)

    @property
    def taus(self) -> np.ndarray:
        return ndtr(self.scores)

    @property
    def fine_scores(self) -> np.ndarray:
        return np.linspace(-self.reach, self.reach, _FINE)

    @cached_property
    def interpolation(self) -> np.ndarray:
        """From the anchors to the finer grid, (F, K). The noisier, outer ones count for less."""
        weights = np.exp(-(self.scores**2) / 2)
        own, fine = (np.vander(z, self.degree + 1) for z in (self.scores, self.fine_scores))
        return fine @ np.linalg.pinv(own * weights[:, None]) * weights

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal rows that span those of `interpolation`, (degree + 1, K)."""
        return np.linalg.svd(self.interpolation)[2][: self.degree + 1]


class Places(NamedTuple):
    """Points on the finer grid: `part` of the way from `low` to `high`.

    Those are neighbours, or for a point beyond the grid its two ends.
    """

    low: Array
    high: Array
    part: Array

    def of(self, values: Array) -> Array:
        """`values`, (..., F), at each point: (..., points)."""
        return values[..., self.low] * (1 - self.part) + values[..., self.high] * self.part

    def rise(self, values: Array) -> Array:
        return values[..., self.high] - values[..., self.low]


class Ranks(NamedTuple):
    """The first stage.

    Attributes:
        columns: The anchors' design, made white, (m, n), by `transform`, (m, m).
        offsets: The fixed effects of `d`, with a mean of zero, (L,).
        anchors: The coefficients of the white columns, (K, m), smoothed by `bandwidth`.
        means: The mean quantile function, (F,).
        gaps: Each row's distances between its quantiles, (F - 1, n), or None once they are used.
        places: Where each row's `d` is among its quantiles.
        slopes: The control's slope in `d`, (n,).
        control: m, (n,).
    """

    columns: Array
    transform: Array
    offsets: Array
    anchors: Array
    bandwidth: Array
    means: Array
    gaps: Any
    places: Places
    slopes: Array
    control: Array


def with_constant(first: Array, groups: Groups) -> Array:
    """The anchors' columns, from the first stage's, which with fixed effects lack a constant."""
    xp = namespace(first)
    return xp.concatenate([xp.ones_like(first[:1]), first]) if groups else first


def fit_ranks(
    anchors: Anchors, first: Array, d: Array, weights: Array, groups: Groups, bandwidth: Any
) -> Ranks:
    """`first` is the first stage's design. The `bandwidth` is a least one, or None."""
    regression, transform, offsets, width = _prepared(first, d, weights, groups, bandwidth)
    xp = namespace(d)
    taus, to_fine = (xp.asarray(a.astype(d.dtype)) for a in (anchors.taus, anchors.interpolation))
    coefs = fit_linear(regression, taus, width).coef
    carried = _carried(regression, to_fine, coefs)
    return Ranks(regression.Xt, transform, offsets, coefs, width, *carried)


@portable
def _prepared(
    first: Array, d: Array, weights: Array, groups: Groups, least: Array | None
) -> tuple[Regression, Array, Array, Array]:
    xp, share = namespace(d), weights / weights.sum()
    coef = least_squares(first, weights, groups).with_effects(d)
    offsets = groups.effects(coef)
    if groups:
        offsets = offsets - (xp.arange(groups.size) < groups.counts[0]) * (
            offsets @ groups.sums(share)
        )
    columns = with_constant(first, groups)
    transform = whitening(columns, weights)[0]
    width = _bandwidth(d, d - groups.fitted(coef, first), share)
    width = width if least is None else xp.maximum(width, least)
    regression = Regression(transform.T @ columns, groups.removed(d, offsets), weights)
    return regression, transform, offsets, width


def _bandwidth(d: Array, residual: Array, share: Array) -> Array:
    """A narrow one; but ties have no rank, and a wide one turns m into the mean's residual."""
    xp = namespace(d)
    # Just outside the quartiles, which between two rows would differ from those of -d.
    levels = xp.asarray([0.249999, 0.750001], d.dtype)
    own, whole = (xp.diff(order_statistics(v, share, levels))[0] / 1.349 for v in (residual, d))
    order = xp.argsort(d)
    ordered, below = d[order], xp.cumsum(share[order])
    tied = xp.max(below[xp.searchsorted(ordered, ordered, side="right") - 1] - below)
    narrow = xp.minimum(own, 2 * whole) * effective_rows(share) ** (-1 / 3)
    return narrow + _OVER_TIES * xp.stop_gradient(tied) * 1.25 * (abs(residual) @ share)


@portable
def _carried(regression: Regression, to_fine: Array, coefs: Array) -> tuple[Any, ...]:
    xp, (columns, d, weights, *_) = namespace(coefs), regression
    curve = to_fine @ coefs
    means = curve @ xp.average(columns, 1, weights)
    mean_gaps = xp.maximum(
        xp.diff(means), 1e-3 * xp.average(abs(xp.diff(means)), 0, 1 + 0 * means[1:])
    )
    gaps = xp.maximum(xp.diff(curve, axis=0) @ columns, _LEAST_GAP * mean_gaps[:, None])
    means, own = (
        _from_middle(means[_FINE // 2], mean_gaps),
        _from_middle(curve[_FINE // 2] @ columns, gaps),
    )
    low, high = _between((own <= d).sum(axis=0))
    start, end = (xp.take_along_axis(own, at[None], axis=0)[0] for at in (low, high))
    places = Places(low, high, (d - start) / (end - start))
    return means, gaps, places, places.rise(means) / (end - start), places.of(means)


def _from_middle(middle: Array, gaps: Array) -> Array:
    xp = namespace(gaps)
    sums = xp.cumsum(xp.concatenate([0 * gaps[:1], gaps]), axis=0)
    return sums + (middle - sums[_FINE // 2])


def _between(below: Array) -> tuple[Array, Array]:
    """The `low` and `high` of points that have so many of the grid's at or below them."""
    xp, inside = namespace(below), (below > 0) & (below < _FINE)
    return xp.where(inside, below - 1, 0), xp.where(inside, below, _FINE - 1)


def trust(anchors: Anchors, places: Places) -> Array:
    """The factor on each row's weight in the outcome's equation, (n,)."""
    xp = namespace(places)
    scores = abs(places.of(xp.asarray(anchors.fine_scores, places.part.dtype)))
    beyond = (scores - max(anchors.reach, _TRUSTED)) / _FADE
    return xp.clip((1 - beyond) / 2, _LEAST_WEIGHT, 1)


class AtQuantiles(NamedTuple):
    """The first stage with its shock at each tau2.

    Attributes:
        control: The quantiles of m, (tau2,), and their slopes in tau2, `sparsity`.
        threshold: Those quantiles as the sample has them.
        places: Where they are on the mean quantile function.
        coefs: The white columns' coefficients that give `d` there, less its offsets: (tau2, m).
    """

    control: Array
    sparsity: Array
    threshold: Array
    places: Places
    coefs: Array


@portable
def at_quantiles(
    ranks: Ranks, to_fine: Array, taus: Array, weights: Array, groups: Groups, bandwidth: Any
) -> AtQuantiles:
    """A `bandwidth` smooths the quantiles of m."""
    xp, control, means = namespace(taus), ranks.control, ranks.means
    step = hall_sheather(taus, weights)
    low, found, high = order_statistics(
        control, weights, xp.stack([taus - step, taus, taus + step])
    )
    if bandwidth is not None:
        constant = Regression(xp.ones_like(control)[None], control, weights)
        found = fit_linear(constant, taus, bandwidth).coef[:, 0]
    found = xp.where((taus > 0) & (taus < 1), found, xp.nan)
    # Each level's effect has taken its share of the shocks' spread.
    shrunk = xp.sqrt(1 - groups.rank(weights) / (weights > 0).sum()).astype(taus.dtype)
    quantiles = means[_FINE // 2] + (found - means[_FINE // 2]) / shrunk
    ends = _between((means[:, None] <= quantiles).sum(axis=0))
    places = Places(*ends, (quantiles - means[ends[0]]) / (means[ends[1]] - means[ends[0]]))
    coefs = places.of((to_fine @ ranks.anchors).T).T
    return AtQuantiles(quantiles, (high - low) / (2 * step * shrunk), found, places, coefs)
