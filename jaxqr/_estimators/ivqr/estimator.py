"""Instrumental variable quantile regression (Chernozhukov and Hansen, 2005), with its influence.

The estimates are the coefficients of `x` and then of `d`, at each quantile.

With e = y - x'beta - d'alpha and Psi = [x, z], row i's influence is `L w_i Psi_i psi(e_i)`. With
exact identification and a kernel density at each row, L is the inverse of
`sum_i w_i f_i Psi_i [x_i, d_i]'`. Overidentifying instruments are combined by
`candidates.sensitivity`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.estimator import STATIC, Estimator
from jaxqr._estimators.ivqr.candidates import (
    Assessment,
    Candidate,
    Family,
    assess_estimates,
    family_of,
    fit_candidates,
    sensitivity,
)
from jaxqr._estimators.ivqr.search import Found, best_on_grid, search
from jaxqr._estimators.ivqr.smoothed_equations import solve_smoothed
from jaxqr._estimators.ivqr.ties import least_errors, zero_if_as_good
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import (
    Strength,
    least_squares_strength,
    projected,
    two_stage_least_squares,
    winsorised,
)
from jaxqr._inference.regression import LEAST_SPREAD, DensityRule, nid_quantiles
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.losses import symmetric_score
from jaxqr._solver.core.solution import clean_residuals
from jaxqr._solver.fixed_effects.least_squares import absorb_each, least_squares


class IVQRLinearisation(NamedTuple):
    """What the standard errors need, at each quantile.

    Attributes:
        at: The estimate as a candidate, with `gamma` set to zero.
        assessment: That candidate's bread and slopes.
        loading: L, the Jacobian of the estimates in the score, (quantiles, p + k, p + l).
        estimable: Which estimates have a standard error, (quantiles, p + k).
        least: The least that those can be, where ties leave a range of estimates.
    """

    at: Candidate
    assessment: Assessment
    loading: Array
    estimable: Array
    least: Array | None = None


class IVQRFit(NamedTuple):
    """The estimates.

    Attributes:
        rows: The data, with the instruments and the weights that were used.
        coef: The fixed effects and the coefficients, (quantiles, L + p + k); NaN where the search
            or the equations failed.
        found: The best candidates, unless the smoothed equations were solved.
        bandwidths: The bandwidths of the smoothed equations, (quantiles,), if they were solved.
        linearisation: What the standard errors need, if it has been prepared.
    """

    rows: Rows
    coef: Array
    found: Found | None
    bandwidths: Array | None
    linearisation: IVQRLinearisation | None = None

    @property
    def slopes(self) -> Array:
        return self.rows.groups.slopes(self.coef)

    @property
    def effects(self) -> Array:
        return self.rows.groups.effects(self.coef)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IVQR(Estimator):
    """The coefficients at which P(y <= x'beta + d'alpha | x, z) = tau, (quantiles, p + k).

    Attributes:
        taus: The quantiles.
        smooth: Whether to solve smoothed equations, and not to search among candidates.
        project: Whether the instruments are the least-squares fits of `d`, and not `z` itself.
        optimal_weights: Whether to weight each row by its density too.
        density: How to estimate the residual's density.
        grid: The candidates, (any, k); by default they are searched for.
        norm: A in the objective gamma'A gamma, (l, l); by default gamma's inverse covariance.
        bandwidths: For the smoothed equations, one for each quantile; by default a plug-in.
    """

    taus: Any
    smooth: bool = field(default=False, metadata=STATIC)
    project: bool = field(default=True, metadata=STATIC)
    optimal_weights: bool = field(default=False, metadata=STATIC)
    density: DensityRule = field(default_factory=DensityRule)
    grid: Any = None
    norm: Any = None
    bandwidths: Any = None

    def fit(self, rows: Rows, sampling: Sampling) -> IVQRFit:
        fit = fit_ivqr(self, rows, sampling)
        return fit._replace(linearisation=_linearise(self, fit, sampling))

    def estimates(self, rows: Rows, fit: IVQRFit) -> Array:
        return fit.slopes

    def influence(self, rows: Rows, fit: IVQRFit, independent: bool) -> Influence:
        return Influence(fit.rows, Partial(_influence, fit.linearisation, independent))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: IVQRFit) -> "IVQR":
        # A grid was chosen for the data as they were, so search wherever that is possible.
        at, grid = list(cell), self.grid if fit.rows.d.shape[1] > 2 else None
        bandwidths = None if self.bandwidths is None else self.bandwidths[at]
        return replace(self, taus=self.taus[at], grid=grid, bandwidths=bandwidths)

    def estimable(self, fit: IVQRFit) -> Array:
        assert fit.linearisation is not None
        return fit.linearisation.estimable

    def least_std_errors(self, fit: IVQRFit) -> Array | None:
        assert fit.linearisation is not None
        least = fit.linearisation.least
        return least if least is not None and least.any() else None

    def nearby_rows(self, fit: IVQRFit) -> Array:
        assert fit.linearisation is not None
        return fit.linearisation.assessment.nearby[:, None]

    def resampler(self, rows: Rows, sampling: Sampling, fit: IVQRFit) -> Resampler:
        return Resampler(Partial(_reweighted_estimates, self, rows, sampling))

    def strength(self, rows: Rows, fit: IVQRFit) -> Strength:
        return least_squares_strength(rows, 0)

    def panel_correction(self, rows: Rows, fit: IVQRFit, panel: Panel) -> Correction:
        return exact_correction(fit.rows, self.taus, panel)

    def iid_quantiles(self, fit: IVQRFit) -> Any:
        return np.broadcast_to(self.taus[:, None], fit.slopes.shape)


def fit_ivqr(ivqr: IVQR, rows: Rows, sampling: Sampling) -> IVQRFit:
    """Estimate at every quantile. `sampling` bears on the covariance in Wald's statistic."""
    taus = ivqr.taus
    if ivqr.optimal_weights:
        rows = _density_weighted(rows, ivqr.density, sampling)
    if ivqr.project:
        rows = projected(rows)
    if ivqr.smooth:
        coef, bandwidths = solve_smoothed(rows, taus, ivqr.bandwidths)
        return IVQRFit(rows, coef, None, bandwidths)
    family = family_of(rows, ivqr.density, sampling)
    if ivqr.grid is None:
        found = search(family, taus, two_stage_least_squares(winsorised(rows)), ivqr.norm)
        found = zero_if_as_good(family, found)
    else:
        found = best_on_grid(family, taus, ivqr.grid, ivqr.norm)
    coef = _structural(family, found, ivqr.grid is None)
    # On a grid, Stata's coefficients are matched as they are.
    if ivqr.grid is None and rows.z.shape[1] == rows.d.shape[1]:
        coef = _recentred(rows, coef, found.best.coef)
    return IVQRFit(rows, coef, found, None)


