"""The first stages of two-stage quantile regression: several outcomes on the exogenous columns."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxqr._estimators.instrumented import Rows
from jaxqr._estimators.regression import Curvature, DensityRule, Regression, fit_and_curvature
from jaxqr._inference.order_statistics import weighted_quantile
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.losses import check_score
from jaxqr._solver.robust import clean_residuals, residual_resolution
from jaxqr._solver.staging import each, staged

FirstStage = Literal["ols", "trimmed", "median", "quantile"]


class Outcomes(NamedTuple):
    """The exogenous columns, the outcomes along a first axis, and a bandwidth for each."""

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
        coef: With the axes (outcome, 1, column).
        inverse: That of the weighted Gram matrix.
        limits: Where each outcome's residuals are winsorised.
        centre: Their mean then.
        kept: The share of the rows between the limits.
    """

    coef: Array
    inverse: Array
    limits: Array
    centre: Array
    kept: Array

    def errors(self, z: Array, ys: Array) -> Array:
        """A row's influence is its weight, times `inverse @ z`, times this: (outcome, 1)."""
        clipped = jnp.clip(ys - self.coef[:, 0] @ z, *self.limits.T)
        return ((clipped - self.centre) / self.kept)[:, None]

    def influence(self, z: Array, ys: Array) -> Array:
        """That of a row of unit weight on `coef`."""
        return self.errors(z, ys)[..., None] * (self.inverse @ z)


class QuantileFit(NamedTuple):
    """Quantile regressions of each outcome. Arrays have the axes (outcome, quantile, ...).

    Attributes:
        coef: The coefficients.
        taus: Their quantiles.
        curvature: What surrounds each fit, if asked for.
        density: The mean density of its residual at zero.
    """

    coef: Array
    taus: Array
    curvature: Curvature | None
    density: Array | None

    def scores(self, z: Array, ys: Array) -> Array:
        assert self.curvature is not None
        residuals = clean_residuals(z, ys[:, None], self.coef, self.curvature.resolution)
        return check_score(residuals, self.taus)

    def errors(self, z: Array, ys: Array) -> Array:
        """As for `MeanFit`, if all rows have one density."""
        assert self.density is not None
        return self.scores(z, ys) / self.density

    def influence(self, z: Array, ys: Array) -> Array:
        """That of a row of unit weight on `coef`."""
        assert self.curvature is not None
        return self.scores(z, ys)[..., None] * (self.curvature.bread.inverse @ z)


def fit_quantiles(outcomes: Outcomes, taus: Array, rule: DensityRule | None) -> QuantileFit:
    """Each outcome at each quantile; with a `rule`, ready for errors."""

    def one(outcome: tuple[Array, Array | None], Zt: Array, weights: Array) -> QuantileFit:
        y, bandwidth = outcome
        coef, around, densities = fit_and_curvature(
            Regression(Zt, y, weights), taus, bandwidth, rule
        )
        return QuantileFit(coef, taus, around, _mean_density(densities, weights))

    return each(one, (outcomes.ys, outcomes.bandwidths), outcomes.Zt, outcomes.weights)


@staged
def _mean_density(densities: Array | None, weights: Array) -> Array | None:
    return None if densities is None else jnp.sum(densities, axis=-1) / jnp.sum(weights)


def fit_first_stage(
    kind: FirstStage, outcomes: Outcomes, taus: Array, trim: float, rule: DensityRule | None
) -> MeanFit | QuantileFit:
    """One fit for each outcome, or for `"quantile"` one at each of `taus`."""
    dtype = outcomes.ys.dtype
    if kind == "ols":
        return _least_squares(outcomes)
    if kind == "trimmed":
        levels = jnp.asarray(np.array([trim, 1 - trim], dtype))
        return _trimmed(outcomes, fit_quantiles(outcomes, levels, None).coef, levels)
    return fit_quantiles(outcomes, taus if kind == "quantile" else jnp.full(1, 0.5, dtype), rule)


@staged
def _least_squares(outcomes: Outcomes) -> MeanFit:
    Zt, ys, weights, _ = outcomes
    design = least_squares(Zt, weights)
    limits = jnp.tile(jnp.array([-jnp.inf, jnp.inf], ys.dtype), (len(ys), 1))
    zeros = jnp.zeros(len(ys), ys.dtype)
    return MeanFit(design.coef(ys)[:, None], design.inverse, limits, zeros, jnp.ones((), ys.dtype))


@staged
def _trimmed(outcomes: Outcomes, planes: Array, levels: Array) -> MeanFit:
    """Least squares on the rows strictly between two fitted quantiles."""
    Zt, ys, weights, bandwidths = outcomes

    def one(y: Array, planes: Array, bandwidth: Array | None) -> tuple[Array, Array, Array]:
        fixed_y, fixed_weights = jax.lax.stop_gradient((y, weights))
        if bandwidth is None:
            resolution = residual_resolution(fixed_y, fixed_weights)
            low, high = clean_residuals(Zt, y, planes, resolution)
            between = ((low > 0) & (high < 0)).astype(y.dtype)
        else:
            low, high = (y - planes @ Zt) / bandwidth
            between = ndtr(low) * ndtr(-high)
        coef = least_squares(Zt, weights * between).coef(y)
        coef = jnp.where(jnp.all(jnp.isfinite(planes)), coef, jnp.nan)
        residual = jax.lax.stop_gradient(y - coef @ Zt)
        quantile = jax.vmap(weighted_quantile, (None, None, 0, None))
        limits = quantile(residual, fixed_weights, levels, jnp.zeros((), y.dtype))
        return coef[None], limits, jnp.average(jnp.clip(residual, *limits), weights=weights)

    coef, limits, centre = jax.lax.map(lambda parts: one(*parts), (ys, planes, bandwidths))
    return MeanFit(coef, least_squares(Zt, weights).inverse, limits, centre, levels[1] - levels[0])
