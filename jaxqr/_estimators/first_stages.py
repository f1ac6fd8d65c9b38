"""The first stages of two-stage quantile regression: several outcomes on the exogenous columns."""

import numbers
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
from jax import Array

from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.regression import DensityRule, Regression, ScoreJacobian, fit_with_jacobian
from jaxqr._inference.order_statistics import weighted_quantiles
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.staging import staged
from jaxqr._solver.fixed_effects.within import with_faint_rows
from jaxqr._solver.groups import Groups, joined
from jaxqr._solver.least_squares import LeastSquares, least_squares
from jaxqr._solver.losses import symmetric_score
from jaxqr._solver.problem import Neighbour
from jaxqr._solver.robust import clean_residuals, residual_resolution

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


@staged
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


@staged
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


@staged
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
