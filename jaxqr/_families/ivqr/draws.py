"""Many refits with one endogenous variable at once: a shortcut for `resampling`.

A draw's root lies within sampling error of the original one, and `gamma` has about the original
slope there. So Newton's steps soon find a change of sign, and the Illinois method closes in.
"""

from typing import Any

import numpy as np

from jaxqr._families.ivqr.standard_errors import IVQRLinearisation
from jaxqr._inference.rows import Rows
from jaxqr._solver.fits import Regression, fit_draws
from jaxqr._solver.fixed_effects.least_squares import least_squares

_ROOT = 0.002  # standard errors of `gamma`
_MOST_FITS = 30
_FARTHEST = 8  # standard errors of the effect, past which a draw is left to the search
_OVERSHOOT = 1.3  # by which each of Newton's steps grows, until `gamma` changes its sign


def ivqr_draws(rows: Rows, used: Rows, original: IVQRLinearisation, multipliers: Any) -> Any:
    """The estimates under each row of `multipliers`, (draws, quantiles, p + 1).

    The rows that the original fit `used` have one instrument: that of `rows`, or the fitted `d`.
    """
    fitted = least_squares(rows.exogenous, rows.weight).reweighted(multipliers).fitted(rows.d[:, 0])
    instruments = fitted[:, None] if rows.z.shape[1] > 1 else None
    regression = Regression(used.exogenous, rows.y, rows.weight).standardised()
    kept = np.flatnonzero(np.isfinite(fitted[:, 0]))
    assessment = original.assessment
    each = zip(*original.at, assessment.slopes[..., 0], assessment.precision[:, 0, 0], strict=True)
    found = [_roots(regression, rows.d[:, 0], multipliers, instruments, kept, *own) for own in each]
    coefs, alphas = (np.stack(parts, axis=1) for parts in zip(*found, strict=True))
    # As `recentred`, on the little that is left of `gamma`.
    explained = least_squares(rows.x.T, rows.weight).coef(used.z[:, 0])
    return np.concatenate([coefs[..., :-1] + coefs[..., -1:] * explained, alphas[..., None]], -1)


def _roots(
    regression: Regression,
    d: Any,
    multipliers: Any,
    instruments: Any,
    going: Any,
    tau: Any,
    alpha: Any,
    coef: Any,
    slopes: Any,
    precision: Any,
) -> tuple[Any, Any]:
    """At one quantile, the fit and the effect of each of the draws `going`; NaN without a root."""
    alphas = np.repeat(alpha, len(multipliers))
    coefs: Any = np.tile(coef, (len(multipliers), 1))
    # The last effect at which `gamma` had the other sign, and its value there.
    other, gamma_there = np.full((2, len(alphas)), np.nan)
    solved, last, moved = np.zeros(len(alphas), bool), 0 * alphas, 0 * alphas
    for count in range(_MOST_FITS):
        if not len(going):
            break
        own = regression._replace(y=regression.y - np.outer(alphas[going], d))
        fits = own, tau[None], coefs[None, going], multipliers[going]
        columns = None if instruments is None else instruments[going]
        coefs[going] = fit_draws(*fits, last_columns=columns)[:, 0]
        gamma = coefs[:, -1].copy()
        solved[going] = abs(gamma[going]) * precision**0.5 < _ROOT
        going = going[~solved[going] & np.isfinite(gamma[going])]
        crossed = gamma * last < 0
        other = np.where(crossed, alphas - moved, other)
        gamma_there = np.where(crossed, last, gamma_there / 2)
        secant = (other - alphas) * gamma / (gamma - gamma_there)
        moved = np.where(np.isnan(other), gamma / slopes[-1] * _OVERSHOOT**count, secant)
        alphas[going] += moved[going]
        coefs[going] -= np.outer(moved[going], slopes)
        last = gamma
        going = going[abs((alphas[going] - alpha) * slopes[-1]) * precision**0.5 < _FARTHEST]
    return coefs, np.where(solved, alphas, np.nan)
