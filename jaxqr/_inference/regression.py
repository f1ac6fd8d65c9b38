"""The fits of any one quantile regression, and what their standard errors need.

In this file p counts all the columns of the design. With J = sum_i w_i f_i x_i x_i', row i's
influence on a fit is J^-1 w_i x_i psi(r_i), and J^-1 is the bread. J is singular if the estimated
density is zero at every row that bears on some coefficient, as can happen to a rare dummy. An
estimate that depends on such a direction is not estimable: it has no standard error.

With fixed effects, a vector of coefficients has those before the p slopes: see `Groups`. The slopes
then have the same influence with x less its own effects under the weights w f, which makes it that
of the fit on dummies (Kato, Galvao and Montes-Rojas, 2012).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxqr._inference.adaptive_density import adaptive_density, design_reach
from jaxqr._inference.censoring import latent_regression
from jaxqr._inference.densities import (
    Density,
    difference_density,
    hall_sheather,
    kernel_density,
    nearby_rows,
)
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import chunk_size
from jaxqr._runtime.loops import each, map_fits
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.linalg import cross_products, epsilon, gram_function
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.core.solution import (
    Solution,
    clean_residuals,
    crossed_rows,
    fitted_difference,
    residual_resolution,
)
from jaxqr._solver.fits import Regression, fit_linear, shared_bandwidth
from jaxqr._solver.fixed_effects.fits import panel_fit_bytes

# An estimate keeps its standard error if at most this share of it lies in singular directions.
_NEGLIGIBLE_SHARE = 0.01
# A fitted spread counts as at least this share of the mean one, or a few rows would take over.
_LEAST_SPREAD = 0.25
_FAINT = 1e-7
QUARTILES = (0.25, 0.75)


class Bread(NamedTuple):
    """The pseudo-inverse of J, by its eigenvectors. Any leading axes are a batch of fits.

    It is applied factor by factor. As one matrix it would lose twice as many digits to nearly
    collinear columns, such as the powers of a calendar year.

    Attributes:
        directions: T V, (p, p), where T whitens the design and V holds the eigenvectors of T'J T.
            If J is far from singular, V may be any root of that inverse, with `lengths` of one.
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
    if on_host(white_gram) and (root := _inverse_root(white_gram)) is not None:
        ones = xp.ones(root.shape[:-1], root.dtype)
        bread = Bread(transform @ root, ones == 0, ones)
        return bread, bread.directions @ (root.mT @ scores)
    values, vectors = xp.eigh(xp.nan_to_num(white_gram))
    singular = ~(values > epsilon(values) ** 0.75 * values[..., -1:])
    directions = transform @ vectors
    least = xp.min(values, -1, keepdims=True, where=~singular, initial=xp.inf)
    least = xp.where(xp.isfinite(least), least, 1)
    bread = Bread(directions, singular, xp.maximum(values, least) ** -0.5)
    return bread, bread.scaled @ (vectors.mT @ scores)


def _inverse_root(matrices: Array) -> Array | None:
    """By Cholesky's factor, at a third of the cost; None if any matrix may be near singular."""
    xp = namespace(matrices)
    root = xp.inv(xp.cholesky(matrices)).mT
    condition = (root * root).sum(axis=(-2, -1)) * matrices.trace(0, -2, -1)
    return root if (condition < epsilon(root) ** -0.5).all() else None


@jax.tree_util.register_static
@dataclass(frozen=True)
class DensityRule:
    """How to estimate the densities, and whether all rows share one."""

    kind: Density = "silverman"
    common: bool = False

    def weighted(self, density: Array, weights: Array, informative: Array) -> Array:
        """w_i f_i, each row's weight in J, (..., n). See `WithinDesign.informative`."""
        if self.common:
            return weights * namespace(density).average(density, weights=informative)[..., None]
        unweighted = namespace(informative, density).surely((informative == 1).all())
        return density if unweighted else informative * density


