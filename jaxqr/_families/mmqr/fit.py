"""Quantiles via moments (Machado and Santos Silva, 2019).

In `y = x'location + (x'scale) e`, with `e` independent of `x`, the quantile's coefficients are
`location + q scale`, where `q` is that quantile of `e`.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.order_statistics import order_statistics
from jaxqr._solver.fits import Regression, fit_linear
from jaxqr._solver.fixed_effects.least_squares import absorb, absorb_each, least_squares


class MMQREstimates(NamedTuple):
    """MM-QR's estimates.

    Attributes:
        location: The least-squares coefficients of `y`, (p,). Their residual is R.
        scale: The least-squares coefficients of |R|, (p,). Their fitted value is sigma.
        q: The quantiles of e = R / sigma, (quantiles,).
        coef: `location + q scale`, (quantiles, p).
    """

    location: Array
    scale: Array
    q: Array
    coef: Array


class MMQRFit(NamedTuple):
    """The estimates, and the values at each row that inference needs.

    Attributes:
        within: The columns, less their fixed effects, (p, n).
        residual: The location's residual R, (n,).
        sigma: The fitted scale, including its fixed effects, (n,).
        weights: The weights, (n,), but zero for a row that is fitted perfectly by its own dummy or
            group, and so says nothing of `e`.
        effects: The fixed effects of the location and of the scale, (2, L).
    """

    estimates: MMQREstimates
    within: Array
    residual: Array
    sigma: Array
    weights: Array
    effects: Array

    @property
    def bounded(self) -> bool:
        """Only the moments with instruments may need bounds on their divisor."""
        return False

    @property
    def standardised(self) -> Array:
        """e = R / sigma, (n,)."""
        return _over(self.residual, self.sigma)


def _over(residual: Array, sigma: Array) -> Array:
    return residual / namespace(sigma).where(sigma == 0, 1, sigma)


@portable
def fit_mmqr(rows: Rows, taus: Array, bandwidth: Array | None) -> MMQRFit:
    """Estimate at every quantile. A `bandwidth`, in the units of `e`, smooths its quantiles."""
    xp, Xt, y, weights, groups = namespace(rows), rows.x.T, rows.y, rows.weight, rows.groups
    columns = absorb_each(Xt, groups, weights)
    design = least_squares(columns.rest, weights)

    def regress(outcome: Array) -> tuple[Array, Array, Array]:
        rest, effects = absorb(outcome, groups, weights)
        coef, residual = design.coef(rest), rest - design.fitted(rest)
        own = effects - coef @ columns.effects
        # Rounding has no sign to take the absolute value of.
        return coef, xp.where(xp.abs(residual) <= rounding, 0, residual), own

    fixed_y, eps = xp.stop_gradient(y), epsilon(y)
    rounding = 64 * eps * xp.max(xp.where(weights > 0, xp.abs(fixed_y), 0))
    location, residual, of_location = regress(y)
    scale, unexplained, of_scale = regress(xp.abs(residual))
    effects = xp.stack([of_location, of_scale])
    sigma = xp.abs(residual) - unexplained
    # Conjugate gradients leave more than rounding in a row that is fitted perfectly.
    tiny = rounding + eps**0.6 * xp.average(xp.abs(residual), weights=weights)
    perfect = (xp.abs(residual) <= tiny) & (xp.abs(sigma) <= tiny)
    weights = xp.where(perfect & ~xp.all(perfect | (weights == 0)), 0, weights)
    residual, sigma = (xp.where(perfect, 0, part) for part in (residual, sigma))

    estimates = with_quantiles(location, scale, _over(residual, sigma), weights, taus, bandwidth)
    return MMQRFit(estimates, columns.rest, residual, sigma, weights, effects)


def with_quantiles(
    location: Array, scale: Array, e: Array, weights: Array, taus: Array, bandwidth: Array | None
) -> MMQREstimates:
    """The estimates, from the two equations and the standardised residuals `e`, (n,)."""
    xp = namespace(e)
    if bandwidth is None:
        q = order_statistics(e, weights, taus)
    else:
        q = fit_linear(Regression(xp.ones_like(e)[None], e, weights), taus, bandwidth).coef[:, 0]
    q = xp.where((taus > 0) & (taus < 1), q, xp.nan)
    return MMQREstimates(location, scale, q, location + q[:, None] * scale)
