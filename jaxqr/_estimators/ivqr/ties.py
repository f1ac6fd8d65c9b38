"""At a mass point of the outcome, `gamma` is zero on a whole range of candidates.

The data cannot tell those effects apart. The estimate is then zero if zero is among them, and its
standard error is large enough for the 95% interval to span them all.
"""

import numpy as np
from jax import Array

from jaxqr._estimators.ivqr.candidates import Candidate, Family, fit_candidates
from jaxqr._estimators.ivqr.search import Found, either
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.solution import residual_resolution

# Distances from the estimate, in the outcome's mean deviation over the regressor's.
_RUNGS = 2.0 ** np.arange(-9, 3, 0.5)
_CRITICAL = 1.96


def _is_root(family: Family, fits: Candidate) -> Array:
    """Whether the instruments add only rounding to each fit."""
    xp, weights = namespace(family), family.design.weights
    reach = xp.max(xp.where(weights > 0, abs(family.Zt), 0), axis=1)
    return abs(fits.coef[:, -len(reach) :]) @ reach <= residual_resolution(family.y, weights)


def zero_if_as_good(family: Family, found: Found) -> Found:
    """The best candidates, or no effect where that is a root too."""
    return _preferred(family, found, fit_candidates(family, _at_zero(family, found.best)))


@portable
def _at_zero(family: Family, best: Candidate) -> Candidate:
    xp, ordered = namespace(family), namespace(family).sort(family.y)
    # Without ties a root at zero has no chance, and the fit is spared.
    tied = ((ordered[1:] == ordered[:-1]).sum() > (family.design.weights == 0).sum()) & (
        best.tau > 0
    )
    return Candidate(xp.where(tied, best.tau, xp.nan), xp.zeros_like(best.alpha), best.coef)


@portable
def _preferred(family: Family, found: Found, at_zero: Candidate) -> Found:
    no = namespace(family).zeros_like(found.on_edge)
    return either(_is_root(family, at_zero), Found(at_zero, no), found)


def least_errors(family: Family, best: Candidate) -> Array:
    """The standard errors that span the roots along each axis of `alpha`, (quantiles, p + k)."""
    return _spans(family, best, fit_candidates(family, _ladders(family, best)))


@portable
def _ladders(family: Family, best: Candidate) -> Candidate:
    xp, weights = namespace(family), family.design.weights
    outcomes = xp.concatenate([family.y[None], family.Dt])
    spreads = abs(outcomes - xp.average(outcomes, 1, weights)[:, None]) @ weights
    axes = xp.diag(spreads[0] / spreads[1:])
    moves = xp.concatenate([axes, -axes])[:, None] * xp.asarray(_RUNGS, axes.dtype)[:, None]
    alphas = best.alpha[:, None] + moves.reshape(-1, len(axes))
    taus, count = xp.where(_is_root(family, best), best.tau, xp.nan), alphas.shape[1]
    return Candidate(taus.repeat(count), alphas.reshape(-1, len(axes)), best.coef.repeat(count, 0))


@portable
def _spans(family: Family, best: Candidate, fits: Candidate) -> Array:
    xp, shape = namespace(family), (len(best.tau), -1, len(_RUNGS))

    def estimates(own: Candidate) -> Array:
        return xp.hstack([family.within.groups.slopes(own.coef)[:, : len(family.Xt)], own.alpha])

    roots, centre = _is_root(family, fits).reshape(shape), estimates(best)
    distances = abs(estimates(fits).reshape(*roots.shape, -1) - centre[:, None, None])
    # The range ends somewhere before the rung that follows the last root.
    farthest = xp.where(roots[..., None], distances, 0).max(axis=(1, 2))
    return farthest * (_RUNGS[1] / _RUNGS[0] / _CRITICAL)
