"""A control variate from the rank of `d` given the exogenous columns (Imbens and Newey, 2009).

Smoothed regressions at K quantiles, the anchors, give each row a quantile function Q_i, on a finer
grid of normal scores. The control is `d` carried from there to the rows' mean one: m_i is the mean
Q at the place where Q_i is d_i. If the columns only shift and scale `d`, that is the shock itself.

Fixed effects shift `d` and leave its spread and shape, so least squares takes them out first. In
shapes, m counts the anchors' columns: the first stage's, and with fixed effects a constant.

The outcome's quantile is

    h = H(d, x) theta_0 + A(m) theta_1 + d B(m) theta_2,

where H holds the formula's columns, and A and B are natural cubic splines in the control m. A has
more knots than B: were it too stiff, d B would take up its misfit, and bias the effect of `d`.

For the average derivative, H also has the terms that Chesher's hybrid adds to the control variate's
equation. The instruments enter those by their combinations that leave the first stage's fit alone,
which follow `x` among the variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxqr._families.structural.polynomials import (
    D,
    Model,
    Polynomial,
    Transform,
    Values,
    Variable,
    alone,
    evaluate,
    slopes,
)
from jaxqr._inference.densities import hall_sheather
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import whitening
from jaxqr._solver.core.order_statistics import effective_rows, order_statistics
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.fits import Regression, fit_linear
from jaxqr._solver.fixed_effects.least_squares import least_squares

_FINE = 15  # normal scores
_PASSED = np.tri(_FINE, _FINE - 1, -1) - (np.arange(_FINE - 1) < _FINE // 2)
_LEAST_GAP = 0.15  # of the mean one, between two of a row's quantiles
_OVER_TIES = 3  # bandwidths of a discrete variable: its spread times its largest mass
# Beyond this score, or the last anchor's, a rank is extrapolated, and its row counts for little.
_TRUSTED, _FADE, _LEAST_WEIGHT = 2.0, 0.3, 0.1
_OUTERMOST_KNOT = 0.95  # of the anchors' reach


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

    @cached_property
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
        low = values.take(self.low, -1, mode="clip")
        return low + (values.take(self.high, -1, mode="clip") - low) * self.part

    def rise(self, values: Array) -> Array:
        return values.take(self.high, -1, mode="clip") - values.take(self.low, -1, mode="clip")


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
    anchors: Anchors,
    first: Array,
    d: Array,
    weights: Array,
    groups: Groups,
    bandwidth: Any,
    guess: Neighbour | None = None,
) -> Ranks:
    """`first` is the first stage's design. The `bandwidth` is a least one, or None."""
    regression, transform, offsets, width = _prepared(first, d, weights, groups, bandwidth)
    xp = namespace(d)
    taus, to_fine = (xp.asarray(a.astype(d.dtype)) for a in (anchors.taus, anchors.interpolation))
    coefs = fit_linear(regression, taus, width, guess).coef
    return Ranks(
        regression.Xt, transform, offsets, coefs, width, *carried(regression, to_fine, coefs)
    )


@portable
def _prepared(
    first: Array, d: Array, weights: Array, groups: Groups, least: Array | None
) -> tuple[Regression, Array, Array, Array]:
    xp, share = namespace(d), weights / weights.sum()
    squares = least_squares(first, weights, groups)
    coef, transform, white = squares.with_effects(d), squares.transform, squares.white
    offsets = groups.effects(coef)
    if groups:
        offsets = offsets - (xp.arange(groups.size) < groups.counts[0]) * (
            offsets @ groups.sums(share)
        )
        columns = with_constant(first, groups)
        white = (transform := whitening(columns, weights)[0]).T @ columns
    width = bandwidth_of(d)(d - groups.fitted(coef, first), share)
    width = width if least is None else xp.maximum(width, least)
    regression = Regression(white, groups.removed(d, offsets), weights)
    return regression, transform, offsets, width


def bandwidth_of(d: Array) -> Callable[[Array, Array], Array]:
    """The anchors' bandwidth, from the residuals of `d` and the rows' shares of the weight.

    It is narrow; but ties have no rank, and a wide one turns m into the mean's residual.
    """
    xp, order = namespace(d), namespace(d).argsort(d)
    # Just outside the quartiles, which between two rows would differ from those of -d.
    levels, ordered = xp.asarray([0.249999, 0.750001], d.dtype), d[order]
    last_tied = xp.searchsorted(ordered, ordered, side="right") - 1

    def bandwidth(residual: Array, share: Array) -> Array:
        below = xp.cumsum(share[order])
        own = xp.diff(order_statistics(residual, share, levels))[0] / 1.349
        whole = xp.diff(ordered[xp.searchsorted(below, levels * below[-1])])[0] / 1.349
        narrow = xp.minimum(own, 2 * whole) * effective_rows(share) ** (-1 / 3)
        tied = xp.stop_gradient(xp.max(below[last_tied] - below))
        return narrow + _OVER_TIES * tied * 1.25 * (abs(residual) @ share)

    return bandwidth


