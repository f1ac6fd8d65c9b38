"""Linear first stages, two-stage least squares, and the strength of the instruments."""

import numbers
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._inference.influence import Influence, covariance_of
from jaxqr._inference.regression import DensityRule, ScoreJacobian, fit_with_jacobian
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.linalg import epsilon, whitening
from jaxqr._solver.core.order_statistics import centre_and_spread, sample_rows, weighted_quantiles
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.core.solution import clean_residuals, residual_resolution, symmetric_score
from jaxqr._solver.fits import Regression
from jaxqr._solver.fixed_effects.least_squares import (
    LeastSquares,
    absorb_each,
    least_squares,
    with_faint_rows,
)

_OUTLIER = 50  # in median distances from the median residual
_WINSORISING_ROUNDS = 4


@portable
def projected(rows: Rows) -> Rows:
    """The rows with `z` replaced by the least-squares fit of `d` on `x` and `z`, (n, k)."""
    return rows._replace(
        z=least_squares(rows.exogenous, rows.weight, rows.groups).fitted(rows.d.T).T
    )


class TwoStageLeastSquares(NamedTuple):
    """The coefficients, (L + p + k,), and the iid covariance of those of `d`, (k, k)."""

    coef: Array
    covariance: Array


@portable
def two_stage_least_squares(rows: Rows) -> TwoStageLeastSquares:
    """Weighted least squares of `y` on `x` and the `projected` `d`."""
    share, p = rows.weight / rows.weight.sum(), rows.x.shape[1]
    second = least_squares(projected(rows).exogenous, share, rows.groups)
    coef = second.with_effects(rows.y)
    variance = (rows.y - rows.groups.fitted(coef, rows.regressors)) ** 2 @ share
    return TwoStageLeastSquares(coef, variance * (share @ share) * second.inverse[p:, p:])


