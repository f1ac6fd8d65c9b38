"""Many refits of the two stages at once: a shortcut for `resampling`."""

from typing import Any

import numpy as np

from jaxqr._families.two_stage.fit import TwoStageFit, TwoStageOptions
from jaxqr._families.two_stage.standard_errors import TwoStageEstimates
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.fits import Regression, fit_draws
from jaxqr._solver.fixed_effects.least_squares import least_squares


def two_stage_draws(
    options: TwoStageOptions, rows: Rows, original: TwoStageFit, multipliers: Any
) -> TwoStageEstimates:
    """`corrected_estimates` under each row of `multipliers`, for any first stage but a trimmed one.

    The arrays have the axes (outcome, draw, quantile, ...).
    """
    Zt, p, taus, q = rows.exogenous, rows.x.shape[1], options.taus, original.q
    design = Regression(Zt, rows.y, rows.weight).standardised()

    def refitted(fit: Any) -> Any:
        each = zip(rows.outcomes, fit.taus, fit.coef, strict=True)
        return np.array([fit_draws(design._replace(y=y), t, b, multipliers) for y, t, b in each])

    squares = least_squares(Zt, rows.weight).reweighted(multipliers)
    means: Any = squares.coef(rows.outcomes[:, None])[:, :, None]
    first = reduced = refitted(original.reduced)
    if options.first_stage != "quantile":
        first = means if options.first_stage == "ols" else refitted(original.first)
    # A draw that lost a column is NaN.
    first = first + 0 * means

    if len(Zt) == p + rows.d.shape[1] and (q > 0).all():
        # The fitted d spans what z does, so the second stage is the reduced form in another basis.
        mixed = q[:, None] * reduced[0] + (1 - q[:, None]) * first[0]
        of_d = np.moveaxis(np.broadcast_to(first[1:], (len(first) - 1, *mixed.shape)), 0, -1)
        effects = namespace(mixed).solve(of_d[..., p:, :], mixed[..., p:, None])
        coef = np.concatenate([mixed[..., :p, None] - of_d[..., :p, :] @ effects, effects], -2)[
            ..., 0
        ]
    else:
        coef = _second_stages(rows, original, taus, first, multipliers)
    centres = squares.weights @ Zt.T / squares.weights.sum(axis=1, keepdims=True)
    biases = np.vecdot(first - reduced, centres[:, None])
    through_d = np.vecdot(coef[..., p:], np.moveaxis(biases[1:], 0, -1))
    return TwoStageEstimates._make([coef, coef[..., 0] - (1 - q) * biases[0] + through_d])


def _second_stages(
    rows: Rows, original: TwoStageFit, taus: Any, first: Any, multipliers: Any
) -> Any:
    coefs = []
    for at, q in enumerate(original.q):
        if at < first.shape[2]:
            fitted = first[:, :, at] @ rows.exogenous
            Xt: Any = np.vstack([rows.x.T, original.first.coef[1:, at] @ rows.exogenous])
            design = Regression(Xt, rows.y, rows.weight).standardised()
        regression = design._replace(y=q * rows.y + (1 - q) * fitted[0])
        fit = regression, taus[at, None], original.coef[at, None], multipliers
        coefs.append(fit_draws(*fit, last_columns=fitted[1:].swapaxes(0, 1)))
    return np.concatenate(coefs, axis=1)
