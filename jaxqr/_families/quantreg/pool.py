"""A policy after `quantreg`."""

from typing import Any

import numpy as np

from jaxqr._families.quantreg.estimator import QuantReg
from jaxqr._families.quantreg.standard_errors import (
    combination_rows,
    on_few_combinations,
    weighted_columns,
)
from jaxqr._inference.regression import RegressionFit
from jaxqr._inference.rows import Rows
from jaxqr._policies.estimator import LinearPooled, Slopes
from jaxqr._policies.plan import LinearPlan
from jaxqr._runtime.loops import in_batches


class QuantilePooled(LinearPooled[QuantReg, RegressionFit]):
    def coefs(self, fit: RegressionFit) -> Any:
        return fit.coefs

    def through_fits(self, rows: Rows, fit: RegressionFit, slopes: list[Slopes]) -> Any:
        gradient, through_levels = self._gradient(rows, fit, slopes)
        loadings: Any = fit.score_jacobian.bread.loadings(gradient)
        loadings = np.where(gradient.any(axis=-1, keepdims=True), loadings, 0)

        def of_block(block: tuple[Rows, Any]) -> Any:
            with np.errstate(all="ignore"):
                Xt = weighted_columns(self.plain.model(block[0]), fit)
            sides = fit.score_jacobian.sides(block[1])
            return on_few_combinations(Xt, sides, self.plain.taus, loadings)

        numbered, size = (rows, np.arange(len(rows.y))), combination_rows(loadings, rows.groups)
        return in_batches(of_block, numbered, size).T + through_levels


class QuantRegPlan(LinearPlan):
    pools = QuantilePooled

    def at_quantiles(self, taus: np.ndarray) -> QuantReg:
        return self.fitted.estimator.at_quantiles(taus)
