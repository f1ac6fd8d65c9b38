"""Instrumental variable quantile regression (Chernozhukov and Hansen, 2005), with its influence.

The estimates are the coefficients of `x` and then of `d`, at each quantile.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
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
from jaxqr._estimators.stage import LEAST_SPREAD
from jaxqr._inference.influence import Influence, Sampling
from jaxqr._solver.losses import check_score
from jaxqr._solver.robust import clean_residuals
from jaxqr._solver.staging import each, staged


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
    coef = jnp.concatenate([found.best.coef[:, : len(family.Xt)], found.best.alpha], axis=1)
    return jnp.where((found.on_edge & searched)[:, None], jnp.nan, coef)


def _density_weighted(problem: Problem) -> Rows:
    """Weights inverse to the fitted interquartile range of the median's structural residual."""
    rows = projected(problem.rows)
    half = jnp.full(1, 0.5, rows.y.dtype)
    family = family_of(rows, problem.method.density, problem.sampling)
    quartiles = fit_candidates(family, _at_quartiles(rows, solve_smoothed(rows, half, None).coef))
    return problem.rows._replace(weight=_over_spread(rows, quartiles.coef))


@staged
def _at_quartiles(rows: Rows, median: Array) -> Candidate:
    alphas = jnp.tile(median[:, rows.x.shape[1] :], (2, 1))
    cold = jnp.full((2, len(rows.exogenous)), jnp.nan, median.dtype)
    return Candidate(jnp.array([0.25, 0.75], median.dtype), alphas, cold)


@staged
def _over_spread(rows: Rows, quartiles: Array) -> Array:
    spreads = (quartiles[1] - quartiles[0]) @ rows.exogenous
    least = LEAST_SPREAD * jnp.average(jnp.abs(spreads), weights=rows.weight)
    return rows.weight * jnp.where(spreads <= least, 1, least / spreads)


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
        flanks = each(lambda taus: fit_candidates(family, at._replace(tau=taus)).coef, levels)
        flanks = flanks.swapaxes(0, 1)
    return _linearised(family, at, assess(family, at, flanks, anywhere=False), problem.norm)


@staged
def _as_candidate(fit: Fit, taus: Array) -> Candidate:
    beta, alpha = jnp.split(fit.coef, [fit.rows.x.shape[1]], axis=1)
    return Candidate(taus, alpha, jnp.pad(beta, ((0, 0), (0, fit.rows.z.shape[1]))))


@staged
def _linearised(
    family: Family, at: Candidate, around: Assessment, norm: Array | None
) -> Linearisation:
    p, size = len(family.Xt), len(family.design.Xt)

    def one(around: Assessment) -> tuple[Array, Array]:
        beta, gamma = jnp.split(jnp.eye(size, dtype=at.coef.dtype), [p])
        alpha = sensitivity(around.slopes, around.precision if norm is None else norm) @ gamma
        by_coef = jnp.concatenate([beta - around.slopes[:p] @ alpha, alpha])
        # The family's weights have a mean of one.
        loading = by_coef @ around.bread.inverse / family.design.weight_scale
        return loading, around.bread.resolves(by_coef)

    return Linearisation(at, around, *jax.vmap(one)(around))


def influence(fit: Fit, linearisation: Linearisation, independent: bool) -> Influence:
    """Each row's influence; for `independent` rows, with the score at its standard deviation."""
    return Influence(fit.rows, Partial(_influence, linearisation, independent))


def _influence(linearisation: Linearisation, independent: Array, row: Rows) -> Array:
    def one(at: Candidate, resolution: Array, loading: Array) -> Array:
        residual = clean_residuals(row.exogenous, row.y - at.alpha @ row.d, at.coef, resolution)
        typical = jnp.sqrt(at.tau * (1 - at.tau))
        score = jnp.where(independent, typical, check_score(residual, at.tau))
        return row.weight * score * (loading @ row.exogenous)

    return jax.vmap(one)(linearisation.at, linearisation.around.resolution, linearisation.loading)
