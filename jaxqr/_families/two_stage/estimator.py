"""Two-stage quantile regression, as the driver runs it."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.two_stage.draws import two_stage_draws
from jaxqr._families.two_stage.fit import TwoStageFit, TwoStageOptions, fit_two_stage
from jaxqr._families.two_stage.standard_errors import (
    TwoStageEstimates,
    corrected_estimates,
    linearise_two_stage,
    two_stage_influence,
    with_known_density,
)
from jaxqr._inference.influence import Influence
from jaxqr._inference.instruments import projected
from jaxqr._inference.resampling import Resampler, with_shortcut
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._model.contract import Estimator, Precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoStage(TwoStageOptions, Estimator[TwoStageFit]):
    """The second stage's coefficients, (quantiles, p + k), and the corrected intercepts."""

    def fit(self, rows: Rows, sampling: Sampling) -> TwoStageFit:
        fit = fit_two_stage(self, rows, sampling)
        return fit._replace(linearisation=linearise_two_stage(rows, fit))

    def estimates(self, rows: Rows, fit: TwoStageFit) -> TwoStageEstimates:
        return corrected_estimates(rows, fit)

    def influence(self, rows: Rows, fit: TwoStageFit, independent: bool) -> Influence:
        return Influence(rows, Partial(two_stage_influence, fit))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: TwoStageFit) -> "TwoStage":
        q = None if self.q is None else np.asarray(fit.q[cell])
        return replace(self, taus=self.taus[list(cell)], q=q)

    def precision(self, fit: TwoStageFit) -> Precision:
        assert fit.linearisation is not None
        assert fit.reduced is not None
        assert fit.reduced.score_jacobian is not None
        nearby = fit.reduced.score_jacobian.nearby[0]
        estimable = with_known_density(fit, fit.linearisation)
        return Precision(estimable, TwoStageEstimates(nearby[:, None], nearby))

    def panel_correction(self, rows: Rows, fit: TwoStageFit, panel: Panel) -> Correction:
        """The second stage's residuals are q times those of `y` on the fitted columns."""
        own = rows._replace(x=projected(rows).exogenous.T, d=rows.d[:, :0], z=rows.z[:, :0])
        change, factor, doubt, _ = exact_correction(own, self.taus, panel)
        unit: Any = 1.0
        return Correction(
            TwoStageEstimates(change * fit.q[:, None], 0 * unit),
            TwoStageEstimates(factor, unit),
            TwoStageEstimates(doubt, 0 * unit),
        )

    def resampler(self, rows: Rows, sampling: Sampling, fit: TwoStageFit) -> Resampler:
        # The choice of q has no effect on the limit, and a draw should not pay for it.
        draw = replace(self, q=fit.q if self.q is None else self.q, density=None)
        one = Resampler(Partial(_reweighted_estimates, draw, rows, sampling, fit))
        if self.first_stage == "trimmed" or self.bandwidths is not None:
            return one
        many = Partial(two_stage_draws, draw, rows, fit)
        return with_shortcut(one, many, rows, 8 + 2 * fit.coef.shape[1])


def _reweighted_estimates(
    draw: TwoStage, rows: Rows, sampling: Sampling, original: TwoStageFit, multipliers: Array
) -> TwoStageEstimates:
    rows = reweighted(rows, multipliers)
    return corrected_estimates(rows, fit_two_stage(draw, rows, sampling, original))
