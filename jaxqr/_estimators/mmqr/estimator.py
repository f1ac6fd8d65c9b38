"""Quantiles via moments, as the driver runs it."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.estimator import STATIC, Estimator
from jaxqr._estimators.mmqr.fit import MMQREstimates, MMQRFit, fit_mmqr
from jaxqr._estimators.mmqr.influence import (
    InfluenceRule,
    MMQRLinearisation,
    chained,
    gls_root,
    linearise_mmqr,
    mmqr_influence,
)
from jaxqr._inference.influence import Influence
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, scale_model, unknown_bias
from jaxqr._runtime.programs import portable

_TAIL = 2.0  # the quantile of the error at which a correction is judged to matter
_DOUBT = 1.25  # over T: the correction is of first order


class LinearisedMMQR(NamedTuple):
    """The fit's own parts, and what its standard errors need."""

    moments: MMQRFit
    linearisation: MMQRLinearisation


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MMQR(Estimator):
    """The location and the scale, (p,); the error's quantiles; the coefficients, (quantiles, p).

    Attributes:
        taus: The quantiles.
        rule: The form of the influence, and how to estimate the error's density.
        gls: Whether the covariance trusts the model, and so is no sandwich.
    """

    taus: Any
    rule: InfluenceRule
    gls: bool = field(default=False, metadata=STATIC)

    def fit(self, rows: Rows, sampling: Sampling) -> LinearisedMMQR:
        moments = fit_mmqr(rows, self.taus, None)
        return LinearisedMMQR(moments, linearise_mmqr(rows, self.taus, moments, self.rule))

    def estimates(self, rows: Rows, fit: LinearisedMMQR) -> MMQREstimates:
        return fit.moments.estimates

    def influence(self, rows: Rows, fit: LinearisedMMQR, independent: bool) -> Influence:
        return mmqr_influence(fit.moments.estimates, fit.linearisation)

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: LinearisedMMQR) -> "MMQR":
        return replace(self, taus=self.taus[list(cell)])

    def estimable(self, fit: LinearisedMMQR) -> MMQREstimates:
        return fit.linearisation.estimable

    def resampler(self, rows: Rows, sampling: Sampling, fit: LinearisedMMQR) -> Resampler:
        return Resampler(Partial(_reweighted_estimates, rows, self.taus))

    def panel_correction(self, rows: Rows, fit: Any, panel: Panel) -> Correction | None:
        """The scale is shrunk, and the standardised residuals lack the error's quantiles."""
        if (model := scale_model(rows, panel)) is None:
            return None
        if model.is_hidden:
            unknown = unknown_bias(self.taus)
            parts = [0.0] * 4, [1.0] * 4, [0.0, np.nan, unknown[:, 0], unknown]
            return Correction._make([*map(MMQREstimates._make, parts), True])
        law, (_, scale, q, _) = model.law, fit.moments.estimates
        needed = model.needed(_TAIL * (law.persistence / law.shrinkage - 1))
        growth = 1 + needed * (law.persistence / law.shrinkage - 1)
        shift = -needed * law.residual_bias(self.taus)
        change = ((q + shift) * growth - q)[:, None] * scale
        # The scale's share in a coefficient's variance, under normal errors.
        share = (q**2 / (q**2 + np.pi / (np.pi - 2)))[:, None]
        doubt = min(_DOUBT * panel.levels_per_row, 0.25)
        return Correction(
            MMQREstimates._make([0.0, (growth - 1) * scale, shift, change]),
            MMQREstimates._make([1.0, growth, 1.0, np.sqrt(1 + share * (growth**2 - 1))]),
            MMQREstimates._make([doubt] * 4),
            last_resort=True,
        )

    def bias_corrected(self, whole: Any, first: Any, second: Any) -> MMQREstimates:
        """The location has no bias. The scale and q are corrected apart, which leaves less."""
        _, scale, q, _ = super().bias_corrected(whole, first, second)
        return MMQREstimates(whole.location, scale, q, whole.location + q[:, None] * scale)

    def corrected_influence(self, corrected: Any, whole: Any, first: Any, second: Any) -> Any:
        _, scale, q, _ = super().corrected_influence(corrected, whole, first, second)
        return [whole[0], scale, q, chained(corrected, whole[0], scale, q)]

    def covariance_root(self, fit: LinearisedMMQR) -> Array | None:
        return gls_root(fit.moments.estimates, fit.linearisation, self.rule) if self.gls else None


@portable
def _reweighted_estimates(rows: Rows, taus: Array, multipliers: Array) -> MMQREstimates:
    return fit_mmqr(reweighted(rows, multipliers), taus, None).estimates
