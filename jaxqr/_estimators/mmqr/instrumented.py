"""Quantiles via moments with instruments (Machado and Santos Silva, 2019, section 4).

The location and the scale are the root of `moments`, and q is the quantile of U. With G for the
moments' Jacobian and f for the density of U at q, the influence is

    infl_i(location, scale) = -G^-1 w_i C_i [U_i, |U_i| - 1]
    infl_i(q) = w_i (tau - 1(U_i <= q)) / f - E[X / s | U = q]' (infl_i(location) + q infl_i(scale))
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.mmqr.estimator import MMQR
from jaxqr._estimators.mmqr.fit import MMQREstimates, with_quantiles
from jaxqr._estimators.mmqr.influence import InfluenceRule, chained, error_density, root_of
from jaxqr._estimators.mmqr.moments import Moments, find_root
from jaxqr._inference.densities import silverman_density
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import (
    Strength,
    least_squares_strength,
    projected,
    two_stage_least_squares,
)
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.linalg import epsilon, gram, whitening
from jaxqr._solver.core.losses import symmetric_score
from jaxqr._solver.device.derivatives import as_root
from jaxqr._solver.fixed_effects.least_squares import absorb, absorb_each

_LEAST_SCALE = 0.1  # with fixed effects, over its level's mean absolute residual


class InstrumentedFit(NamedTuple):
    """The estimates, NaN without a root.

    Attributes:
        effects: The fixed effects of the location and of the scale, (2, L).
        weights: The weights, but zero for a row that its fixed effects fit perfectly.
        both: The root of the `moments`.
        transform: The map from its slopes to the caller's units, (p + k, p + k).
    """

    estimates: MMQREstimates
    effects: Array
    weights: Array
    moments: Moments
    both: Array
    transform: Array

    @property
    def sigma(self) -> Array:
        """The fitted scale at each row, in the units of the `moments`."""
        return self.moments.groups.fitted(self.both[1], self.moments.Xt)

    @property
    def bounded(self) -> Array:
        """Whether the moments had no root until their divisor's bounds were narrowed."""
        return namespace(self.both).isfinite(self.moments.ceiling).all()


@portable
def fit_instrumented(rows: Rows, taus: Array, bandwidth: Array | None) -> InstrumentedFit:
    """Estimate at every quantile. A `bandwidth`, in the units of U, smooths its quantiles."""
    xp, groups = namespace(rows), rows.groups
    centre = two_stage_least_squares(xp.stop_gradient(rows)).coef
    residual = rows.y - groups.fitted(centre, rows.regressors)
    unit = xp.stop_gradient(xp.average(abs(residual), weights=rows.weight))
    y, weights, usual = residual / unit, rows.weight, xp.ones_like(residual)
    if groups:
        largest = Groups(groups.codes[:1], groups.counts[:1])
        usual = abs(y) - absorb(abs(y), largest, weights).rest
        weights = xp.where(_LEAST_SCALE * usual > epsilon(y) ** 0.5, weights, 0)
    floor = usual * _LEAST_SCALE * bool(groups)
    X, C = (absorb_each(Xt, groups, weights) for Xt in (rows.regressors, projected(rows).exogenous))
    to_x, to_c = (whitening(within.rest, weights)[0] for within in (X, C))
    white = to_x.T @ X.rest, to_c.T @ C.rest
    moments = Moments(*white, y, weights / weights.sum(), groups, floor, xp.full_like(y, xp.inf))
    both, floor, ceiling = find_root(*xp.stop_gradient((moments, usual)))
    moments = moments._replace(floor=floor, ceiling=ceiling)
    if not groups:
        flat = as_root(lambda flat: moments.values(flat.reshape(2, -1)).ravel(), both.ravel())
        both = flat.reshape(2, -1)

    slopes = groups.slopes(both) @ to_x.T
    found = unit * joined(groups.effects(both) - slopes @ X.effects, slopes)
    found += xp.stack([centre, 0 * centre])
    location, scale = groups.slopes(found)
    u = moments.errors(both)[0][0]
    estimates = with_quantiles(location, scale, u, weights, taus, bandwidth)
    return InstrumentedFit(estimates, groups.effects(found), weights, moments, both, unit * to_x)


class _Rows(NamedTuple):
    """The influence on the location, the scale and q is `share * loadings @ errors`.

    Attributes:
        loadings: Those on the two moments' errors, (n, 2, 2 (p + k) + quantiles).
        errors: The two, and then the score over the density at each quantile, (n, 2 + quantiles).
    """

    loadings: Array
    errors: Array
    share: Array


