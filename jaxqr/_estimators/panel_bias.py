"""The correction of slopes for fixed effects with few rows each. Host only.

It takes a location-scale model, fitted by least squares, as its working model: see `short_panels`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.two_stage_least_squares import projected
from jaxqr._inference.order_statistics import order_statistics
from jaxqr._inference.short_panels import Correction, ErrorLaw, Panel, error_law
from jaxqr._solver.fixed_effects.absorb import absorb
from jaxqr._solver.groups import Groups
from jaxqr._solver.least_squares import least_squares

_OUTLIER, _WINSORISING_ROUNDS = 20, 2  # in median absolute residuals
_LEAST_SCALE = 0.25  # of the level's mean absolute residual
# A slope at a quantile is about so many times as noisy as that of the scale, and so correlated.
_NOISIER, _CORRELATION = 2.5, 0.65
_NEGLIGIBLE = 0.1  # standard errors; the correction is whole from twice this
_LEAST_SHRINKAGE, _CENTRAL = 0.05, 0.05
_DOUBT, _DOUBT_BEYOND_ROWS = 0.25, 0.5


class ScaleModel(NamedTuple):
    """The slopes of the absolute residual, (p + k,); their largest t statistic; the error's law."""

    slopes: Any
    significance: float
    law: ErrorLaw

    @property
    def is_hidden(self) -> bool:
        """Two rows have residuals of one size, so levels of two show nothing of the scale."""
        return not self.law.shrinkage > _LEAST_SHRINKAGE

    def needed(self, bias: Any) -> Any:
        """How much of a correction to make, from zero to one, for this bias per unit of slope."""
        return np.clip(abs(bias) * self.significance / _NOISIER / _NEGLIGIBLE - 1, 0, 1)


@np.errstate(all="ignore")
def scale_model(rows: Rows, panel: Panel) -> ScaleModel | None:
    """None if least squares leaves no residuals to model."""
    given: Any = rows
    y, weights, groups = given.y, given.weight, rows.groups
    design: Any = least_squares(
        (projected(rows) if rows.d.shape[1] else rows).exogenous, weights, groups
    )

    def rest(outcome: Any) -> tuple[Any, Any]:
        coef = design.with_effects(outcome)
        return groups.slopes(coef), outcome - groups.fitted(coef, rows.regressors)

    half: Any = np.array(0.5)
    residual = rest(y)[1]
    for _ in range(_WINSORISING_ROUNDS):
        limit = _OUTLIER * order_statistics(abs(residual), weights, half)
        if not abs(residual[weights > 0]).max() > limit > 0:
            break
        y = y - residual + residual.clip(-limit, limit)
        residual = rest(y)[1]
    slopes, noise = rest(size := abs(residual))
    of_level = size - absorb(size, Groups(groups.codes[:1], groups.counts[:1]), weights).rest
    varies = weights * (of_level > 1e-9 * np.average(abs(y), weights=weights))
    errors = np.where(varies > 0, residual / np.maximum(size - noise, _LEAST_SCALE * of_level), 0)
    influence = design.transform @ design.white_inverse @ design.white * (weights * noise)
    significance = np.max(abs(slopes) / np.linalg.norm(influence, axis=1))
    if not (varies.any() and np.isfinite(errors).all() and np.isfinite(significance)):
        return None
    return ScaleModel(slopes, float(significance), error_law(errors, varies, panel))


def unknown_bias(taus: Any) -> Any:
    """The `Correction.doubt` under a hidden scale, (quantiles, 1). Only the centre needs none."""
    return np.where(abs(taus - 0.5) < _CENTRAL, 0, np.nan)[:, None]


def exact_correction(rows: Rows, taus: Any, panel: Panel) -> Correction:
    """That of exact fits. The change is (quantiles, p + k), the others (quantiles, 1)."""
    if (model := scale_model(rows, panel)) is None:
        return Correction(np.zeros((len(taus), len(rows.regressors))), 1.0, 0.0)
    if model.is_hidden:
        return Correction(np.zeros((len(taus), len(rows.regressors))), 1.0, unknown_bias(taus))
    bias = model.law.exact_bias(taus) / model.law.shrinkage
    bias = (bias * model.needed(bias))[:, None]
    noise = abs(bias) / _NOISIER
    # Where a level has no row beyond the quantile, the correction rests on the model alone.
    beyond = np.minimum(taus, 1 - taus)[:, None] < 0.9 * panel.levels_per_row
    factor = np.sqrt(1 + (2 * _CORRELATION + noise) * noise)
    return Correction(-bias * model.slopes, factor, np.where(beyond, _DOUBT_BEYOND_ROWS, _DOUBT))
