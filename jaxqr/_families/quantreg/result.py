"""The result of `quantreg`."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.design import RegressionDesign
from jaxqr._diagnostics.report import FitStatus, Report, facts_of, with_censoring
from jaxqr._families.quantreg.estimator import JITTERS, QuantReg
from jaxqr._inference.regression import RegressionFit
from jaxqr._model.estimation import AnyEstimation, Estimation
from jaxqr._model.result import Censorable, ModelResult
from jaxqr._policies.result import WithPolicies
from jaxqr._results.estimates import Paths
from jaxqr._results.storage.results import BY_QUANTILE, Field
from jaxqr._results.summary import Block, Crossings, Facts, span
from jaxqr._results.table import Table

if TYPE_CHECKING:
    from jaxqr._policies.plan import Plan

QuantRegEstimation = Estimation[QuantReg, RegressionFit, RegressionDesign]


class QuantileResult(WithPolicies, Censorable, Paths):
    """Quantile regressions of one equation, as `quantreg` returns them.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> fit
        <Quantile regression: y ~ x + d; 2,000 rows, 2 tau. See .summary() and .tidy().>
    """

    _kind = "quantreg"
    _saved: ClassVar[dict[str, Field]] = {
        "loss": BY_QUANTILE,
        **ModelResult._saved,
        **Censorable._saved,
    }

    _estimation: QuantRegEstimation

    def __init__(self, estimation: QuantRegEstimation, facts: Facts | None = None) -> None:
        """Only a first stage is given its `facts`."""
        table, width = estimation.coefficients(), estimation.estimator.bandwidth
        if facts is None:
            title = "Quantile regression"
            if width is not None:
                title += f", smoothed by {span(width) if width.ndim else f'{width:g}'}"
            linear = estimation.estimator.model(estimation.rows).is_linear
            status = FitStatus("The fit", table.grid, estimation.fit.solution.status, linear)
            report = Report(title, table, fits=[status])
            if step := estimation.estimator.jitter:
                jittered = f"{estimation.design.outcome} plus a uniform draw from 0 to {step:g}"
                line = f"Estimates are effects on the quantiles of {jittered}, over {JITTERS} draws"
                report = report._replace(
                    title=f"{title}, jittered", lines=[line], allows_for_masses=True
                )
            report = with_censoring(estimation, report, estimation.fit.score_jacobian.outside)
            table, facts = report.table, facts_of(estimation, report)
        self._describe(estimation, table, facts, estimation.fit)

    def _describe(
        self, estimation: AnyEstimation, table: Table, facts: Facts, fit: RegressionFit
    ) -> None:
        crossings = [Crossings(int(fit.crossings or 0))] * (len(table.estimate) > 1)
        super().__init__(estimation, table, facts.with_lines(crossings))
        loss = fit.solution.loss * estimation.sample.weight_unit
        self._loss = np.where(np.isnan(table.estimate).all(axis=1), np.nan, loss)

    def _blocks(self) -> list[Block | str]:
        return [*super()._blocks(), *self._observed_blocks()]

    def _fitted_effects(self) -> Any:
        return self._estimation.fit.effects

    def _policy_plan(self) -> "Plan":
        from jaxqr._families.quantreg.pool import QuantRegPlan

        if self._estimation.estimator.jitter:
            raise ValueError(
                "A policy needs the quantiles of the outcome itself, and this fit has those of the "
                "jittered one. Fit without jitter."
            )
        return QuantRegPlan(self._estimation)

    @property
    def loss(self) -> pd.Series:
        """The minimised sum of weighted losses at each quantile; NaN where the fit failed.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.loss.round().to_dict()
            {0.25: 261496.0, 0.75: 255025.0}
        """
        return self._by_quantile(self._loss, "loss")