class Sides(NamedTuple):
    """Which rows lie `below` each fit, are `basic` or lie `outside` it: (..., tau, row)."""

    below: Array
    basic: Array
    basic_score: Array
    outside: Array | None = None

    def scores(self, taus: Array) -> Array:
        """psi, (..., tau, row)."""
        return self.counted(
            taus[:, None] - self.below + self.basic * (self.basic_score - taus)[..., None]
        )

    def counted(self, scores: Array) -> Array:
        """The `scores`, but zero at the rows outside."""
        return scores if self.outside is None else namespace(scores).where(self.outside, 0, scores)

    def products(self, own: Array, shared: Array, taus: Array) -> tuple[Array, Array]:
        """For each fit, the sums of psi^2 own own' and of psi own shared', over the rows.

        Few rows lie between one fit and the next, so the sums over those below are added up in
        steps.
        """
        xp, count, none = namespace(own), len(taus), namespace(own).int8(0)
        parts = [xp.diff(self.below.astype(xp.int8), axis=0, prepend=none, append=xp.int8(1))]
        parts.append(self.basic.astype(xp.int8))
        if self.outside is not None:
            parts.append(xp.diff(self.outside.astype(xp.int8), axis=0, prepend=none))
        sums = cross_products(own, xp.concatenate(parts), [(own, None), (shared, None)])
        reached = xp.asarray(np.tri(count, count + 1, dtype=own.dtype))

        def total(sums: Array, power: int) -> Array:
            above, below, on = (psi[:, None] ** power for psi in (taus, taus - 1, self.basic_score))
            factors = [xp.where(reached, below, above), xp.diag(xp.nan_to_num(on - above)[:, 0])]
            factors += [-above * reached[:, :-1]] * (self.outside is not None)
            return xp.tensordot(xp.hstack(factors), sums, 1)

        return total(sums[0], 2), total(sums[1], 1)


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
        densities: w f, (n,), for a first stage with fixed effects; otherwise empty.
        outside: For a censored fit, which rows it does not rest on, as packed bits. They have no
            score.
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
    outside: Array | None = None

    def within(self, Xt: Array, groups: Groups) -> Array:
        """The x of the influence, at rows with these columns and levels: (..., p, rows)."""
        return Xt if self.levels is None else groups.removed(Xt, self.levels.column_effects)

    def sides(self, numbers: Array) -> Sides:
        """Those of the rows with these `numbers`."""
        bit = (128 >> numbers % 8).astype("uint8")
        below, basic, outside = jax.tree.map(
            lambda own: own.take(numbers // 8, -1, mode="clip") & bit > 0,
            (self.below, self.basic, self.outside),
        )
        return Sides(below, basic, self.basic_score, outside)

    def iid_root(self, factor: Array, taus: Array) -> Array:
        """On independent rows, a root of each covariance: sqrt(tau (1 - tau)) J^-1 R', (..., p, p).

        The `factor` R has R'R = sum_i w_i^2 x_i x_i'.
        """
        return ((taus * (1 - taus)) ** 0.5)[:, None, None] * self.bread.solve(factor.T)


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
    finish: Callable[[ScoreJacobian, Array], ScoreJacobian] | None = None,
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
        finish: A `Partial` that completes a fit's Jacobian from its `densities` and coefficients,
            or on the host a batch's. The densities of all fits are then never in memory.
    """
    if regression.censoring is not None:
        fits = taus, coefs, nid_coefs
        return _censored_score_jacobian(rule, regression, *fits, generated, finish)
    xp, (Xt, y, weights, groups, *_) = namespace(coefs, regression.y), regression
    within, resolution = regression.within, residual_resolution(y, weights)
    transform, white = within.design.transform, within.design.Xt
    informative, used = within.informative(weights), weights > 0
    columns, light = len(Xt) + groups.rank(weights), on_host(y) and not groups
    arrays = (12 if rule.kind == "adaptive" else 4) if light else 8 + len(Xt)
    fit_bytes = panel_fit_bytes(within) if groups else arrays * len(y) * y.dtype.itemsize
    gram = gram_function(white, chunk_size(len(taus), fit_bytes))

    reach = design_reach(within, informative) if rule.kind == "adaptive" else None

    least_widths = xp.zeros_like(taus) + (0 if bandwidth is None else 3**0.5 * bandwidth)

    def one(index: Array) -> ScoreJacobian:
        residual, tau = clean_residuals(Xt, y, coefs[index], resolution, groups), taus[index]
        nearby = tau * np.nan
        if nid_coefs is not None:
            lower, upper = nid_coefs[:, index]
            difference = fitted_difference(Xt, lower, upper, resolution, groups)
            density = difference_density(difference, weights, tau)
        elif reach is not None:
            least = least_widths[index]
            density = adaptive_density(residual, within, informative, reach, tau, columns, least)
        else:
            density = kernel_density(rule.kind, residual, weights, tau)
            nearby = nearby_rows(rule.kind, density, weights, columns)
        basic = xp.packbits(residual == 0, axis=-1) & xp.packbits(used)
        forced = xp.bitwise_count(basic).sum(-1, dtype=xp.int32) <= columns
        score = tau - 0.5
        if rule.kind == "adaptive" and not groups:
            score = xp.where(forced, _full_score(tau, residual.dot(weights)), score)
        below = xp.packbits(residual < 0, axis=-1)
        del residual
        mean = density.dot(informative) / (informative if rule.common else weights).sum()
        density = rule.weighted(density, weights, informative)
        own = slice(index[0], index[-1] + 1) if light else index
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
        resolutions, transforms = (
            xp.broadcast_to(a, tau.shape + a.shape) for a in (resolution, transform)
        )
        kept = density if finish or (groups and not generated) else density[..., :0].copy()
        found = ScoreJacobian(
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
        return finish(found, coefs[index]) if finish else found

    return map_fits(one, xp.arange(len(taus)), fit_bytes, together=light)


def _censored_score_jacobian(
    rule: DensityRule,
    regression: Regression,
    taus: Array,
    coefs: Array,
    nid_coefs: Array | None,
    generated: Sequence[tuple[Array, Array]],
    finish: Callable[[ScoreJacobian, Array], ScoreJacobian] | None,
) -> ScoreJacobian:
    """Each fit has rows of its own."""
    xp, whole = namespace(coefs), regression.within

    def one(index: Array) -> ScoreJacobian:
        own, alone, within = latent_regression(regression, coefs[index]), index[None], whole
        if rule.kind == "adaptive":
            # The other rows keep the columns from being collinear.
            within = own._replace(weights=own.weights + _FAINT * regression.weights).within
        moves = [(slopes[alone], by_first) for slopes, by_first in generated]
        fits = taus[alone], coefs[alone], None if nid_coefs is None else nid_coefs[:, alone]
        found = score_jacobian(rule, own._replace(design=within), *fits, moves, None, None, finish)
        found = xp.take_items(found, 0)
        outside = xp.packbits(own.weights == 0)
        below, transform = found.below & ~outside, whole.design.transform
        return found._replace(below=below, transform=transform, outside=outside)

    return map_fits(one, xp.arange(len(taus)), 3 * regression.Xt.nbytes)


def _full_score(tau: Array, skew: Array) -> Array:
    """That of `symmetric_score`, raised to at least a score's standard deviation.

    A fit tends to pass through the rows of highest leverage, whose error would otherwise be lost.
    At the median the residuals' `skew` gives the sign, so that the fit of -y mirrors that of y.
    """
    xp, usual = namespace(tau), tau - 0.5
    size = xp.maximum(abs(usual), xp.sqrt(tau * (1 - tau)))
    return xp.where(xp.where(usual == 0, skew, usual) < 0, -size, size)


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


class QuantileModel(Protocol):
    """Any regression, linear in its coefficients or not: a pytree that holds its own data."""

    @property
    def is_linear(self) -> bool: ...

    def regression(self, coef: Array | None = None) -> Regression:
        """The regression, linearised at `coef` or else at its starting values."""

    def solve(self, taus: Array, weights: Array) -> Solution:
        """The exact fits, if it is not linear."""

    def generated(self, coefs: Array) -> tuple[Sequence[tuple[Array, Array]], Array | None]:
        """The arguments `generated` and `by_effects` of `score_jacobian`."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class FitMethod:
    """Whether to weight the rows by their density; how to estimate it, for standard errors."""

    optimal_weights: bool = False
    density: DensityRule | None = None


class Weighting(NamedTuple):
    """Weights that are inverse to the fitted interquartile range.

    If the shock shifts and scales the outcome, they are in proportion to the density at every
    quantile. They are far steadier than an estimate at each.

    Attributes:
        quartiles: The coefficients at 0.25 and 0.75, after any fixed effects: (2, L + p).
        least: The floor on the fitted range.
    """

    quartiles: Array
    least: Array

    def weights(self, model: QuantileModel) -> Array:
        """Those of a model's rows, (n,)."""
        return _over_spread(*_spreads(model, self.quartiles), self.least)


def _spreads(model: QuantileModel, quartiles: Array) -> tuple[Array, Array]:
    """The rows' weights, and their fitted interquartile ranges."""
    if model.is_linear:
        Xt, _, weights, groups, *_ = model.regression()
        return weights, groups.fitted(quartiles[1] - quartiles[0], Xt)
    lower, upper = (model.regression(coef) for coef in quartiles)
    return lower.weights, lower.y - quartiles[0] @ lower.Xt - (upper.y - quartiles[1] @ upper.Xt)


def _least_spread(weights: Array, spreads: Array) -> Array:
    return _LEAST_SPREAD * namespace(spreads).average(abs(spreads), weights=weights)


def _over_spread(weights: Array, spreads: Array, least: Array) -> Array:
    return weights * namespace(spreads).where(spreads <= least, 1, least / spreads)


@portable
def density_weights(regression: Regression, quartiles: Array) -> Array:
    """The weights of a linear regression under the `Weighting` of these `quartiles`."""
    spreads = regression.groups.fitted(quartiles[1] - quartiles[0], regression.Xt)
    return _over_spread(regression.weights, spreads, _least_spread(regression.weights, spreads))


class RegressionFit(NamedTuple):
    """A model's fits at some quantiles.

    Attributes:
        solution: Its `coef`, (quantiles, p), is without any fixed `effects`, (quantiles, L).
        linearisation: What the standard errors need, if there are any.
        crossings: With that, the number of rows at which any two of the fitted quantiles cross.
    """

    solution: Solution
    effects: Array
    weighting: Weighting | None
    linearisation: ScoreJacobian | None
    crossings: Array | None

    @property
    def score_jacobian(self) -> ScoreJacobian:
        assert self.linearisation is not None
        return self.linearisation

    @property
    def coefs(self) -> Array:
        """The fixed effects and the slopes, (..., L + p)."""
        return joined(self.effects, self.solution.coef)


def fit_regression(
    model: QuantileModel,
    taus: Array,
    bandwidth: Array | None,
    method: FitMethod,
    neighbour: Neighbour | None = None,
    compared: Array | None = None,
) -> tuple[RegressionFit, Neighbour]:
    """The fits, and a warm start for those of a similar model.

    Crossings are counted between the quantiles `compared`, with which `taus` begin; by default all.
    """
    xp, weighting = namespace(model, taus), None
    if method.optimal_weights:
        levels = xp.asarray(np.array(QUARTILES, taus.dtype))
        plain = _regression(model, None, None)
        quartiles = _solve(levels, model, plain, shared_bandwidth(bandwidth)).coef
        weighting = _weighting(model, quartiles)
    regression = _regression(model, weighting, None).standardised()
    solution = _solve(taus, model, regression, bandwidth, neighbour)
    coefs, groups, jacobian, crossings = solution.coef, regression.groups, None, None
    if (rule := method.density) is not None:
        beside, compared = None, taus if compared is None else compared
        if rule.kind == "nid":
            levels = nid_quantiles(taus, regression.weights)
            beside = each(_solve, levels, model, regression, bandwidth).coef
        if model.is_linear:
            generated = model.generated(coefs)
            jacobian = score_jacobian(rule, regression, taus, coefs, beside, *generated, bandwidth)
            crossings = _crossings(regression._replace(design=None), compared, coefs, jacobian)
        else:
            jacobian = _nonlinear_score_jacobian(rule, model, weighting, taus, coefs, beside)
            crossings = _nonlinear_crossings(model, compared, coefs, jacobian)
    # Slicing an array of JAX's would compile a program.
    effects = groups.effects(coefs) if groups else xp.asarray(np.zeros((len(taus), 0), taus.dtype))
    solution = solution._replace(coef=groups.slopes(coefs))
    fit = RegressionFit(solution, effects, weighting, jacobian, crossings)
    return fit, Neighbour(coefs, regression.Xt)


def _solve(
    taus: Array,
    model: QuantileModel,
    regression: Regression,
    bandwidth: Array | None,
    neighbour: Neighbour | None = None,
) -> Solution:
    if model.is_linear:
        return fit_linear(regression, taus, bandwidth, neighbour)
    return model.solve(taus, regression.weights)


@portable
def _regression(
    model: QuantileModel, weighting: Weighting | None, coef: Array | None
) -> Regression:
    plain = model.regression(coef)
    return plain if weighting is None else plain._replace(weights=weighting.weights(model))


@portable
def _weighting(model: QuantileModel, quartiles: Array) -> Weighting:
    return Weighting(quartiles, _least_spread(*_spreads(model, quartiles)))


@portable
def _nonlinear_score_jacobian(
    rule: DensityRule,
    model: QuantileModel,
    weighting: Weighting | None,
    taus: Array,
    coefs: Array,
    nid_coefs: Array | None,
) -> ScoreJacobian:
    """Each fit has its own linearised design."""

    def one(index: Array) -> ScoreJacobian:
        regression, alone = _regression(model, weighting, coefs[index]), index[None]
        own = taus[alone], coefs[alone], None if nid_coefs is None else nid_coefs[:, alone]
        return xp.take_items(score_jacobian(rule, regression, *own, *model.generated(own[1])), 0)

    xp = namespace(coefs)
    return xp.map(one, xp.arange(len(coefs)))


@portable
def _crossings(regression: Regression, taus: Array, coefs: Array, jacobian: ScoreJacobian) -> Array:
    Xt, _, weights, groups, *_ = regression
    return crossed_rows(Xt, coefs[taus.argsort()], weights > 0, jacobian.resolution[0], groups)


@portable
def _nonlinear_crossings(
    model: QuantileModel, taus: Array, coefs: Array, jacobian: ScoreJacobian
) -> Array:
    def mark(index: Array, crossed: Array) -> Array:
        lower, upper = ordered[index], ordered[index + 1]
        # The gradient halfway gives the fits' difference, with an error of third order.
        Xt = model.regression((lower + upper) / 2).Xt
        return crossed | (fitted_difference(Xt, lower, upper, jacobian.resolution[0]) < 0)

    xp, ordered, used = namespace(coefs), coefs[taus.argsort()], model.regression().weights > 0
    return (xp.fori_loop(0, len(ordered) - 1, mark, xp.zeros_like(used)) & used).sum()