@portable
def _structural(family: Family, found: Found, searched: Array | bool) -> Array:
    xp = namespace(family)
    coef = xp.concatenate([found.best.coef[:, : -len(family.Zt)], found.best.alpha], axis=1)
    return xp.where((found.on_edge & searched)[:, None], xp.nan, coef)


def _density_weighted(raw: Rows, density: DensityRule, sampling: Sampling) -> Rows:
    """Weights inverse to the fitted interquartile range of the median's structural residual."""
    xp = namespace(raw)
    rows = projected(raw)
    half = xp.full(1, 0.5, rows.y.dtype)
    family = family_of(rows, density, sampling)
    quartiles = fit_candidates(family, _at_quartiles(rows, solve_smoothed(rows, half, None).coef))
    return raw._replace(weight=_over_spread(rows, quartiles.coef))


@portable
def _at_quartiles(rows: Rows, median: Array) -> Candidate:
    xp = namespace(rows)
    alphas = xp.tile(median[:, -rows.d.shape[1] :], (2, 1))
    cold = xp.full((2, rows.groups.size + len(rows.exogenous)), xp.nan, median.dtype)
    return Candidate(xp.array([0.25, 0.75], median.dtype), alphas, cold)


@portable
def _over_spread(rows: Rows, quartiles: Array) -> Array:
    xp = namespace(rows)
    spreads = rows.groups.fitted(quartiles[1] - quartiles[0], rows.exogenous)
    least = LEAST_SPREAD * xp.average(xp.abs(spreads), weights=rows.weight)
    return rows.weight * xp.where(spreads <= least, 1, least / spreads)


