"""Instrumental variable quantile regression (Chernozhukov and Hansen, 2005).

The estimates are the coefficients of `x` and then of `d`, at each quantile.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.ivqr.candidates import (
    Candidate,
    InverseRegression,
    fit_candidates,
    inverse_regression,
)
from jaxqr._families.ivqr.draws import ivqr_draws
from jaxqr._families.ivqr.search import Found, best_on_grid, search, zero_if_as_good
from jaxqr._families.ivqr.smoothed_equations import solve_smoothed
from jaxqr._families.ivqr.standard_errors import (
    IVQRLinearisation,
    ivqr_influence,
    linearise_ivqr,
    recentred,
)
from jaxqr._inference.influence import Influence, covariance_of
from jaxqr._inference.instruments import (
    Strength,
    least_squares_strength,
    projected,
    two_stage_least_squares,
    winsorised,
)
from jaxqr._inference.regression import DensityRule, density_weights
from jaxqr._inference.resampling import Resampler, with_shortcut
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._model.contract import STATIC, Estimator, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.fits import Regression

_STRONG = 100  # the first stage's F, at the median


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
class IVQR(Estimator[IVQRFit]):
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
    cell_cost: ClassVar[int] = 20

    def fit(self, rows: Rows, sampling: Sampling) -> IVQRFit:
        fit = fit_ivqr(self, rows, sampling)
        inverse, best = inverse_regression(fit.rows, self.density, sampling), fit.found
        inputs = fit.rows, inverse, self.taus, fit.coef, best and best.best, fit.bandwidths
        linearisation = linearise_ivqr(*inputs, self.norm)
        return fit._replace(linearisation=linearisation)

    def estimates(self, rows: Rows, fit: IVQRFit) -> Array:
        return fit.slopes

    def influence(self, rows: Rows, fit: IVQRFit, independent: bool) -> Influence:
        return Influence(fit.rows, Partial(ivqr_influence, fit.linearisation, independent))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: IVQRFit) -> "IVQR":
        # A grid was chosen for the data as they were, so search wherever that is possible.
        at, grid = list(cell), self.grid if fit.rows.d.shape[1] > 2 else None
        bandwidths = None if self.bandwidths is None else self.bandwidths[at]
        return replace(self, taus=self.taus[at], grid=grid, bandwidths=bandwidths)

    def precision(self, fit: IVQRFit) -> Precision:
        assert fit.linearisation is not None
        _, assessment, _, estimable, least = fit.linearisation
        taus = namespace(fit).broadcast_to(self.taus[:, None], fit.slopes.shape)
        return Precision(estimable, assessment.nearby[:, None], least, taus)

    def resampler(self, rows: Rows, sampling: Sampling, fit: IVQRFit) -> Resampler:
        assert fit.linearisation is not None
        one = Resampler(Partial(_reweighted_estimates, self, rows, sampling))
        searched = not (self.smooth or self.optimal_weights) and self.grid is None
        # At a mass point the roots fill a range, of which only the search knows which to take.
        if (
            not searched
            or fit.rows.z.shape[1] > 1
            or np.any(fit.linearisation.least)
            or not rows.x.size
            or not _has_one_root(fit.rows, sampling, self.taus)
        ):
            return one
        many = Partial(ivqr_draws, rows, fit.rows, fit.linearisation)
        return with_shortcut(one, many, rows, 8 + 3 * fit.slopes.shape[1])

    def strength(self, rows: Rows, fit: IVQRFit) -> Strength:
        return least_squares_strength(rows, 0)

    def panel_correction(self, rows: Rows, fit: IVQRFit, panel: Panel) -> Correction:
        return exact_correction(fit.rows, self.taus, panel)


def _has_one_root(rows: Rows, sampling: Sampling, taus: Any) -> bool:
    """With a weak instrument `gamma` has many, and a draw's nearest one would stray too little."""
    inverse_f = covariance_of(least_squares_strength(rows, 0).influence.rows[None], sampling)
    return bool(_STRONG * inverse_f[0, 0] <= 4 * np.min(taus * (1 - taus)))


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
    inverse = inverse_regression(rows, ivqr.density, sampling)
    if ivqr.grid is None:
        found = search(inverse, taus, two_stage_least_squares(winsorised(rows)), ivqr.norm)
        found = zero_if_as_good(inverse, found)
    else:
        found = best_on_grid(inverse, taus, ivqr.grid, ivqr.norm)
    coef = _structural(inverse, found, ivqr.grid is None)
    # On a grid, Stata's coefficients are matched as they are.
    if ivqr.grid is None and rows.z.shape[1] == rows.d.shape[1]:
        coef = recentred(rows, coef, found.best.coef)
    return IVQRFit(rows, coef, found, None)


@portable
def _structural(inverse: InverseRegression, found: Found, searched: Array | bool) -> Array:
    xp = namespace(inverse)
    coef = xp.concatenate([found.best.coef[:, : -len(inverse.Zt)], found.best.alpha], axis=1)
    return xp.where((found.on_edge & searched)[:, None], xp.nan, coef)


def _density_weighted(raw: Rows, density: DensityRule, sampling: Sampling) -> Rows:
    """Weights inverse to the fitted interquartile range of the median's structural residual."""
    xp = namespace(raw)
    rows = projected(raw)
    half = xp.full(1, 0.5, rows.y.dtype)
    inverse = inverse_regression(rows, density, sampling)
    quartiles = fit_candidates(inverse, _at_quartiles(rows, solve_smoothed(rows, half, None).coef))
    return raw._replace(weight=_over_spread(rows, quartiles.coef))


@portable
def _at_quartiles(rows: Rows, median: Array) -> Candidate:
    xp = namespace(rows)
    alphas = xp.tile(median[:, -rows.d.shape[1] :], (2, 1))
    cold = xp.full((2, rows.groups.size + len(rows.exogenous)), xp.nan, median.dtype)
    return Candidate(xp.array([0.25, 0.75], median.dtype), alphas, cold)


@portable
def _over_spread(rows: Rows, quartiles: Array) -> Array:
    return density_weights(Regression(rows.exogenous, rows.y, rows.weight, rows.groups), quartiles)


def _reweighted_estimates(ivqr: IVQR, rows: Rows, sampling: Sampling, multipliers: Array) -> Array:
    return fit_ivqr(ivqr, reweighted(rows, multipliers), sampling).slopes
