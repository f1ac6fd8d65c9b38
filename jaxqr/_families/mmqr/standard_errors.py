"""The influence of MM-QR's estimates, and their covariance if the model is trusted (GLS).

In the notation of `MMQREstimates`, with weights w that sum to one and Q = (X'W X)^-1:

    u_i = 2 R_i (1(R_i >= 0) - P(R >= 0)) - sigma_i
    infl_i(location) = Q x_i w_i R_i
    infl_i(scale) = Q x_i w_i u_i
    infl_i(q) = w_i ((tau - 1(R_i <= q sigma_i)) / f - c_i (R_i + q u_i))
    infl_i(coef) = infl_i(location) + q infl_i(scale) + scale infl_i(q)

Here f is the density of e at q, and `InfluenceRule` chooses c. An indicator is 1/2 at equality.

With instruments, the location and the scale are the root of `moments`, and q is the quantile of U.
With G for the moments' Jacobian and f for the density of U at q, the influence is

    infl_i(location, scale) = -G^-1 w_i C_i [U_i, |U_i| - 1]
    infl_i(q) = w_i (tau - 1(U_i <= q)) / f - E[X / s | U = q]' (infl_i(location) + q infl_i(scale))
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.mmqr.fit import MMQREstimates, MMQRFit
from jaxqr._families.mmqr.moments import InstrumentedFit
from jaxqr._inference.densities import Density, hall_sheather, kernel_density, silverman_density
from jaxqr._inference.influence import Influence
from jaxqr._inference.regression import invert
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import gram
from jaxqr._solver.core.order_statistics import order_statistics
from jaxqr._solver.core.solution import symmetric_score
from jaxqr._solver.fixed_effects.least_squares import absorb, least_squares

_LEAST_SCALE = 0.1  # of the mean one


InfluenceForm = Literal["exact", "rowwise", "mmqreg"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class InfluenceRule:
    """The choices in the influence of `q`.

    Attributes:
        form: With "exact", c is the least-squares fit of 1 / sigma on `x` and the fixed effects,
            with sigma at least a tenth of its mean. With "rowwise" it is 1 / sigma, and with
            "mmqreg" it is 1 / mean(sigma).
        density: How to estimate f.
    """

    form: InfluenceForm = "exact"
    density: Density = "nid"


class _RowTerms(NamedTuple):
    """The rows' parts of the influence, each (n,) except for `direction`.

    Attributes:
        direction: Q x_i, (n, p).
        scale_error: u_i, the error in the scale's equation, allowing for the estimated location.
        leverage: c_i, by which the two equations' errors move the quantile of `e`.
        share: w_i.
    """

    direction: Array
    residual: Array
    scale_error: Array
    sigma: Array
    e: Array
    leverage: Array
    share: Array


class MMQRLinearisation(NamedTuple):
    """The rows' parts, the density of `e` at each quantile, and which estimates are estimable."""

    rows: _RowTerms
    taus: Array
    density: Array
    estimable: MMQREstimates


@portable
def linearise_mmqr(rows: Rows, taus: Array, fit: MMQRFit, rule: InfluenceRule) -> MMQRLinearisation:
    """Compute the parts of the influence. A density that cannot be estimated becomes infinite."""
    xp = namespace(rows)
    residual, sigma, e = fit.residual, fit.sigma, fit.standardised
    share = fit.weights / xp.sum(fit.weights)
    weights = rows.weight / xp.sum(fit.weights)
    design = least_squares(fit.within, weights)
    above = (1 + xp.sign(residual)) / 2
    scale_error = 2 * residual * (above - above @ share) - sigma

    if rule.form == "exact":
        inverse = xp.where(share > 0, 1 / xp.maximum(sigma, _LEAST_SCALE * (sigma @ share)), 0)
        rest = absorb(inverse, rows.groups, weights).rest
        leverage = inverse - rest + design.fitted(rest)
    elif rule.form == "rowwise":
        leverage = 1 / xp.where(sigma == 0, 1, sigma)
    else:
        leverage = xp.full_like(sigma, 1 / (sigma @ share))

    direction = design.white.T @ (design.white_inverse @ design.transform.T)
    density = error_density(rule.density, e, share, taus, fit.estimates.q)
    varies = invert(gram(design.white, share * (sigma != 0)), design.transform)
    slopes = varies.is_estimable(xp.eye(len(fit.within), dtype=share.dtype))
    known = (density > 0) & xp.isfinite(density)
    return MMQRLinearisation(
        _RowTerms(direction, residual, scale_error, sigma, e, leverage, share),
        taus,
        xp.where(known, density, xp.inf),
        MMQREstimates(slopes, slopes, known, known[:, None] & slopes),
    )


