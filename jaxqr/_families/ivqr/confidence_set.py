"""The effects that a test does not reject, over the whole line.

The rank score test (Gutenbrunner, Jurečková, Koenker and Portnoy, 1993) fits `y - d @ alpha` on `x`
alone. With psi for its scores, and z less its projection on `x` under the residual's density, the
statistic is S' Var(S)^-1 S, where S = sum_i w_i z_i psi_i.

Wald's statistic divides by the density, which far from the truth can vanish between the groups that
a discrete `d` makes. This one does not, so it goes on rejecting there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxqr._data.design import RegressionDesign
from jaxqr._families.ivqr.candidates import (
    Candidate,
    InverseRegression,
    assess,
    fit_candidates,
    inverse_regression,
)
from jaxqr._families.ivqr.estimator import IVQR, IVQRFit
from jaxqr._inference.densities import kernel_density
from jaxqr._inference.influence import covariance_of
from jaxqr._inference.regression import DensityRule
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.covariance import cluster_factor
from jaxqr._model.estimation import Estimation
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import map_fits
from jaxqr._runtime.programs import Static, portable, run_placed
from jaxqr._runtime.resources import float64
from jaxqr._solver.core.solution import clean_residuals, residual_resolution, symmetric_score
from jaxqr._solver.fixed_effects.least_squares import absorb_each

_LEAST_DENSITY = 0.01  # of the mean one, so that every column has a projection
# (quantiles, effects) -> chi-squared statistics
Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]
_SPACING = 0.2  # in standard errors near the estimate, and as a ratio far from it
_GROWTH = 0.007  # of that ratio, with each step
_FARTHEST = 1e3  # in the outcome's spread over the regressor's: the statistic has levelled off
_SECTIONS = 10
_REFINEMENTS = 2


IVQREstimation = Estimation[IVQR, IVQRFit, RegressionDesign]


@portable
def score_statistics(restricted: InverseRegression, fits: Candidate, rows: Rows) -> Array:
    """One for each of the `fits` of a family that has no instruments. `rows` has them."""
    xp, weights, groups = namespace(rows), restricted.design.weights, rows.groups
    p, share = len(restricted.Xt), weights / weights.sum()
    columns = xp.concatenate([restricted.design.Xt, rows.z.T])

    def one(fit: Candidate) -> Array:
        y = rows.y - fit.alpha @ restricted.Dt
        resolution = residual_resolution(y, weights)
        residual = clean_residuals(restricted.Xt, y, fit.coef, resolution, groups)
        density = kernel_density("silverman", residual, weights, fit.tau)
        density = xp.nan_to_num(density / (density @ share), nan=1) + _LEAST_DENSITY
        # Scores that add up to zero, as the dual's do, however many rows lie on the fit.
        scores = symmetric_score(residual, fit.tau) / density
        near = share * density
        within = absorb_each(xp.concatenate([columns, scores[None]]), groups, near).rest
        X, rest = within[:p], within[p:]
        rest = rest - xp.solve((X * near) @ X.T, (X * near) @ rest.T).T @ X
        terms = rest[:-1] * rest[-1] * near
        total = terms.sum(axis=1)
        covariance = covariance_of(terms - xp.outer(total, share), restricted.sampling)
        units = xp.sqrt(xp.diagonal(covariance))
        return total / units @ xp.solve(covariance / xp.outer(units, units), total / units)

    return map_fits(one, fits, 4 * columns.size * rows.y.dtype.itemsize)


@float64
def effect_statistics(
    estimation: IVQREstimation, taus: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    """The statistic that tests each effect, a row of `alphas`, at its own quantile.

    It is the rank score's under `vcov="auto"`, if there is a constant or a control to fit.
    Otherwise it is Chernozhukov and Hansen's Wald test. It uses the instruments as they are, since
    a projection on weak ones would carry the very shock that makes `d` endogenous.
    """
    if len(taus) == 0:
        return np.zeros(0)
    rows, options = estimation.rows._replace(weight=estimation.fit.rows.weight), estimation.options
    by_score = Static(options.vcov == "auto" and rows.x.shape[1] > 0)
    inputs = rows, options.rule, estimation.sampling, by_score, taus, alphas
    found = run_placed(estimation.sample.placement, _statistics, *inputs)
    return found / (cluster_factor(estimation.clustered) if options.vcov == "auto" else 1)


def _statistics(
    rows: Rows, rule: DensityRule, sampling: Sampling, by_score: Static, taus: Array, alphas: Array
) -> Array:
    fitted = rows._replace(z=rows.z[:, :0]) if by_score.value else rows
    inverse = inverse_regression(fitted, rule, sampling)
    cold = namespace(taus).full((len(taus), inverse.size), np.nan)
    fits = fit_candidates(inverse, Candidate(taus, alphas, cold))
    return score_statistics(inverse, fits, rows) if by_score.value else assess(inverse, fits).wald


class Scale(NamedTuple):
    """Where to look at one quantile: around `centre`, in steps of `unit`, as far as `farthest`."""

    centre: float
    unit: float
    farthest: float


def scale_of(estimate: float, std_error: float, natural: float) -> Scale:
    """`natural` is the outcome's spread over the regressor's."""
    centre = estimate if np.isfinite(estimate) else 0.0
    return Scale(
        centre, float(np.fmin(std_error, natural / 4)), _FARTHEST * (natural + abs(centre))
    )


def _line(scale: Scale) -> np.ndarray:
    """Effects that are dense near the centre, and sparse far from it."""
    steps = np.arange(1, 100)
    distances = scale.unit * np.sinh(steps * (_SPACING + _GROWTH * steps))
    distances = np.append(distances[distances < scale.farthest], scale.farthest)
    return scale.centre + np.concatenate([-distances[::-1], [0], distances])


class ConfidenceSet(NamedTuple):
    """The intervals, as rows; and whether any effect had no statistic, and so counts as inside."""

    intervals: np.ndarray
    untested: bool


def confidence_set(
    statistic: Statistic, tau: float, scale: Scale, critical: float
) -> ConfidenceSet:
    """The intervals on which the statistic is at most `critical`."""
    effects = _line(scale)
    values = statistic(np.full(len(effects), tau), effects)
    inside = ~(values > critical)
    at = np.flatnonzero(np.diff(inside))
    inner, outer = (effects[np.where(inside[at] == side, at, at + 1)] for side in (True, False))
    for _ in range(_REFINEMENTS):
        points = np.linspace(inner, outer, _SECTIONS + 1, axis=1)
        between = points[:, 1:-1]
        found = statistic(np.full(between.size, tau), between.ravel()).reshape(between.shape)
        # The statistic is jagged, and the outermost crossing keeps all that it accepts.
        last = np.max(np.where(found > critical, 0, np.arange(1, _SECTIONS)), axis=1, initial=0)
        inner, outer = (points[np.arange(len(at)), last + step] for step in (0, 1))
    ends = [[-np.inf] * int(inside[0]), (inner + outer) / 2, [np.inf] * int(inside[-1])]
    return ConfidenceSet(np.concatenate(ends).reshape(-1, 2), bool(np.isnan(values).any()))
