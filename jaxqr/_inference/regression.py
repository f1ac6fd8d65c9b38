"""Quantile regressions on one design, and the sandwich's bread for each. No model enters here.

Here w holds the weights and f the densities of the residual at zero. J is singular if the estimated
density is zero at every row that bears on some coefficient, as can happen to a rare dummy. An
estimate that depends on such a direction is not estimable: it has no standard error.

In this file p counts all the columns of the design. With J = sum_i w_i f_i x_i x_i', row i's
influence on a fit is J^-1 w_i x_i psi(r_i).

With fixed effects, a vector of coefficients has those before the p slopes: see `Groups`. The slopes
then have the same influence with x less its own effects under the weights w f, which makes it that
of the fit on dummies (Kato, Galvao and Montes-Rojas, 2012).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
from jax import Array

from jaxqr._inference.densities import (
    Density,
    adaptive_density,
    design_reach,
    difference_density,
    hall_sheather,
    kernel_density,
    nearby_rows,
)
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import chunk_size
from jaxqr._runtime.loops import each, map_fits
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import cross_products, epsilon, gram_function
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.core.solution import (
    clean_residuals,
    fitted_difference,
    residual_resolution,
)
from jaxqr._solver.fits import Regression, fit_linear

# An estimate keeps its standard error if at most this share of it lies in singular directions.
_NEGLIGIBLE_SHARE = 0.01
# A fitted spread counts as at least this share of the mean one, or a few rows would take over.
LEAST_SPREAD = 0.25
QUARTILES = (0.25, 0.75)


class Bread(NamedTuple):
    """The pseudo-inverse of J, by its eigenvectors. Any leading axes are a batch of fits.

    It is applied factor by factor. As one matrix it would lose twice as many digits to nearly
    collinear columns, such as the powers of a calendar year.

    Attributes:
        directions: T V, (p, p), where T whitens the design and V holds the eigenvectors of T'J T.
        singular: Which eigenvalues are zero up to rounding, (p,).
        lengths: The eigenvalues to the power -1/2, (p,). A singular direction takes the largest of
            the other lengths.
    """

    directions: Array
    singular: Array
    lengths: Array

    @property
    def root(self) -> Array:
        """A full-rank R, (p, p), for which R R' is J^-1 if no direction is singular."""
        return self.directions * self.lengths[..., None, :]

    @property
    def scaled(self) -> Array:
        """J^-1 is this times the transposed `directions`."""
        return self.directions * (~self.singular * self.lengths**2)[..., None, :]

    @property
    def inverse(self) -> Array:
        """J^-1, (..., p, p): only for the coefficients themselves, and no combination of them."""
        return self.scaled @ self.directions.mT

    def loadings(self, gradient: Array) -> Array:
        """`gradient @ J^-1`, (..., m, p): how m estimates move with the score."""
        return gradient @ self.scaled @ self.directions.mT

    def solve(self, scores: Array) -> Array:
        """`J^-1 @ scores`, (..., p, m)."""
        return self.scaled @ (self.directions.mT @ scores)

    def is_estimable(self, gradient: Array) -> Array:
        """Whether each of m estimates has a standard error, (..., m).

        `gradient`, (..., m, p), holds their gradients in the coefficients.
        """
        xp = namespace(gradient, self.directions)
        loading = (gradient @ self.directions) ** 2
        lost = xp.sum(xp.where(self.singular[..., None, :], loading, 0), axis=-1)
        return lost <= _NEGLIGIBLE_SHARE * xp.sum(loading, axis=-1)


def invert(white_gram: Array, transform: Array) -> Bread:
    """The bread, from `white_gram` = T'J T, (..., p, p), and `transform` = T, (p, p)."""
    return invert_and_solve(white_gram, transform, white_gram[..., :0])[0]


def invert_and_solve(white_gram: Array, transform: Array, scores: Array) -> tuple[Bread, Array]:
    """`invert`, and also J^-1 S, (..., p, m), from `scores` = T'S, (..., p, m)."""
    xp = namespace(white_gram)
    values, vectors = xp.eigh(xp.nan_to_num(white_gram))
    singular = ~(values > epsilon(values) ** 0.75 * values[..., -1:])
    directions = transform @ vectors
    least = xp.min(values, -1, keepdims=True, where=~singular, initial=xp.inf)
    least = xp.where(xp.isfinite(least), least, 1)
    bread = Bread(directions, singular, xp.maximum(values, least) ** -0.5)
    return bread, bread.scaled @ (vectors.mT @ scores)