def error_density(kind: Density, e: Array, share: Array, taus: Array, q: Array) -> Array:
    """The density of `e` at each of its quantiles `q`."""
    xp = namespace(e)
    if kind == "nid":
        step = hall_sheather(taus, share)
        lower, upper = order_statistics(e, share, xp.stack([taus - step, taus + step]))
        return 2 * step / (upper - lower)
    return xp.map(lambda at: kernel_density(kind, e - at[0], share, at[1]) @ share, (q, taus))


def _quantile_error(q: Array, taus: Array, density: Array, rows: _RowTerms) -> Array:
    """The influence of `q` at unit weight, (quantiles, n)."""
    q, taus, density = q[:, None], taus[:, None], density[:, None]
    side = namespace(q).where(rows.sigma < 0, q - rows.e, rows.e - q)
    return symmetric_score(side, taus) / density - rows.leverage * (
        rows.residual + q * rows.scale_error
    )


def chained(estimates: MMQREstimates, location: Array, scale: Array, q: Array) -> Array:
    """Changes in the quantiles' coefficients from those in the three parts, along a last axis."""
    return location + estimates.q[:, None, None] * scale + q[:, None] * estimates.scale[:, None]


def mmqr_influence(estimates: MMQREstimates, linearisation: MMQRLinearisation) -> Influence:
    """Each row's influence on the four arrays of `MMQREstimates`, in their order."""
    rows, taus, density, _ = linearisation
    return Influence(rows, Partial(_influence, estimates, taus, density))


def _influence(estimates: MMQREstimates, taus: Array, density: Array, rows: _RowTerms) -> list[Any]:
    location, scale = (rows.share * e * rows.direction.T for e in (rows.residual, rows.scale_error))
    q = cache(lambda: rows.share * _quantile_error(estimates.q, taus, density, rows))
    return [location, scale, q, lambda: chained(estimates, location, scale, q())]


@portable
def gls_root(
    estimates: MMQREstimates, linearisation: MMQRLinearisation, rule: InfluenceRule
) -> Array:
    """A matrix whose product with its transpose is the GLS covariance of the flattened estimates.

    Each influence is a loading, which depends on `x`, times an error that does not. A block is the
    mean product of two errors, times the summed product of their loadings.
    """
    xp = namespace(estimates)
    (rows, taus, density, _), p = linearisation, len(estimates.scale)
    sigma = xp.where(rows.sigma == 0, 1, rows.sigma)
    third = sigma if rule.form == "mmqreg" else xp.ones_like(sigma)
    of_q = _quantile_error(estimates.q, taus, density, rows)
    errors = xp.concatenate([xp.stack([rows.e, rows.scale_error / sigma]), of_q / third])
    loadings = rows.share * xp.concatenate([rows.direction.T * rows.sigma, third[None]])
    error = xp.concatenate([xp.repeat(xp.arange(2), p), 2 + xp.arange(len(taus))])
    loading = xp.concatenate([xp.tile(xp.arange(p), 2), xp.full(len(taus), p)])
    covariance = (
        gram(errors, rows.share)[error][:, error] * (loadings @ loadings.T)[loading][:, loading]
    )

    return root_of(estimates, covariance)


def root_of(estimates: MMQREstimates, covariance: Array) -> Array:
    """A root for all the estimates, from the `covariance` of the location, the scale and q."""
    xp, p = namespace(covariance), len(estimates.scale)
    size = xp.sqrt(xp.diagonal(covariance))
    size = xp.where(size > 0, size, 1)
    values, vectors = xp.eigh(covariance / xp.outer(size, size))
    root = size[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))
    coef = chained(estimates, *xp.split(root, [p, 2 * p]))
    return xp.concatenate([root, coef.reshape(-1, len(root))])


class _MomentTerms(NamedTuple):
    """The influence on the location, the scale and q is `share * loadings @ errors`.

    Attributes:
        loadings: Those on the two moments' errors, (n, 2, 2 (p + k) + quantiles).
        errors: The two, and then the score over the density at each quantile, (n, 2 + quantiles).
    """

    loadings: Array
    errors: Array
    share: Array


class LinearisedInstrumented(NamedTuple):
    """The fit, the parts of its influence, and at which quantiles U has a density."""

    moments: InstrumentedFit
    rows: _MomentTerms
    known: Array


@portable
def linearise_instrumented(
    fit: InstrumentedFit, taus: Array, rule: InfluenceRule
) -> LinearisedInstrumented:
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
    return LinearisedInstrumented(
        fit, _MomentTerms(loadings.T, xp.concatenate([errors, scores]).T, share), known
    )


def instrumented_influence(estimates: MMQREstimates, rows: _MomentTerms) -> list[Array]:
    xp, size = namespace(rows), len(estimates.scale)
    moved = xp.einsum("nem,ne->mn", rows.loadings, rows.errors[:, :2]) * rows.share
    location, scale, q = xp.split(moved, [size, 2 * size])
    q += rows.errors[:, 2:].T * rows.share
    return [location, scale, q, chained(estimates, location, scale, q)]


@portable
def instrumented_gls_root(fit: LinearisedInstrumented) -> Array:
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
