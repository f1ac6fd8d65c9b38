"""A policy after `ivqr`."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr._families.ivqr.estimator import IVQR, IVQRFit
from jaxqr._inference.influence import on_combined_estimates
from jaxqr._inference.rows import Rows
from jaxqr._policies.estimator import LinearPooled, Slopes, flat_gradient
from jaxqr._policies.plan import LinearPlan


class IVQRPooled(LinearPooled[IVQR, IVQRFit]):
    def coefs(self, fit: IVQRFit) -> Any:
        return fit.coef

    def through_fits(self, rows: Rows, fit: IVQRFit, slopes: list[Slopes]) -> Any:
        gradient, through_levels = self._gradient(rows, fit, slopes)
        influence = self.plain.influence(rows, fit, False)
        return on_combined_estimates(influence, flat_gradient(gradient)) + through_levels


class IVQRPlan(LinearPlan):
    pools, sizes = IVQRPooled, (50, 200)

    def at_quantiles(self, taus: np.ndarray) -> IVQR:
        ivqr: IVQR = self.fitted.estimator
        widths, order = ivqr.bandwidths, np.argsort(ivqr.taus)
        if widths is not None:
            widths = np.interp(taus, ivqr.taus[order], widths[order])
        # A grid of effects was chosen for other quantiles, so search wherever that is possible.
        grid = ivqr.grid if len(self.fitted.design.endogenous) > 2 else None
        return replace(ivqr, taus=taus, grid=grid, bandwidths=widths)