@portable
def carried(regression: Regression, to_fine: Array, coefs: Array) -> tuple[Any, ...]:
    """The fields of `Ranks` from `means` on, under the anchors' `coefs`."""
    xp, (columns, d, weights, *_) = namespace(coefs), regression
    curve = to_fine @ coefs
    means = curve @ xp.average(columns, 1, weights)
    mean_gaps = xp.maximum(
        xp.diff(means), 1e-3 * xp.average(abs(xp.diff(means)), 0, 1 + 0 * means[1:])
    )
    least = _LEAST_GAP * mean_gaps[:, None]
    gaps = xp.raised_to(xp.diff(curve, axis=0) @ columns, least)
    # Each quantile lies so many gaps from the middle one.
    passed = xp.asarray(_PASSED.astype(d.dtype))
    means, own = means[_FINE // 2] + passed @ mean_gaps, passed @ gaps
    d = d - curve[_FINE // 2] @ columns
    low, high = _between((own <= d).sum(axis=0, dtype=xp.int8).astype(int))
    start, end = (xp.in_each_column(own, at) for at in (low, high))
    places = Places(low, high, (d - start) / (end - start))
    return means, gaps, places, places.rise(means) / (end - start), places.of(means)


def _between(below: Array) -> tuple[Array, Array]:
    """The `low` and `high` of points that have so many of the grid's at or below them."""
    xp, inside = namespace(below), (below > 0) & (below < _FINE)
    return xp.where(inside, below - 1, 0), xp.where(inside, below, _FINE - 1)


def trust(anchors: Anchors, places: Places) -> Array:
    """The factor on each row's weight in the outcome's equation, (n,)."""
    xp = namespace(places)
    scores = abs(places.of(xp.asarray(anchors.fine_scores, places.part.dtype)))
    beyond = (scores - max(anchors.reach, _TRUSTED)) / _FADE
    return xp.nan_to_num(xp.clip((1 - beyond) / 2, _LEAST_WEIGHT, 1), nan=1)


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


def spline_sizes(model: Model, rows: int, values: float = np.inf) -> tuple[int, int]:
    """The columns of A and of B, for so many rows and effectively so many `values` of `d`."""
    usual = 4 if rows < 20_000 else 5 if rows < 100_000 else 7
    shifts = int(max(min(usual, rows // 25, (values - 1) / 2), 1))
    scales = (shifts + 1) // 2
    return {"location": (shifts, 0), "scale": (0, shifts), "location-scale": (shifts, scales)}[
        model
    ]


class _Slopes(NamedTuple):
    """The slopes of H's columns in the variables: those that are numbers, and the others.

    Each of `fixed` and `varying` has the effect and the column of its entries.
    """

    fixed: tuple[Any, Any]
    numbers: Any
    varying: tuple[Any, Any]
    terms: tuple[Polynomial, ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class RankModel:
    """The effects are those of `d`, of `x`, of the shock, and then of the further instruments.

    Attributes:
        outcome: H.
        first: The first stage's columns, of which the last are the instruments.
        further: How many combinations of the instruments H reads.
        shifts, scales: The numbers of columns in A and in B.
    """

    outcome: tuple[Polynomial, ...]
    first: tuple[Polynomial, ...]
    x_size: int
    further: int
    shifts: int
    scales: int
    anchors: Anchors

    @property
    def size(self) -> int:
        return len(self.outcome) + self.shifts + self.scales

    @property
    def effects(self) -> int:
        return 2 + self.x_size + self.further

    def control_names(self, d: str) -> list[str]:
        def names(count: int) -> list[str]:
            return ["control_variate" + f"[{at + 1}]" * (at > 0) for at in range(count)]

        return names(self.shifts) + [f"{d}:{name}" for name in names(self.scales)]

    def splines(self, means: Array, control: Array, slope: bool = False) -> tuple[Array, Array]:
        """A and B, or their `slope`, at `control`, (..., n): each (..., columns, n).

        `means` is the mean quantile function, (F,) or (..., F), which places the knots.
        """
        xp = namespace(means, control)
        middle = xp.broadcast_to(means[..., _FINE // 2, None], (*control.shape[:-1], 1))
        points = control if slope else xp.concatenate([control, middle], axis=-1)

        def columns(count: int) -> Array:
            knots = means @ xp.asarray(_to_knots(count), means.dtype).T
            found = _spline(knots, points, slope)[..., :count, :]
            return found if slope else found[..., :-1] - found[..., -1:]

        return columns(self.shifts), columns(self.scales)

    def control_columns(self, means: Array, d: Array, control: Array, slope: bool = False) -> Array:
        """A and d B, or their `slope` in m: (..., columns, n). `control` may have one row."""
        xp, (shifts, scales) = namespace(d, control), self.splines(means, control, slope)
        scales = scales * d[..., None, :]
        shifts = xp.broadcast_to(shifts, (*scales.shape[:-2], self.shifts, scales.shape[-1]))
        return xp.concatenate([shifts, scales], axis=-2)

    def columns(self, means: Array, variables: Values, control: Array) -> Array:
        """All of the design, (..., p, n)."""
        xp, own = namespace(variables), self.control_columns(means, variables.d, control)
        given = evaluate(self.outcome, variables)
        given = xp.broadcast_to(given, own.shape[:-2] + given.shape[-2:])
        return xp.concatenate([given, own], axis=-2)

    @cached_property
    def slopes(self) -> _Slopes:
        places = {D: 0} | {
            Variable("x", at): 1 + at + (at >= self.x_size)
            for at in range(self.x_size + self.further)
        }
        found = [
            (places[variable], column, slope)
            for column, polynomial in enumerate(self.outcome)
            for variable, slope in slopes(polynomial)
        ]
        fixed, varying = ([own for own in found if bool(own[2].factors) == v] for v in (0, 1))

        def entries(chosen: list[Any]) -> Any:
            return tuple(np.array([own[at] for own in chosen], int) for at in (0, 1))

        numbers = np.array([slope.scale for *_, slope in fixed])
        return _Slopes(entries(fixed), numbers, entries(varying), tuple((s,) for *_, s in varying))

    @cached_property
    def functions_of_d(self) -> tuple[Polynomial, ...]:
        """Those that must have a value at the fitted `d`. A logarithm has a slope even without."""
        factors = (f for column in self.outcome for term in column for f in term.factors)
        own = (f for f in factors if isinstance(f, Transform) and D in f.inputs)
        return tuple(map(alone, dict.fromkeys(own)))


def in_d(columns: tuple[Polynomial, ...]) -> tuple[Polynomial, ...]:
    """The columns' slopes in `d`."""
    return tuple(tuple(s for variable, s in slopes(column) if variable == D) for column in columns)


@cache
def _to_knots(count: int) -> np.ndarray:
    """The interpolation from the finer grid to the knots of a spline with so many columns."""
    places = np.linspace(-_OUTERMOST_KNOT, _OUTERMOST_KNOT, max(count, 1) + 1)
    return np.array([np.interp(places, np.linspace(-1, 1, _FINE), at) for at in np.eye(_FINE)]).T


def _spline(knots: Array, points: Array, slope: bool) -> Array:
    """The natural cubic spline with these knots: the identity, and a column for each inner one."""
    xp, points, knots = namespace(knots, points), points[..., None, :], knots[..., None]
    beyond, to_last = xp.maximum(points - knots, 0), knots[..., -1:, :] - knots[..., :-1, :]
    powers = beyond * beyond * (3 if slope else beyond)
    cubics = (powers[..., :-1, :] - powers[..., -1:, :]) / (to_last[..., :1, :] * to_last)
    line = xp.ones_like(points) if slope else points
    return xp.concatenate([line, cubics[..., :-1, :] - cubics[..., -1:, :]], axis=-2)


def further_instruments(covariance: Array, slope: Array) -> Array:
    """Combinations of the instruments, (l, l - 1), uncorrelated with the first stage's fit.

    `covariance` is theirs given the controls, (l, l), and `slope` their least-squares one, (l,).
    """
    xp = namespace(covariance)
    root = xp.cholesky(covariance)
    along = root.T @ slope
    along = along / xp.linalg.norm(along)
    # A reflection that takes the first axis to that direction takes the others across it.
    identity = xp.eye(len(slope), dtype=slope.dtype)
    normal = along + xp.where(along[0] < 0, -1, 1) * identity[0]
    return xp.solve(root.T, (identity - 2 * xp.outer(normal, normal) / (normal @ normal))[:, 1:])