@jax.tree_util.register_static
@dataclass(frozen=True)
class DensityRule:
    """How to estimate the densities; whether all rows share one; whether to `keep` them."""

    kind: Density = "silverman"
    common: bool = False
    keep: bool = False

    def weighted(self, density: Array, weights: Array, informative: Array) -> Array:
        """w_i f_i, each row's weight in J, (..., n). See `WithinDesign.informative`."""
        if self.common:
            return weights * namespace(density).average(density, weights=informative)[..., None]
        unweighted = namespace(informative, density).surely((informative == 1).all())
        return density if unweighted else informative * density


class LevelTerms(NamedTuple):
    """What fixed effects add to a `ScoreJacobian`.

    Attributes:
        column_effects: Those of the columns under the weights w f, (p, L).
        by_first: The slopes' Jacobian in each of k vectors of first-stage effects, (p, k, L).
    """

    column_effects: Array
    by_first: Array


class ScoreJacobian(NamedTuple):
    """The sandwich's bread for one fit, and what else its influence needs.

    Attributes:
        bread: J^-1, the inverse Jacobian of the score.
        below: Which rows have a negative residual, as packed bits, (ceil(n / 8),).
        basic: Which have a residual of zero, likewise.
        basic_score: The score that stands for theirs: see `_full_score`.
        density: The weighted mean of the rows' densities.
        nearby: On how many rows they rest: see `nearby_rows`.
        by_first: The Jacobian of the coefficients in m first-stage coefficients, (p, m): see
            `score_jacobian`. Without generated regressors, m is zero.
        resolution: The size below which a residual is zero.
        transform: The design's `whitening`, (p, p).
        densities: w f, (n,), if the rule keeps them, or for a first stage with fixed effects;
            otherwise empty.
    """

    bread: Bread
    below: Array
    basic: Array
    basic_score: Array
    density: Array
    nearby: Array
    by_first: Array
    resolution: Array
    transform: Array
    densities: Array
    levels: LevelTerms | None = None

    def within(self, Xt: Array, groups: Groups) -> Array:
        """The x of the influence, at rows with these columns and levels: (..., p, rows)."""
        return Xt if self.levels is None else groups.removed(Xt, self.levels.column_effects)


@portable
def nid_quantiles(taus: Array, weights: Array) -> Array:
    """The quantiles tau - b and tau + b, (2, quantiles), whose fits the `nid` density needs."""
    xp = namespace(taus, weights)
    step = hall_sheather(taus, weights)
    return xp.stack([taus - step, taus + step])


def nid_coefs(
    rule: DensityRule, regression: Regression, taus: Array, bandwidth: Array | None
) -> Array | None:
    """The fits at `nid_quantiles`, if the `rule` needs them."""
    if rule.kind != "nid":
        return None
    levels = nid_quantiles(taus, regression.weights)
    return each(lambda at, own: fit_linear(own, at, bandwidth), levels, regression).coef


