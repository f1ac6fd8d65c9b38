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
from jaxqr._solver.least_squares import least_squares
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


@staged
def outcomes_of(rows: Rows, bandwidths: Array | None) -> Outcomes:
    """`y`, and then each of `d`."""
    return Outcomes(rows.exogenous, rows.outcomes, rows.weight, bandwidths)


class MeanFit(NamedTuple):
    """Least squares, or trimmed least squares, of each outcome.

    Attributes:
        coef: The coefficients, (outcomes, 1, p + l).
        root: An R with R R' = (Z'W Z)^-1 on all rows, (p + l, p + l).
        limits: Where each outcome's residuals are winsorised, (outcomes, 2); infinite if untrimmed.
        centre: The mean of the winsorised residuals, (outcomes,).
        kept: The share of the rows between the limits, 1 - 2 trim.
    """

    coef: Array
    root: Array
    limits: Array
    centre: Array
    kept: Array

    def at(self, fit: Array) -> "MeanFit":
        """Itself, since it has only one fit."""
        return self

    def error_terms(self, Zt: Array, ys: Array) -> Array:
        """u = (winsorised residual - centre) / kept, (outcomes, 1, n).

        Row i's influence on the coefficients is (Z'W Z)^-1 w_i Z_i u_i.
        """
        clipped = (ys - self.coef[:, 0] @ Zt).clip(self.limits[:, :1], self.limits[:, 1:])
        return ((clipped - self.centre[:, None]) / self.kept)[:, None]

    def influence(self, Zt: Array, ys: Array, loadings: Array) -> Array:
        """The influence at unit weight on m estimates `loadings @ coef`, (outcomes, any, m, n)."""
        return self.error_terms(Zt, ys)[:, :, None] * (loadings @ self.root @ self.root.T @ Zt)


class QuantileFit(NamedTuple):
    """Quantile regressions of each outcome.

    Attributes:
        coef: The coefficients, (outcomes, quantiles, p + l).
        taus: Their quantiles, (outcomes, quantiles).
        score_jacobian: The bread and the density of each fit, if they were asked for.
    """

    coef: Array
    taus: Array
    score_jacobian: ScoreJacobian | None

    def at(self, fit: Array) -> "QuantileFit":
        """The fits at one of the quantiles."""
        return jax.tree.map(lambda leaf: leaf[:, fit[None]], self)

    def scores(self, Zt: Array, ys: Array) -> Array:
        """psi of each residual, (outcomes, quantiles, n)."""
        assert self.score_jacobian is not None
        resolution = self.score_jacobian.resolution[..., None]
        residuals = clean_residuals(Zt, ys[:, None], self.coef, resolution)
        return symmetric_score(residuals, self.taus[..., None])

    def error_terms(self, Zt: Array, ys: Array) -> Array:
        """psi / f, (outcomes, quantiles, n): the u of `MeanFit` if all rows share one density."""
        assert self.score_jacobian is not None
        return self.scores(Zt, ys) / self.score_jacobian.density[..., None]

    def influence(self, Zt: Array, ys: Array, loadings: Array) -> Array:
        """As for `MeanFit`."""
        assert self.score_jacobian is not None
        return self.scores(Zt, ys)[:, :, None] * (self.score_jacobian.bread.loadings(loadings) @ Zt)


def fit_quantiles(
    outcomes: Outcomes, taus: Array, rule: DensityRule | None, guesses: Array | None = None
) -> QuantileFit:
    """Each outcome at each of `taus`. With a `rule`, the score's Jacobian is estimated too.

    `guesses`, (outcomes, quantiles, p + l), are warm starts.
    """

    def one(outcome: tuple[Any, ...], Zt: Array, weights: Array) -> QuantileFit:
        y, bandwidth, guess = outcome
        neighbour = None if guess is None else Neighbour(guess)
        regression = Regression(Zt, y, weights)
        coef, jacobian = fit_with_jacobian(regression, taus, bandwidth, rule, neighbour)
        return QuantileFit(coef, taus, jacobian)

    return each(one, (outcomes.ys, outcomes.bandwidths, guesses), outcomes.Zt, outcomes.weights)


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
        return _trimmed(outcomes, fit_quantiles(outcomes, levels, None).coef, levels)
    if kind != "quantile":
        taus = xp.full(1, 0.5 if kind == "median" else kind, dtype)
    return fit_quantiles(outcomes, taus, rule)


@staged
def _least_squares(outcomes: Outcomes) -> MeanFit:
    xp = namespace(outcomes)
    Zt, ys, weights, _ = outcomes
    design = least_squares(Zt, weights)
    limits = xp.tile(xp.array([-xp.inf, xp.inf], ys.dtype), (len(ys), 1))
    zeros = xp.zeros(len(ys), ys.dtype)
    return MeanFit(design.coef(ys)[:, None], design.root, limits, zeros, xp.ones((), ys.dtype))


@staged
def _trimmed(outcomes: Outcomes, planes: Array, levels: Array) -> MeanFit:
    """Least squares on the rows strictly between two fitted quantiles."""
    xp = namespace(outcomes)
    Zt, ys, weights, bandwidths = outcomes

    def one(y: Array, planes: Array, bandwidth: Array | None) -> tuple[Array, Array, Array]:
        fixed_y, fixed_weights = xp.stop_gradient((y, weights))
        if bandwidth is None:
            resolution = residual_resolution(fixed_y, fixed_weights)
            low, high = clean_residuals(Zt, y, planes, resolution)
            between = ((low > 0) & (high < 0)).astype(y.dtype)
        else:
            low, high = (y - planes @ Zt) / bandwidth
            between = xp.ndtr(low) * xp.ndtr(-high)
        coef = least_squares(Zt, weights * between).coef(y)
        coef = xp.where(xp.all(xp.isfinite(planes)), coef, xp.nan)
        residual = xp.stop_gradient(y - coef @ Zt)
        limits = weighted_quantiles(residual, fixed_weights, levels, xp.zeros_like(levels))
        return coef[None], limits, xp.average(xp.clip(residual, *limits), weights=weights)

    coef, limits, centre = xp.map(lambda parts: one(*parts), (ys, planes, bandwidths))
    return MeanFit(coef, least_squares(Zt, weights).root, limits, centre, levels[1] - levels[0])