@portable
def winsorised(rows: Rows) -> Rows:
    """The rows with outliers in `y` winsorised, so that least squares can start a search."""
    xp = namespace(rows)
    sample = sample_rows(rows.weight)
    second = least_squares(projected(rows).exogenous, rows.weight, rows.groups)

    def pull_in(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        fitted = state[0]
        middle, spread = centre_and_spread((rows.y - fitted)[sample])
        limit = xp.where(spread > 0, _OUTLIER * spread, xp.inf)
        y = xp.clip(rows.y, fitted + middle - limit, fitted + middle + limit)
        return rows.groups.fitted(second.with_effects(y), rows.regressors), y

    start = xp.zeros_like(rows.y), rows.y
    return rows._replace(y=xp.fori_loop(0, _WINSORISING_ROUNDS, pull_in, start)[1])


NamedFirstStage = Literal["ols", "trimmed", "median", "quantile"]
FirstStage = NamedFirstStage | float


def is_first_stage(value: Any) -> bool:
    """Whether it is one of the names, or a quantile."""
    if isinstance(value, str):
        return value in get_args(NamedFirstStage)
    is_scalar = getattr(value, "shape", None) == () and value.dtype.kind == "f"
    return (is_scalar or isinstance(value, numbers.Real)) and 0 < float(value) < 1


class Outcomes(NamedTuple):
    """The data of the first stage.

    Attributes:
        Zt: The exogenous columns, `x` and then `z`, (p + l, n).
        ys: The outcomes, `y` and then each of `d`, (1 + k, n).
        weights: The rows' weights, (n,).
        bandwidths: For smoothed fits, one for each outcome, (1 + k,).
    """

    Zt: Array
    ys: Array
    weights: Array
    bandwidths: Array | None
    groups: Groups


@portable
def outcomes_of(rows: Rows, bandwidths: Array | None) -> Outcomes:
    """`y`, and then each of `d`."""
    return Outcomes(rows.exogenous, rows.outcomes, rows.weight, bandwidths, rows.groups)


class MeanFit(NamedTuple):
    """Least squares, or trimmed least squares, of each outcome.

    Attributes:
        coef: The coefficients, (outcomes, 1, p + l).
        effects: The fixed effects, (outcomes, 1, L).
        column_effects: Those of the exogenous columns, (p + l, L).
        root: An R with R R' = (Z'W Z)^-1 on all rows, (p + l, p + l).
        limits: Where each outcome's residuals are winsorised, (outcomes, 2); infinite if untrimmed.
        centre: The mean of the winsorised residuals, (outcomes,).
        kept: The share of the rows between the limits, 1 - 2 trim.
    """

    coef: Array
    effects: Array
    column_effects: Array
    root: Array
    limits: Array
    centre: Array
    kept: Array

    def at(self, fit: Array) -> "MeanFit":
        """Itself, since it has only one fit."""
        return self

    def error_terms(self, rows: Rows) -> Array:
        """u = (winsorised residual - centre) / kept, (outcomes, 1, n).

        Row i's influence on the coefficients is (Z'W Z)^-1 w_i Z_i u_i.
        """
        ys = rows.groups.removed(rows.outcomes, self.effects[:, 0])
        clipped = (ys - self.coef[:, 0] @ rows.exogenous).clip(
            self.limits[:, :1], self.limits[:, 1:]
        )
        return ((clipped - self.centre[:, None]) / self.kept)[:, None]

    def influence(self, rows: Rows, loadings: Array) -> Array:
        """The influence at unit weight on m estimates `loadings @ coef`, (outcomes, any, m, n)."""
        Zt = rows.groups.removed(rows.exogenous, self.column_effects)
        return self.error_terms(rows)[:, :, None] * (loadings @ self.root @ self.root.T @ Zt)


class QuantileFit(NamedTuple):
    """Quantile regressions of each outcome.

    Attributes:
        coef: The coefficients, (outcomes, quantiles, p + l).
        effects: The fixed effects, (outcomes, quantiles, L).
        taus: Their quantiles, (outcomes, quantiles).
        score_jacobian: The bread and the density of each fit, if they were asked for.
    """

    coef: Array
    effects: Array
    taus: Array
    score_jacobian: ScoreJacobian | None

    def at(self, fit: Array) -> "QuantileFit":
        """The fits at one of the quantiles."""
        return jax.tree.map(lambda leaf: leaf[:, fit[None]], self)

    def scores(self, rows: Rows) -> Array:
        """psi of each residual, (outcomes, quantiles, n)."""
        assert self.score_jacobian is not None
        resolution = self.score_jacobian.resolution[..., None]
        ys, coef = rows.outcomes[:, None], joined(self.effects, self.coef)
        residuals = clean_residuals(rows.exogenous, ys, coef, resolution, rows.groups)
        scores = symmetric_score(residuals, self.taus[..., None])
        return namespace(scores).where(
            residuals == 0, self.score_jacobian.basic_score[..., None], scores
        )

    def error_terms(self, rows: Rows) -> Array:
        """psi / f, (outcomes, quantiles, n): the u of `MeanFit` if all rows share one density."""
        assert self.score_jacobian is not None
        return self.scores(rows) / self.score_jacobian.density[..., None]

    def influence(self, rows: Rows, loadings: Array) -> Array:
        """As for `MeanFit`."""
        assert self.score_jacobian is not None
        Zt = self.score_jacobian.within(rows.exogenous, rows.groups)
        return self.scores(rows)[:, :, None] * (self.score_jacobian.bread.loadings(loadings) @ Zt)


def fit_quantiles(
    outcomes: Outcomes, taus: Array, rule: DensityRule | None, guesses: Array | None = None
) -> QuantileFit:
    """Each outcome at each of `taus`. With a `rule`, the score's Jacobian is estimated too.

    `guesses`, (outcomes, quantiles, p + l), are warm starts.
    """

    def one(outcome: tuple[Any, ...], Zt: Array, weights: Array, groups: Groups) -> QuantileFit:
        y, bandwidth, guess = outcome
        neighbour = None if guess is None else Neighbour(guess)
        regression = Regression(Zt, y, weights, groups)
        coef, jacobian = fit_with_jacobian(regression, taus, bandwidth, rule, neighbour)
        return QuantileFit(groups.slopes(coef), groups.effects(coef), taus, jacobian)

    Zt, ys, weights, bandwidths, groups = outcomes
    return each(one, (ys, bandwidths, guesses), Zt, weights, groups)


def fit_first_stage(
    kind: FirstStage, outcomes: Outcomes, taus: Array, trim: float, rule: DensityRule | None
) -> MeanFit | QuantileFit:
    """One fit for each outcome, or for `"quantile"` one at each of `taus`."""
    xp = namespace(outcomes)
    dtype = outcomes.ys.dtype
    if kind == "ols":
        return _least_squares(outcomes)
    if kind == "trimmed":
        levels = xp.asarray(np.array([trim, 1 - trim], dtype))
        return _trimmed(outcomes, fit_quantiles(outcomes, levels, None), levels)
    if kind != "quantile":
        taus = xp.full(1, 0.5 if kind == "median" else kind, dtype)
    return fit_quantiles(outcomes, taus, rule)


@portable
def _least_squares(outcomes: Outcomes) -> MeanFit:
    xp = namespace(outcomes)
    Zt, ys, weights, _, groups = outcomes
    design = least_squares(Zt, weights, groups)
    limits = xp.tile(xp.array([-xp.inf, xp.inf], ys.dtype), (len(ys), 1))
    zeros = xp.zeros(len(ys), ys.dtype)
    return _mean_fit(design, design.with_effects(ys), limits, zeros, xp.ones((), ys.dtype))


def _mean_fit(design: LeastSquares, coef: Array, *trimming: Array) -> MeanFit:
    slopes, effects = design.groups.slopes(coef[:, None]), design.groups.effects(coef[:, None])
    return MeanFit(slopes, effects, design.column_effects, design.root, *trimming)


@portable
def _trimmed(outcomes: Outcomes, fits: QuantileFit, levels: Array) -> MeanFit:
    """Least squares on the rows strictly between two fitted quantiles."""
    xp = namespace(outcomes)
    Zt, ys, weights, bandwidths, groups = outcomes

    def one(y: Array, planes: Array, bandwidth: Array | None) -> tuple[Array, Array, Array]:
        fixed_y, fixed_weights = xp.stop_gradient((y, weights))
        if bandwidth is None:
            resolution = residual_resolution(fixed_y, fixed_weights)
            low, high = clean_residuals(Zt, y, planes, resolution, groups)
            between = ((low > 0) & (high < 0)).astype(y.dtype)
        else:
            low, high = (y - groups.fitted(planes, Zt)) / bandwidth
            between = xp.ndtr(low) * xp.ndtr(-high)
        # A short level can have no row in between, and still needs an effect.
        kept = with_faint_rows(weights * between, weights) if groups else weights * between
        coef = least_squares(Zt, kept, groups).with_effects(y)
        coef = xp.where(xp.all(xp.isfinite(planes)), coef, xp.nan)
        residual = xp.stop_gradient(y - groups.fitted(coef, Zt))
        limits = weighted_quantiles(residual, fixed_weights, levels, xp.zeros_like(levels))
        return coef, limits, xp.average(xp.clip(residual, *limits), weights=weights)

    planes = joined(fits.effects, fits.coef)
    coef, limits, centre = xp.map(lambda parts: one(*parts), (ys, planes, bandwidths))
    return _mean_fit(
        least_squares(Zt, weights, groups), coef, limits, centre, levels[1] - levels[0]
    )


class Strength(NamedTuple):
    """The instruments' strength, by which some estimates divide.

    Attributes:
        influence: That of the rows on the logarithms of `count` strengths. The last is overall.
        which: Like the estimates, or broadcasting to them: each one's strength, or -1 for none.
        excess: How many instruments there are beyond those needed.
    """

    influence: Influence
    count: int  # type: ignore[assignment]
    which: Any
    excess: int


def least_squares_strength(rows: Rows, which: Any) -> Strength:
    """The root of det(F'W F), where F holds what the instruments add to the fit of `d`."""
    influence = Influence(_on_log_strength(rows), Partial(_as_one_estimate))
    return Strength(influence, 1, which, rows.z.shape[1] - rows.d.shape[1])


def _as_one_estimate(values: Array) -> Array:
    return values[None]


@portable
def _on_log_strength(rows: Rows) -> Array:
    xp, p, weights = namespace(rows), rows.x.shape[1], rows.weight
    first = least_squares(rows.exogenous, weights, rows.groups)
    # Whitening is triangular, so its last block holds what x leaves of z.
    added = (rows.d.T * weights) @ first.white[p:].T @ first.white[p:] / weights.sum()
    loadings = xp.solve((added * weights) @ added.T, added)
    return weights * (loadings * (rows.d.T - first.fitted(rows.d.T))).sum(axis=0)


@portable
def conditional_walds(rows: Rows, first: MeanFit | QuantileFit, sampling: Sampling) -> Array:
    """The instruments' robust Wald statistic in each first-stage fit of each of `d`, (fits, k).

    With several endogenous variables it tests what the others leave unexplained (Sanderson and
    Windmeijer, 2016). It has l - k + 1 degrees of freedom.
    """
    xp = namespace(rows)
    p, k = rows.x.shape[1], rows.d.shape[1]
    # Whitening is triangular, so its last block whitens what x leaves of z.
    within = absorb_each(rows.exogenous, rows.groups, rows.weight).rest
    block = whitening(within, rows.weight)[0][p:, p:]
    identity = xp.eye(len(block), dtype=block.dtype)
    mean = xp.average(rows.d, 0, rows.weight)
    spread = xp.average(xp.abs(rows.d - mean), 0, rows.weight)
    to_white = (
        xp.solve_triangular(block, identity).T / xp.where(spread > 0, spread, 1)[:, None, None]
    )

    def one(fit: Array, index: Array) -> Array:
        slopes = xp.einsum("kl,klj->kj", first.coef[1:, fit, p:], to_white)
        others = xp.where(xp.arange(k)[:, None] == index, 0, slopes)
        mix = xp.eye(k, dtype=slopes.dtype)[index] - slopes[index] @ xp.pinv(others)
        loadings = xp.pad(mix[:, None, None] * to_white.mT, ((1, 0), (0, 0), (p, 0)))[:, None]
        values = first.at(fit).influence(rows, loadings).sum(axis=(0, 1))
        covariance = covariance_of(rows.weight * values, sampling)
        # A first stage can fit perfectly, and a slope of zero comes out as rounding.
        floor = epsilon(slopes) * (1 + xp.trace(covariance)) * identity
        return (mix @ slopes) @ xp.solve(covariance + floor, mix @ slopes)

    fits = first.coef.shape[1]
    return xp.map(lambda at: one(at // k, at % k), xp.arange(fits * k)).reshape(fits, k)