@portable
def score_jacobian(
    rule: DensityRule,
    regression: Regression,
    taus: Array,
    coefs: Array,
    nid_coefs: Array | None,
    generated: Sequence[tuple[Array, Array]] = (),
    by_effects: Array | None = None,
    bandwidth: Array | None = None,
) -> ScoreJacobian:
    """The `ScoreJacobian` of each fit in `coefs`, (quantiles, L + p), along a first axis.

    A generated regressor v, such as a control variate, depends on m first-stage coefficients beta.
    Each such v adds this to `by_first`:

        -J^-1 sum_i w_i f_i x_i (d fitted_i / d v_i) (d v_i / d beta)'

    Args:
        nid_coefs: For the `nid` density, the coefficients at `nid_quantiles`, along a first axis.
        generated: For each v, the pair d fitted / d v, (quantiles, n), and d v / d beta, (m, n).
        by_effects: For one v, its slope at each row in each of k first-stage effects, (k, n).
        bandwidth: That by which the fits were smoothed, if they were.
    """
    xp, (Xt, y, weights, groups, _) = namespace(coefs, regression.y), regression
    within, resolution = regression.within, residual_resolution(y, weights)
    transform, white = within.design.transform, within.design.Xt
    informative, used = within.informative(weights), weights > 0
    columns, together = len(Xt) + groups.rank(weights), on_host(y) and not groups
    fit_bytes = len(y) * (4 if together else 8 + len(Xt)) * y.dtype.itemsize
    gram = gram_function(white, chunk_size(len(taus), fit_bytes))

    reach = design_reach(within, informative) if rule.kind == "adaptive" else None

    def adaptive(residual: Array, tau: Array) -> Array:
        least = 0.0 if bandwidth is None else 3**0.5 * bandwidth
        assert reach is not None
        return adaptive_density(residual, within, informative, reach, tau, columns, least)

    def one(index: Array) -> ScoreJacobian:
        residual, tau = clean_residuals(Xt, y, coefs[index], resolution, groups), taus[index]
        if nid_coefs is not None:
            lower, upper = nid_coefs[:, index]
            difference = fitted_difference(Xt, lower, upper, resolution, groups)
            density = difference_density(difference, weights, tau)
        elif rule.kind == "adaptive":
            density = (xp.vmap(adaptive) if together else adaptive)(residual, tau)
        else:
            density = kernel_density(rule.kind, residual, weights, tau)
        mean = density.dot(informative) / (informative if rule.common else weights).sum()
        nearby = nearby_rows(rule.kind, density, weights, columns)
        density = rule.weighted(density, weights, informative)
        own = slice(index[0], index[-1] + 1) if together else index
        moves = [(by_first, slopes[own]) for slopes, by_first in generated]
        near, column_effects = within.under(density)
        if on_host(density) or groups:
            matrix, *scores = cross_products(near, density, [(near, None), *moves])
        else:
            matrix, scores = gram(density), cross_products(white, density, moves)
        bread, by_first = invert_and_solve(
            matrix, transform, -reduce(add, scores) if generated else matrix[..., :0]
        )
        levels = None
        if groups:
            sums = xp.zeros((len(Xt), 0), y.dtype)
            if by_effects is not None:
                pulls = -near * (density * moves[0][1])
                sums = xp.hstack([groups.sums(pulls * factor) for factor in by_effects])
            through = invert_and_solve(matrix, transform, sums)[1]
            through = through.reshape(len(Xt), through.shape[1] // groups.size, groups.size)
            levels = LevelTerms(column_effects, through)
        basic = xp.packbits((residual == 0) & used, axis=-1)
        forced = xp.bitwise_count(basic).sum(-1, dtype=xp.int32) <= columns
        score = tau - 0.5
        if rule.kind == "adaptive" and not groups:
            score = xp.where(forced, _full_score(tau, residual.dot(weights)), score)
        below = xp.packbits(residual < 0, axis=-1)
        resolutions, transforms = (
            xp.broadcast_to(a, tau.shape + a.shape) for a in (resolution, transform)
        )
        kept = density if rule.keep or (groups and not generated) else density[..., :0].copy()
        return ScoreJacobian(
            bread,
            below,
            basic,
            score,
            mean,
            nearby,
            by_first,
            resolutions,
            transforms,
            kept,
            levels,
        )

    return map_fits(one, xp.arange(len(taus)), fit_bytes, together)


def _full_score(tau: Array, skew: Array) -> Array:
    """That of `symmetric_score`, raised to at least a score's standard deviation.

    A fit tends to pass through the rows of highest leverage, whose error would otherwise be lost.
    At the median the residuals' `skew` gives the sign, so that the fit of -y mirrors that of y.
    """
    xp, usual = namespace(tau), tau - 0.5
    size = xp.maximum(abs(usual), xp.sqrt(tau * (1 - tau)))
    return xp.where(xp.where(usual == 0, skew, usual) < 0, -size, size)


def scores_from_sides(taus: Array, below: Array, basic: Array, basic_score: Array) -> Array:
    """psi, (..., tau, row), from which rows lie `below` each fit, and which are `basic`."""
    return taus[:, None] - below + basic * (basic_score - taus)[..., None]


def score_products(
    own: Array, shared: Array, taus: Array, below: Array, basic: Array, basic_score: Array
) -> tuple[Array, Array]:
    """For each fit, the sums of psi^2 own own' and of psi own shared', over the rows.

    Few rows lie between one fit and the next, so the sums over those below are added up in steps.
    """
    xp, others = namespace(own), [(own, None), (shared, None)]
    steps = xp.diff(below.astype(xp.int8), axis=0, prepend=xp.int8(0))
    under, on = (
        [xp.cumsum(s, axis=0) for s in cross_products(own, steps, others)],
        cross_products(own, basic, others),
    )
    tau, score = taus[:, None, None], basic_score[:, None, None]
    squared = tau**2 * own.dot(own.T) + (1 - 2 * tau) * under[0] + (score**2 - tau**2) * on[0]
    return squared, tau * own.dot(shared.T) - under[1] + (score - tau) * on[1]


def fit_with_jacobian(
    regression: Regression,
    taus: Array,
    bandwidth: Array | None,
    rule: DensityRule | None,
    neighbour: Neighbour | None = None,
) -> tuple[Array, ScoreJacobian | None]:
    """The coefficients and, with a `rule`, their `score_jacobian`, which has no derivative."""
    regression = regression.standardised()
    coefs = fit_linear(regression, taus, bandwidth, neighbour).coef
    if rule is None:
        return coefs, None
    beside = nid_coefs(rule, regression, taus, bandwidth)
    constants = namespace(coefs).stop_gradient((regression, taus, coefs, beside))
    return coefs, score_jacobian(rule, *constants)
