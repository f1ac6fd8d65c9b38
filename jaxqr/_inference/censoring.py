"""What the sandwich needs of a censored fit: the rows that it rests on, and their residuals.

Only the rows whose fitted quantile lies between the bounds bear on the fit. Some of them are
censored, and a kernel would take their mass for a density. Such a residual is known only to pass
the bound, so it is carried on beyond it, at the rate at which the other residuals near zero end.
"""

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.screening import scatter
from jaxqr._solver.core.solution import residual_resolution
from jaxqr._solver.fits import Regression

_ROUNDINGS = 1000  # of a residual, within which a fit lies on its bound


def latent_regression(regression: Regression, coef: Array) -> Regression:
    """For one fit, the uncensored regression with the same score and the same density near it."""
    xp, (Xt, y, weights, *_), censoring = namespace(coef), regression, regression.censoring
    assert censoring is not None
    fitted, rounding = coef @ Xt, _ROUNDINGS * residual_resolution(y, weights)
    weights, latent = weights * (censoring.margins(fitted) > rounding), y
    for sign, bound in censoring.sides:
        at = xp.rows_where(weights * (sign * (fitted - y) > rounding))
        depth, censored = sign * (fitted - y)[at], sign * (y - bound)[at] <= 0
        seen = weights[at] * (depth > rounding)
        near = seen @ depth / seen.sum() / 2
        ended = seen @ (~censored & (depth < near)).astype(y.dtype) + weights.max()
        mean = xp.nan_to_num(seen @ xp.minimum(depth, near) / ended)
        # By rank, so that the order of the rows does not matter.
        ranks = xp.where(carried := censored & (seen > 0), depth, xp.inf).argsort().argsort()
        lengths = -xp.log1p(-0.999 * scatter(ranks).astype(y.dtype))
        latent = xp.replaced(latent, at, latent[at] - sign * mean * lengths * carried)
    return Regression(Xt, latent, weights)
