"""Quantiles via moments, with or without instruments, as the driver runs it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.mmqr.draws import instrumented_draws, mmqr_draws
from jaxqr._families.mmqr.fit import MMQREstimates, MMQRFit, fit_mmqr
from jaxqr._families.mmqr.moments import (
    fit_instrumented,
)
from jaxqr._families.mmqr.standard_errors import (
    InfluenceRule,
    LinearisedInstrumented,
    MMQRLinearisation,
    chained,
    gls_root,
    instrumented_gls_root,
    instrumented_influence,
    linearise_instrumented,
    linearise_mmqr,
    mmqr_influence,
)
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import (
    Strength,
    least_squares_strength,
)
from jaxqr._inference.resampling import Resampler, with_shortcut
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, scale_model, unknown_bias
from jaxqr._model.contract import STATIC, Estimator, KnownCovariance, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable

_TAIL = 2.0  # the quantile of the error at which a correction is judged to matter
_DOUBT = 1.25  # over T: the correction is of first order


MomentFitT = TypeVar("MomentFitT", "LinearisedMMQR", LinearisedInstrumented)


class LinearisedMMQR(NamedTuple):
    """The fit's own parts, and what its standard errors need."""

    moments: MMQRFit
    linearisation: MMQRLinearisation


@dataclass(frozen=True)
class QuantilesViaMoments(Estimator[MomentFitT]):
    """The location and the scale, (p,); the error's quantiles; the coefficients, (quantiles, p).

    Attributes:
        taus: The quantiles.
        rule: The form of the influence, and how to estimate the error's density.
        gls: Whether the covariance trusts the model, and so is no sandwich.
        bandwidth: To smooth the error's quantiles, in its units.
    """

    taus: Any
    rule: InfluenceRule
    gls: bool = field(default=False, metadata=STATIC)
    bandwidth: Any = None

    def estimates(self, rows: Rows, fit: MomentFitT) -> MMQREstimates:
        return fit.moments.estimates

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: MomentFitT) -> Self:
        return replace(self, taus=self.taus[list(cell)])

    def panel_correction(self, rows: Rows, fit: MomentFitT, panel: Panel) -> Correction | None:
        """The scale is shrunk, and the standardised residuals lack the error's quantiles."""
        if (model := scale_model(rows, panel)) is None:
            return None
        if model.is_hidden:
            unknown = unknown_bias(self.taus)
            parts: Any = [0.0] * 4, [1.0] * 4, [0.0, np.nan, unknown[:, 0], unknown]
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

    def jackknifed(self, parts: Sequence[Any], corrected: Any = None) -> Any:
        """The location has no bias. The scale and q are corrected apart, which leaves less."""
        location, (_, scale, q, _) = parts[0][0], super().jackknifed(parts)
        if corrected is None:
            coef = location[..., None, :] + q[..., None] * scale[..., None, :]
            return MMQREstimates(location, scale, q, coef)
        return [location, scale, q, chained(corrected, location, scale, q)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MMQR(QuantilesViaMoments[LinearisedMMQR]):
    """With exogenous regressors."""

    def fit(self, rows: Rows, sampling: Sampling) -> LinearisedMMQR:
        moments = fit_mmqr(rows, self.taus, self.bandwidth)
        return LinearisedMMQR(moments, linearise_mmqr(rows, self.taus, moments, self.rule))

    def influence(self, rows: Rows, fit: LinearisedMMQR, independent: bool) -> Influence:
        return mmqr_influence(fit.moments.estimates, fit.linearisation)

    def precision(self, fit: LinearisedMMQR) -> Precision:
        return Precision(fit.linearisation.estimable)

    def known_covariance(
        self, rows: Rows, fit: LinearisedMMQR, independent: bool
    ) -> KnownCovariance:
        inputs = fit.moments.estimates, fit.linearisation, self.rule
        return KnownCovariance(gls_root(*inputs) if self.gls else None)

    def resampler(self, rows: Rows, sampling: Sampling, fit: LinearisedMMQR) -> Resampler:
        one, many = (Partial(own, rows, self.taus) for own in (_reweighted_estimates, mmqr_draws))
        return with_shortcut(Resampler(one), many, rows, 6, sets=1)


@portable
def _reweighted_estimates(rows: Rows, taus: Array, multipliers: Array) -> MMQREstimates:
    return fit_mmqr(reweighted(rows, multipliers), taus, None).estimates


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InstrumentedMMQR(QuantilesViaMoments[LinearisedInstrumented]):
    """For the coefficients of `x` and then of `d`. `rule.form` has no part in it."""

    def fit(self, rows: Rows, sampling: Sampling) -> LinearisedInstrumented:
        return linearise_instrumented(
            fit_instrumented(rows, self.taus, self.bandwidth), self.taus, self.rule
        )

    def influence(self, rows: Rows, fit: LinearisedInstrumented, independent: bool) -> Influence:
        return Influence(fit.rows, Partial(instrumented_influence, fit.moments.estimates))

    def precision(self, fit: LinearisedInstrumented) -> Precision:
        slopes = namespace(fit).isfinite(fit.moments.estimates.scale)
        return Precision(MMQREstimates(slopes, slopes, fit.known, fit.known[:, None] & slopes))

    def panel_correction(
        self, rows: Rows, fit: LinearisedInstrumented, panel: Panel
    ) -> Correction | None:
        """Each level's noisy scale also weighs its rows, by more than the influence shows."""
        if (found := super().panel_correction(rows, fit, panel)) is None:
            return None
        return found._replace(
            factor=jax.tree.map(lambda own: own * (1 + panel.levels_per_row), found.factor)
        )

    def strength(self, rows: Rows, fit: LinearisedInstrumented) -> Strength:
        return least_squares_strength(rows, 0)

    def resampler(self, rows: Rows, sampling: Sampling, fit: LinearisedInstrumented) -> Resampler:
        one = Resampler(Partial(_reweighted_instrumented, rows, self.taus))
        if fit.moments.bounded:
            return one
        return with_shortcut(
            one, Partial(instrumented_draws, rows, self.taus, fit.moments), rows, 12
        )

    def known_covariance(
        self, rows: Rows, fit: LinearisedInstrumented, independent: bool
    ) -> KnownCovariance:
        return KnownCovariance(instrumented_gls_root(fit) if self.gls else None)


@portable
def _reweighted_instrumented(rows: Rows, taus: Array, multipliers: Array) -> MMQREstimates:
    return fit_instrumented(reweighted(rows, multipliers), taus, None).estimates
