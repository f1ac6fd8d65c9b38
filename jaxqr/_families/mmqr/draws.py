"""Many refits of the moments at once: shortcuts for `resampling`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._families.mmqr.fit import MMQREstimates
from jaxqr._families.mmqr.moments import InstrumentedFit
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.linalg import MOST_PRODUCTS, cross_products, dot, epsilon, fitted
from jaxqr._solver.core.order_statistics import order_statistics_of_draws
from jaxqr._solver.fixed_effects.least_squares import least_squares

_NO_SCALE = 1e-6  # of the largest, at a row that a draw fits perfectly
_MOST_STEPS, _FRESH_JACOBIANS = 25, 2


def mmqr_draws(rows: Rows, taus: Any, multipliers: Any) -> MMQREstimates:
    """The estimates of `fit_mmqr` under each row of `multipliers`."""
    design, Xt = least_squares(rows.x.T, rows.weight).reweighted(multipliers), rows.x.T
    location = design.coef(rows.y)
    residual: Any = location @ Xt
    np.subtract(rows.y, residual, out=residual)
    scale = design.coef(abs(residual))
    sigma: Any = scale @ Xt
    residual /= sigma
    least = _NO_SCALE * (np.abs(sigma, out=sigma).max(axis=1) + _NO_SCALE * abs(rows.y).max())
    return _estimates(location, scale, residual, design.weights, taus, sigma.min(axis=1) > least)


def _estimates(
    location: Any, scale: Any, e: Any, weights: Any, taus: Any, sound: Any
) -> MMQREstimates:
    q = np.where(sound[:, None], order_statistics_of_draws(e, weights, taus), np.nan)
    return MMQREstimates._make(
        [location, scale, q, location[:, None] + q[..., None] * scale[:, None]]
    )


def _products_function(Zt: Any, Xt: Any) -> Callable[[Any], Any]:
    """From weights, (draws, n), to each draw's Z'W X."""
    if Zt.size * len(Xt) > MOST_PRODUCTS:
        return lambda weights: cross_products(Zt, weights, [(Xt, None)])[0]
    pairs = (Zt[:, None] * Xt).reshape(-1, Xt.shape[1])
    return lambda weights: (weights @ pairs.T).reshape(-1, len(Zt), len(Xt))


def instrumented_draws(
    rows: Rows, taus: Any, fit: InstrumentedFit, multipliers: Any
) -> MMQREstimates:
    """Those of `fit_instrumented`, by Newton's steps from the root of the original `fit`."""
    xp, share, centre = namespace(rows), rows.weight / rows.weight.sum(), fit.estimates.location
    Xt, y = fit.transform.T @ rows.regressors, rows.y - centre @ rows.regressors
    design, size = least_squares(rows.exogenous, share).reweighted(multipliers), len(Xt)
    Zt, weights = design.white, design.weights
    products = _products_function(Zt, Xt)
    # A draw's instruments span its least-squares fit of the regressors.
    mixing = products(weights).mT @ design.white_inverse / (Xt[0] ** 2 @ share) ** 0.5
    both: Any = np.zeros((2, len(weights), size))
    both[1] = fit.both[1]
    for step in range(_MOST_STEPS):
        u, sigma = both @ Xt
        np.subtract(y, u, out=u)
        u /= sigma
        errors = u * weights
        values = xp.hstack(
            [fitted(own @ Zt.T, mixing.mT) for own in (errors, abs(errors) - weights)]
        )
        misfit = np.sqrt(dot(values, values))
        if not (misfit > epsilon(y) ** 0.75).any() or step + 1 == _MOST_STEPS:
            break
        if step < _FRESH_JACOBIANS or step % 4 == 0:
            over = weights / sigma
            slopes = [over, over * u], [np.copysign(over, u), over * abs(u)]
            inverse = xp.inv(np.block([[mixing @ products(own) for own in row] for row in slopes]))
        both += fitted(values, inverse.mT).reshape(-1, 2, size).swapaxes(0, 1)
    moved, scale = both @ fit.transform.T
    sound = (misfit <= epsilon(y) ** 0.75) & (sigma.min(axis=1) > 0)
    return _estimates(centre + moved, scale, u, weights, taus, sound)
