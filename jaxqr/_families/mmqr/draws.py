"""Many refits of the moments at once: shortcuts for `resampling`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._families.mmqr.draw_quantiles import order_statistics_of_draws
from jaxqr._families.mmqr.fit import MMQREstimates
from jaxqr._families.mmqr.moments import InstrumentedFit
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.linalg import (
    MOST_PRODUCTS,
    column_sums,
    cross_products,
    dot,
    epsilon,
    fitted,
    gram_function,
)
from jaxqr._solver.fixed_effects.least_squares import (
    LeastSquares,
    least_squares,
    nearly_white_inverse,
)

_NO_SCALE = 1e-6  # of the largest, at a row that a draw fits perfectly
_MOST_STEPS, _FRESH_JACOBIANS = 25, 2


def mmqr_draws(rows: Rows, taus: Any, multipliers: Any) -> MMQREstimates:
    """Those of `fit_mmqr` under each row of `multipliers`, with at most one set of effects."""
    original, weights = least_squares(rows.x.T, rows.weight, rows.groups), rows.weight * multipliers
    # What the original fit explains would only cost digits.
    centre, y = original.coef(rows.y), rows.y - original.fitted(rows.y)
    regress = _regressions(original, weights)
    location, residual = regress(y)
    np.subtract(y, residual, out=residual)
    scale, sigma = regress(abs(residual))

    def clear_of_zero(sizes: Any) -> Any:
        return sizes.min(axis=1) > _NO_SCALE * (sizes.max(axis=1) + _NO_SCALE * abs(rows.y).max())

    if not (sound := clear_of_zero(sigma)).all():
        np.copyto(sigma, abs(y).mean(), where=weights == 0)
        sound = clear_of_zero(abs(sigma))
    residual /= sigma
    return _estimates(centre + location, scale, residual, weights, taus, sound)


def _regressions(design: LeastSquares, weights: Any) -> Callable[[Any], tuple[Any, Any]]:
    """From outcomes, (n,) or (draws, n), to each draw's slopes and fitted values."""
    white, groups = design.white, design.groups
    matrix = gram_function(white, len(weights))(weights)
    totals = groups.sums(weights)
    totals[totals == 0] = 1
    sums: Any = np.zeros((len(weights), len(white), groups.size))
    for at, column in enumerate(white if groups else ()):
        sums[:, at] = groups.sums(weights * column)
    means = sums / totals[:, None]
    inverse = nearly_white_inverse(matrix - means @ sums.mT, weights)

    def regress(outcomes: Any) -> tuple[Any, Any]:
        weighted = weights * outcomes
        by_level = groups.sums(weighted)
        coef = fitted(weighted @ white.T - column_sums(means, by_level), inverse)
        effects = by_level / totals - fitted(coef, means)
        return coef @ design.transform.T, groups.added(coef @ white, effects)

    return regress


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