def _reweighted_estimates(ivqr: IVQR, rows: Rows, sampling: Sampling, multipliers: Array) -> Array:
    return fit_ivqr(ivqr, reweighted(rows, multipliers), sampling).slopes


def _linearise(ivqr: IVQR, fit: IVQRFit, sampling: Sampling) -> IVQRLinearisation:
    """Estimate the densities and the loadings that the standard errors need."""
    rule = ivqr.density
    family, at = family_of(fit.rows, rule, sampling), _as_candidate(fit, ivqr.taus)
    if fit.found is not None and fit.rows.z.shape[1] > fit.rows.d.shape[1]:
        at = at._replace(coef=_recentred(fit.rows, at.coef, fit.found.best.coef))
    nid_coefs = None
    if rule.kind == "nid":
        levels = nid_quantiles(ivqr.taus, fit.rows.weight)
        nid_coefs = each(_coefs_at, levels, family, at)
        nid_coefs = nid_coefs.swapaxes(0, 1)
    assessment = assess_estimates(family, at, nid_coefs, fit.bandwidths)
    least = None if fit.found is None else least_errors(family, fit.found.best)
    return _linearised(family, at, assessment, ivqr.norm)._replace(least=least)


def _coefs_at(taus: Array, family: Family, at: Candidate) -> Array:
    return fit_candidates(family, at._replace(tau=taus)).coef


@portable
def _as_candidate(fit: IVQRFit, taus: Array) -> Candidate:
    xp = namespace(fit)
    beta, alpha = xp.split(fit.coef, [fit.rows.groups.size + fit.rows.x.shape[1]], axis=1)
    return Candidate(taus, alpha, xp.pad(beta, ((0, 0), (0, fit.rows.z.shape[1]))))


@portable
def _recentred(rows: Rows, coef: Array, best: Array) -> Array:
    """`coef`, whose `beta` gains what `x` explains of z'gamma in the `best` candidates' fits.

    Their `gamma` is not quite zero. Without this, the residuals would move with the origin of `z`.
    """
    xp, fitted = namespace(rows), best[:, -rows.z.shape[1] :] @ rows.z.T
    if rows.x.shape[1]:
        moved = least_squares(rows.x.T, rows.weight, rows.groups).with_effects(fitted)
    else:
        moved = absorb_each(fitted, rows.groups, rows.weight).effects
    return coef + xp.pad(moved, ((0, 0), (0, coef.shape[1] - moved.shape[1])))


@portable
def _linearised(
    family: Family, at: Candidate, assessment: Assessment, norm: Array | None
) -> IVQRLinearisation:
    xp = namespace(family)
    p, size = len(family.Xt), len(family.design.Xt)

    def one(assessment: Assessment) -> tuple[Array, Array]:
        beta, gamma = xp.split(xp.eye(size, dtype=at.coef.dtype), [p])
        alpha = (
            sensitivity(assessment.slopes, assessment.precision if norm is None else norm) @ gamma
        )
        by_coef = xp.concatenate([beta - assessment.slopes[:p] @ alpha, alpha])
        # The family's weights have a mean of one.
        loading = assessment.bread.loadings(by_coef) / family.design.weight_scale
        return loading, assessment.bread.is_estimable(by_coef)

    return IVQRLinearisation(at, assessment, *xp.vmap(one)(assessment))


def _influence(linearisation: IVQRLinearisation, independent: Array, rows: Rows) -> Array:
    (tau, alpha, coef), xp, columns = linearisation.at, namespace(rows), rows.exogenous
    resolution, tau = linearisation.assessment.resolution[:, None], tau[:, None]
    residual = clean_residuals(columns, rows.y - alpha @ rows.d.T, coef, resolution, rows.groups)
    columns = rows.groups.removed(columns, linearisation.assessment.column_effects)
    score = xp.where(independent, xp.sqrt(tau * (1 - tau)), symmetric_score(residual, tau))
    return (rows.weight * score)[:, None] * (linearisation.loading @ columns)
