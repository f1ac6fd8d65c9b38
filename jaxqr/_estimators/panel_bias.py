"""The likely bias of exact fits with fixed effects, from two least-squares fits.

With T rows to a level, each effect's own error blurs the quantile, and the slopes have the bias

    -tau (1 - tau) beta''(tau) / (2 T).

If the columns shift and scale the outcome, beta'' is the scale's slopes times Q''(tau), where Q is
the quantile function of the error. The functions here leave out the 1 / T.
"""

from jax import Array

from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.two_stage_least_squares import projected
from jaxqr._inference.order_statistics import order_statistics
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.robust import centre_and_spread, sample_rows

SIGNIFICANT = 2.5  # standard errors, below which a slope of the scale counts as zero
_OUTLIER = 20  # in median distances from the median residual


@staged
def blur(errors: Array, weights: Array, taus: Array) -> Array:
    """-tau (1 - tau) Q''(tau) / 2, (quantiles,), by a second difference."""
    xp = namespace(errors)
    step = xp.minimum(taus, 1 - taus) / 2
    low, middle, high = order_statistics(
        errors, weights, xp.stack([taus - step, taus, taus + step])
    )
    return -taus * (1 - taus) * (low - 2 * middle + high) / (2 * step**2)


@staged
def likely_bias(rows: Rows, taus: Array, gradient: Array) -> Array:
    """That of the estimates `gradient @ slopes`, (quantiles, estimate).

    `rows.y` holds the residuals of any one fit, and `gradient` is (estimate, p + k).
    """
    xp, weights, groups = namespace(rows), rows.weight, rows.groups
    design = least_squares(
        (projected(rows) if rows.d.shape[1] else rows).exogenous, weights, groups
    )

    def rest(outcome: Array) -> tuple[Array, Array]:
        coef = design.with_effects(outcome)
        return groups.slopes(coef), outcome - groups.fitted(coef, rows.regressors)

    middle, spread = centre_and_spread(rows.y[sample_rows(weights)])
    _, errors = rest(rows.y.clip(middle - _OUTLIER * spread, middle + _OUTLIER * spread))
    scale, noise = rest(abs(errors))
    influence = (
        gradient @ design.transform @ design.white_inverse @ design.white * (weights * noise)
    )
    scale = gradient @ scale
    scale *= scale**2 > SIGNIFICANT**2 * (influence**2).sum(axis=1)
    return blur(errors / xp.average(abs(errors), weights=weights), weights, taus)[:, None] * scale
