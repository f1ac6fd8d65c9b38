"""Each row's influence on the estimates of `ivqr`.

With e = y - x'beta - d'alpha and Psi = [x, z], row i's influence is `L w_i Psi_i psi(e_i)`. With
exact identification and a kernel density at each row, L is the inverse of
`sum_i w_i f_i Psi_i [x_i, d_i]'`. Overidentifying instruments are combined by
`candidates.sensitivity`.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._families.ivqr.candidates import (
    Assessment,
    Candidate,
    InverseRegression,
    assess_estimates,
    fit_candidates,
    sensitivity,
)
from jaxqr._families.ivqr.search import least_errors
from jaxqr._inference.regression import nid_quantiles
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.solution import clean_residuals, symmetric_score
from jaxqr._solver.fixed_effects.least_squares import absorb_each, least_squares


class IVQRLinearisation(NamedTuple):
    """What the standard errors need, at each quantile.

    Attributes:
        at: The estimate as a candidate, with `gamma` set to zero.
        assessment: That candidate's bread and slopes.
        loading: L, the Jacobian of the estimates in the score, (quantiles, p + k, p + l).
        estimable: Which estimates have a standard error, (quantiles, p + k).
        least: The least that those can be, where ties leave a range of estimates.
    """

    at: Candidate
    assessment: Assessment
    loading: Array
    estimable: Array
    least: Array | None = None


def linearise_ivqr(
    rows: Rows,
    inverse: InverseRegression,
    taus: Array,
    coef: Array,
    best: Candidate | None,
    bandwidths: Array | None,
    norm: Array | None,
) -> IVQRLinearisation:
    """The densities and the loadings at `coef`: of the `best` candidates, or of smoothed roots."""
    at, nid_coefs = _as_candidate(rows, coef, taus), None
    if best is not None and rows.z.shape[1] > rows.d.shape[1]:
        at = at._replace(coef=recentred(rows, at.coef, best.coef))
    if inverse.rule.kind == "nid":
        nid_coefs = each(_coefs_at, nid_quantiles(taus, rows.weight), inverse, at).swapaxes(0, 1)
    assessment = assess_estimates(inverse, at, nid_coefs, bandwidths)
    least = None if best is None else least_errors(inverse, best)
    return _linearised(inverse, at, assessment, norm)._replace(least=least)


def _coefs_at(taus: Array, inverse: InverseRegression, at: Candidate) -> Array:
    return fit_candidates(inverse, at._replace(tau=taus)).coef


@portable
def _as_candidate(rows: Rows, coef: Array, taus: Array) -> Candidate:
    xp = namespace(coef)
    beta, alpha = xp.split(coef, [rows.groups.size + rows.x.shape[1]], axis=1)
    return Candidate(taus, alpha, xp.pad(beta, ((0, 0), (0, rows.z.shape[1]))))


@portable
def recentred(rows: Rows, coef: Array, best: Array) -> Array:
    """`coef`, whose `beta` gains what `x` explains of z'gamma in the `best` candidates' fits.

    Their `gamma` is not quite zero. Without this, the residuals would move with the origin of `z`.
    """
    xp, fitted = namespace(rows), best[:, -rows.z.shape[1] :] @ rows.z.T
    if rows.x.shape[1]:
        moved = least_squares(rows.x.T, rows.weight, rows.groups).with_effects(fitted)
    else:
        moved = absorb_each(fitted, rows.groups, rows.weight).effects
    return coef + xp.pad(moved, ((0, 0), (0, coef.shape[1] - moved.shape[1])))


@portable
def _linearised(
    inverse: InverseRegression, at: Candidate, assessment: Assessment, norm: Array | None
) -> IVQRLinearisation:
    xp = namespace(inverse)
    p, size = len(inverse.Xt), len(inverse.design.Xt)

    def one(assessment: Assessment) -> tuple[Array, Array]:
        beta, gamma = xp.split(xp.eye(size, dtype=at.coef.dtype), [p])
        alpha = (
            sensitivity(assessment.slopes, assessment.precision if norm is None else norm) @ gamma
        )
        by_coef = xp.concatenate([beta - assessment.slopes[:p] @ alpha, alpha])
        # The family's weights have a mean of one.
        loading = assessment.bread.loadings(by_coef) / inverse.design.weight_scale
        return loading, assessment.bread.is_estimable(by_coef)

    return IVQRLinearisation(at, assessment, *xp.vmap(one)(assessment))


def ivqr_influence(linearisation: IVQRLinearisation, independent: Array, rows: Rows) -> Array:
    (tau, alpha, coef), xp, columns = linearisation.at, namespace(rows), rows.exogenous
    resolution, tau = linearisation.assessment.resolution[:, None], tau[:, None]
    residual = clean_residuals(columns, rows.y - alpha @ rows.d.T, coef, resolution, rows.groups)
    columns = rows.groups.removed(columns, linearisation.assessment.column_effects)
    score = xp.where(independent, xp.sqrt(tau * (1 - tau)), symmetric_score(residual, tau))
    return (rows.weight * score)[:, None] * (linearisation.loading @ columns)
