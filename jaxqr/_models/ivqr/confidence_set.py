"""The effects that a test does not reject, over the whole line."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxqr._estimators.ivqr.candidates import Candidate, assess, family_of, fit_candidates
from jaxqr._estimators.ivqr.score_test import score_statistics
from jaxqr._models.degrees_of_freedom import cluster_factor
from jaxqr._models.ivqr.report import IVQREstimation
from jaxqr._runtime.modes import float64

# (quantiles, effects) -> chi-squared statistics
Statistic = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SPACING = 0.2  # in standard errors near the estimate, and as a ratio far from it
_GROWTH = 0.007  # of that ratio, with each step
_FARTHEST = 1e3  # in the outcome's spread over the regressor's: the statistic has levelled off
_SECTIONS = 10
_REFINEMENTS = 2


@float64
def effect_statistics(
    estimation: IVQREstimation, taus: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    """The statistic that tests each effect, a row of `alphas`, at its own quantile.

    It is the rank score's under `vcov="auto"`, if there is a constant or a control to fit.
    Otherwise it is Chernozhukov and Hansen's Wald test. It uses the instruments as they are, since
    a projection on weak ones would carry the very shock that makes `d` endogenous.
    """
    if len(taus) == 0:
        return np.zeros(0)
    rows = estimation.put(estimation.rows._replace(weight=estimation.fit.rows.weight))
    by_score = estimation.options.vcov == "auto" and rows.x.shape[1] > 0
    fitted = rows._replace(z=rows.z[:, :0]) if by_score else rows
    family = family_of(fitted, estimation.options.rule, estimation.sampling)
    cold = np.full((len(taus), family.size), np.nan)
    fits = fit_candidates(family, Candidate._make([taus, alphas, cold]))
    found = score_statistics(family, fits, rows) if by_score else assess(family, fits).wald
    factor = cluster_factor(estimation.clustered) if estimation.options.vcov == "auto" else 1
    return np.asarray(found) / factor


class Scale(NamedTuple):
    """Where to look at one quantile: around `centre`, in steps of `unit`, as far as `farthest`."""

    centre: float
    unit: float
    farthest: float


def scale_of(estimate: float, std_error: float, natural: float) -> Scale:
    """`natural` is the outcome's spread over the regressor's."""
    centre = estimate if np.isfinite(estimate) else 0.0
    return Scale(
        centre, float(np.fmin(std_error, natural / 4)), _FARTHEST * (natural + abs(centre))
    )


def _line(scale: Scale) -> np.ndarray:
    """Effects that are dense near the centre, and sparse far from it."""
    steps = np.arange(1, 100)
    distances = scale.unit * np.sinh(steps * (_SPACING + _GROWTH * steps))
    distances = np.append(distances[distances < scale.farthest], scale.farthest)
    return scale.centre + np.concatenate([-distances[::-1], [0], distances])


class ConfidenceSet(NamedTuple):
    """The intervals, as rows; and whether any effect had no statistic, and so counts as inside."""

    intervals: np.ndarray
    untested: bool


def confidence_set(
    statistic: Statistic, tau: float, scale: Scale, critical: float
) -> ConfidenceSet:
    """The intervals on which the statistic is at most `critical`."""
    effects = _line(scale)
    values = statistic(np.full(len(effects), tau), effects)
    inside = ~(values > critical)
    at = np.flatnonzero(np.diff(inside))
    inner, outer = (effects[np.where(inside[at] == side, at, at + 1)] for side in (True, False))
    for _ in range(_REFINEMENTS):
        points = np.linspace(inner, outer, _SECTIONS + 1, axis=1)
        between = points[:, 1:-1]
        found = statistic(np.full(between.size, tau), between.ravel()).reshape(between.shape)
        # The statistic is jagged, and the outermost crossing keeps all that it accepts.
        last = np.max(np.where(found > critical, 0, np.arange(1, _SECTIONS)), axis=1, initial=0)
        inner, outer = (points[np.arange(len(at)), last + step] for step in (0, 1))
    ends = [[-np.inf] * int(inside[0]), (inner + outer) / 2, [np.inf] * int(inside[-1])]
    return ConfidenceSet(np.concatenate(ends).reshape(-1, 2), bool(np.isnan(values).any()))
