"""Instrumental variable quantile regression (Chernozhukov and Hansen, 2005), with its influence.

The estimates are the coefficients of `x` and then of `d`, at each quantile.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.candidates import (
    Assessment,
    Candidate,
    Family,
    assess,
    family_of,
    fit_candidates,
    sensitivity,
)
from jaxqr._estimators.instrumented import (
    Rows,
    projected,
    reweighted,
    tamed,
    two_stage_least_squares,
)
from jaxqr._estimators.inverse_search import Found, best_on_grid, search
from jaxqr._estimators.regression import DensityRule, flanking_quantiles
from jaxqr._estimators.smoothed_equations import solve_smoothed
from jaxqr._estimators.triangular.stage import LEAST_SPREAD
from jaxqr._inference.influence import Influence, Sampling
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.staging import staged
from jaxqr._solver.losses import check_score
from jaxqr._solver.robust import clean_residuals


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """Which equations to solve, on which instruments and weights."""

    smooth: bool = False
    project: bool = True
    optimal_weights: bool = False
    density: DensityRule = field(default_factory=DensityRule)


class Problem(NamedTuple):
    """A model on data.

    Attributes:
        sampling: For the covariance in Wald's statistic.
        grid: The candidates, as rows; by default they are searched for.
        norm: The matrix in which the instruments' coefficients are measured; by default Wald's.
        bandwidths: For the smoothed equations, one for each quantile; by default a plug-in.
    """

    method: Method
    rows: Rows
    taus: Array
    sampling: Sampling
    grid: Array | None = None
    norm: Array | None = None
    bandwidths: Array | None = None


class Fit(NamedTuple):
    """The estimates.

    Attributes:
        rows: The data, with the instruments and the weights that were used.
        coef: NaN where the search or the equations failed.
        found: The search's last word, if there was one.
        bandwidths: Those of the smoothed equations, if they were solved.
    """

    rows: Rows
    coef: Array
    found: Found | None
    bandwidths: Array | None


def fit_ivqr(problem: Problem) -> Fit:
    """Estimate at every quantile."""
    method, rows, taus, sampling = problem[:4]
    if method.optimal_weights:
        rows = _density_weighted(problem)
    if method.project:
        rows = projected(rows)
    if method.smooth:
        coef, bandwidths = solve_smoothed(rows, taus, problem.bandwidths)
        return Fit(rows, coef, None, bandwidths)
    family = family_of(rows, method.density, sampling)
    if problem.grid is None:
        found = search(family, taus, two_stage_least_squares(tamed(rows)), problem.norm)
    else:
        found = best_on_grid(family, taus, problem.grid, problem.norm)
    return Fit(rows, _structural(family, found, problem.grid is None), found, None)


@staged
def _structural(family: Family, found: Found, searched: Array | bool) -> Array:
    xp = namespace(family)
    coef = xp.concatenate([found.best.coef[:, : len(family.Xt)], found.best.alpha], axis=1)
    return xp.where((found.on_edge & searched)[:, None], xp.nan, coef)


def _density_weighted(problem: Problem) -> Rows:
    """Weights inverse to the fitted interquartile range of the median's structural residual."""
    xp = namespace(problem.rows)
    rows = projected(problem.rows)
    half = xp.full(1, 0.5, rows.y.dtype)
    family = family_of(rows, problem.method.density, problem.sampling)
    quartiles = fit_candidates(family, _at_quartiles(rows, solve_smoothed(rows, half, None).coef))
    return problem.rows._replace(weight=_over_spread(rows, quartiles.coef))


@staged
def _at_quartiles(rows: Rows, median: Array) -> Candidate:
    xp = namespace(rows)
    alphas = xp.tile(median[:, rows.x.shape[1] :], (2, 1))
    cold = xp.full((2, len(rows.exogenous)), xp.nan, median.dtype)
    return Candidate(xp.array([0.25, 0.75], median.dtype), alphas, cold)


@staged
def _over_spread(rows: Rows, quartiles: Array) -> Array:
    xp = namespace(rows)
    spreads = (quartiles[1] - quartiles[0]) @ rows.exogenous
    least = LEAST_SPREAD * xp.average(xp.abs(spreads), weights=rows.weight)
    return rows.weight * xp.where(spreads <= least, 1, least / spreads)


def reweighted_estimates(problem: Problem, multipliers: Array) -> Array:
    """The estimates with each row's weight multiplied."""
    return fit_ivqr(problem._replace(rows=reweighted(problem.rows, multipliers))).coef


class Linearisation(NamedTuple):
    """What the errors need, at each quantile.

    Attributes:
        at: The estimate as a candidate, with nothing on the instruments.
        around: What surrounds it.
        loading: The Jacobian of the estimates in the score.
        resolved: Which of them rest on no unknown density.
    """

    at: Candidate
    around: Assessment
    loading: Array
    resolved: Array


def linearise(problem: Problem, fit: Fit) -> Linearisation:
    """Prepare the errors."""
    rule = problem.method.density
    family, at = family_of(fit.rows, rule, problem.sampling), _as_candidate(fit, problem.taus)
    flanks = None
    if rule.kind == "nid":
        levels = flanking_quantiles(problem.taus, fit.rows.weight)
        flanks = each(_coefs_at, levels, family, at)
        flanks = flanks.swapaxes(0, 1)
    return _linearised(family, at, assess(family, at, flanks, anywhere=False), problem.norm)


def _coefs_at(taus: Array, family: Family, at: Candidate) -> Array:
    return fit_candidates(family, at._replace(tau=taus)).coef


@staged
def _as_candidate(fit: Fit, taus: Array) -> Candidate:
    xp = namespace(fit)
    beta, alpha = xp.split(fit.coef, [fit.rows.x.shape[1]], axis=1)
    return Candidate(taus, alpha, xp.pad(beta, ((0, 0), (0, fit.rows.z.shape[1]))))


@staged
def _linearised(
    family: Family, at: Candidate, around: Assessment, norm: Array | None
) -> Linearisation:
    xp = namespace(family)
    p, size = len(family.Xt), len(family.design.Xt)

    def one(around: Assessment) -> tuple[Array, Array]:
        beta, gamma = xp.split(xp.eye(size, dtype=at.coef.dtype), [p])
        alpha = sensitivity(around.slopes, around.precision if norm is None else norm) @ gamma
        by_coef = xp.concatenate([beta - around.slopes[:p] @ alpha, alpha])
        # The family's weights have a mean of one.
        loading = by_coef @ around.bread.inverse / family.design.weight_scale
        return loading, around.bread.resolves(by_coef)

    return Linearisation(at, around, *xp.vmap(one)(around))


def influence(fit: Fit, linearisation: Linearisation, independent: bool) -> Influence:
    """Each row's influence; for `independent` rows, with the score at its standard deviation."""
    return Influence(fit.rows, Partial(_influence, linearisation, independent))


def _influence(linearisation: Linearisation, independent: Array, rows: Rows) -> Array:
    (tau, alpha, coef), xp, columns = linearisation.at, namespace(rows), rows.exogenous
    resolution, tau = linearisation.around.resolution[:, None], tau[:, None]
    residual = clean_residuals(columns, rows.y - alpha @ rows.d.T, coef, resolution)
    score = xp.where(independent, xp.sqrt(tau * (1 - tau)), check_score(residual, tau))
    return (rows.weight * score)[:, None] * (linearisation.loading @ columns)