class LinearisedFit(NamedTuple):
    """The fit, the parts of its influence, and at which quantiles U has a density."""

    moments: InstrumentedFit
    rows: _Rows
    known: Array


@portable
def _linearise(fit: InstrumentedFit, taus: Array, rule: InfluenceRule) -> LinearisedFit:
    xp, moments, q = namespace(fit), fit.moments, fit.estimates.q
    share, groups, slopes = moments.share, moments.groups, moments.slopes(fit.both)
    errors, _ = moments.errors(fit.both)

    def of_quantile(q: Array) -> Array:
        kernel = silverman_density(errors[0] - q, share)
        kernel = xp.where(kernel @ share > 0, kernel / (kernel @ share), 1)
        # Which levels have a row near q is mere chance.
        near = 1 + absorb(kernel, groups, share).rest if groups else kernel
        return -xp.outer(xp.stack([1 + 0 * q, q]), moments.sums(moments.Xt, near * slopes[0, 0]))

    own = xp.pad(fit.transform, ((0, 0), (groups.size, 0)))
    of_both = [xp.stack(pair, axis=1) for pair in ((own, 0 * own), (0 * own, own))]
    gradients = xp.concatenate([*of_both, xp.map(of_quantile, q)])
    loadings = xp.map(moments.loadings(fit.both), gradients)
    density = error_density(rule.density, errors[0], share, taus, q)
    known = (density > 0) & xp.isfinite(density)
    scores = symmetric_score(errors[0] - q[:, None], taus[:, None])
    scores /= xp.where(known, density, xp.inf)[:, None]
    return LinearisedFit(fit, _Rows(loadings.T, xp.concatenate([errors, scores]).T, share), known)


def _influence(estimates: MMQREstimates, rows: _Rows) -> list[Array]:
    xp, size = namespace(rows), len(estimates.scale)
    moved = xp.einsum("nem,ne->mn", rows.loadings, rows.errors[:, :2]) * rows.share
    location, scale, q = xp.split(moved, [size, 2 * size])
    q += rows.errors[:, 2:].T * rows.share
    return [location, scale, q, chained(estimates, location, scale, q)]


@portable
def _gls_root(fit: LinearisedFit) -> Array:
    """A block is the mean product of two errors, times the summed product of their loadings."""
    xp, (loadings, errors, share), count = namespace(fit), fit.rows, len(fit.known)
    products, size = gram(errors.T, share), loadings.shape[2]
    flat = (loadings * share[:, None, None]).reshape(len(share), -1)
    pairs = (flat.T @ flat).reshape(2, size, 2, size)
    on_q = xp.eye(size, dtype=share.dtype)[:, -count:]
    mixed = (share @ flat).reshape(2, size).T @ products[:2, 2:] @ on_q.T
    covariance = xp.einsum("eifj,ef->ij", pairs, products[:2, :2]) + mixed + mixed.T
    return root_of(
        fit.moments.estimates, covariance + share @ share * on_q @ products[2:, 2:] @ on_q.T
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InstrumentedMMQR(MMQR):
    """`MMQR`, for the coefficients of `x` and then of `d`. `rule.form` has no part in it."""

    def fit(self, rows: Rows, sampling: Sampling) -> Any:
        return _linearise(fit_instrumented(rows, self.taus, None), self.taus, self.rule)

    def influence(self, rows: Rows, fit: Any, independent: bool) -> Influence:
        return Influence(fit.rows, Partial(_influence, fit.moments.estimates))

    def estimable(self, fit: Any) -> MMQREstimates:
        slopes = namespace(fit).isfinite(fit.moments.estimates.scale)
        return MMQREstimates(slopes, slopes, fit.known, fit.known[:, None] & slopes)

    def panel_correction(self, rows: Rows, fit: Any, panel: Panel) -> Correction | None:
        """Each level's noisy scale also weighs its rows, by more than the influence shows."""
        if (found := super().panel_correction(rows, fit, panel)) is None:
            return None
        return found._replace(
            factor=jax.tree.map(lambda own: own * (1 + panel.levels_per_row), found.factor)
        )

    def strength(self, rows: Rows, fit: Any) -> Strength:
        return least_squares_strength(rows, 0)

    def resampler(self, rows: Rows, sampling: Sampling, fit: Any) -> Resampler:
        return Resampler(Partial(_reweighted_estimates, rows, self.taus))

    def covariance_root(self, fit: Any) -> Array | None:
        return _gls_root(fit) if self.gls else None


@portable
def _reweighted_estimates(rows: Rows, taus: Array, multipliers: Array) -> MMQREstimates:
    return fit_instrumented(reweighted(rows, multipliers), taus, None).estimates
