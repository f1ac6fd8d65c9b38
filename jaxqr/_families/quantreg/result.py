"""The result of `quantreg`."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.design import RegressionDesign
from jaxqr._diagnostics.report import FitStatus, Report, facts_of, with_censoring
from jaxqr._families.quantreg.estimator import JITTERS, QuantReg
from jaxqr._families.quantreg.yardsticks import constant_loss, least_squares_table
from jaxqr._inference.regression import RegressionFit
from jaxqr._model.estimation import AnyEstimation, Estimation
from jaxqr._model.result import Censorable, ModelResult
from jaxqr._policies.result import WithPolicies
from jaxqr._results.estimates import Names, Paths, band
from jaxqr._results.storage.results import BY_QUANTILE, TABLE, Field
from jaxqr._results.summary import Block, Crossings, Facts, span
from jaxqr._results.table import Table
from jaxqr._solver.core.solution import check_loss, crossed_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxqr._policies.plan import Plan

QuantRegEstimation = Estimation[QuantReg, RegressionFit, RegressionDesign]


def _loss_and_crossings(estimation: AnyEstimation, resolution: Any) -> tuple[Any, Any]:
    """Those of restricted estimates, whose solver has less `resolution` than that of one fit."""
    rows, taus = estimation.design.rows, estimation.estimator.taus
    coefs: Any = estimation.estimates[estimation.positions]
    pairs = zip(coefs, taus, strict=True)
    loss = np.array([check_loss(rows.y - rows.x @ own, tau) @ rows.weight for own, tau in pairs])
    ordered = rows.x.T, coefs[taus.argsort()], rows.weight > 0
    return loss, crossed_rows(*ordered, 100 * resolution, rows.groups)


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
        "pseudo_r2": BY_QUANTILE.optional(),
        "least_squares": TABLE.optional(),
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
        loss, crossed = fit.solution.loss, fit.crossings or 0
        if estimation.design.restrictions and fit is estimation.fit:
            loss, crossed = _loss_and_crossings(estimation, fit.score_jacobian.resolution[0])
        crossings = [Crossings(int(crossed))] * (len(table.estimate) > 1)
        super().__init__(estimation, table, facts.with_lines(crossings))
        loss = loss * estimation.sample.weight_unit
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
        if (restrictions := self._estimation.design.restrictions) and restrictions.texts:
            raise ValueError(
                "A policy fits a grid of its own, which would not keep to the constraints. Fit "
                "without them."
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

    @cached_property
    def _pseudo_r2(self) -> np.ndarray | None:
        estimator, unit = self._estimation.estimator, self._estimation.sample.weight_unit
        if estimator.bandwidth is not None or estimator.jitter or estimator.method.optimal_weights:
            return None
        with np.errstate(all="ignore"):
            return 1 - self._loss / (unit * constant_loss(self._estimation.design, estimator.taus))

    @property
    def pseudo_r2(self) -> pd.Series:
        """Koenker and Machado's (1999): one less the `loss` over that of a constant alone.

        It is NaN for a fit that minimises another loss: one that is smoothed, jittered or
        optimally weighted.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> bool(0 < jaxqr.quantreg("y ~ x + d", data).pseudo_r2[0.5] < 1)
            True
        """
        found = self._pseudo_r2
        return self._by_quantile(self._loss * np.nan if found is None else found, "pseudo_r2")

    def _cell_statistics(self, cell: tuple[int, ...]) -> dict[str, Any]:
        return {"pseudo_r2": float(self.pseudo_r2.iloc[cell[0]])}

    @cached_property
    def _least_squares(self) -> Table | None:
        estimation = self._estimation
        is_plain = estimation.estimator.function is None and not estimation.options.is_censored
        return least_squares_table(estimation.design, estimation.options) if is_plain else None

    def plot(
        self,
        terms: Names = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
        least_squares: bool = True,
    ) -> Any:
        """Draw each term over the quantiles, with a band.

        Args:
            terms: Which to draw; by default all.
            level: The band's confidence level.
            uniform: Whether the band holds at all quantiles at once.
            ax: Matplotlib axes to draw on, one for each term.
            least_squares: Whether to draw that estimate too, with its interval. A censored or
                nonlinear model has none.

        Returns:
            The axes: one, or an array of several.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.plot("d", uniform=True).get_title()
            'd'
        """
        from jaxqr._results.plots import draw_levels

        axes = super().plot(terms, level=level, uniform=uniform, ax=ax)
        if least_squares and self._least_squares is not None:
            mean = self._least_squares.select(terms, {})
            margins = mean.interval(band(mean, level, False))[1] - mean.estimate
            draw_levels(axes, mean.estimate, "least squares", margins)
        return axes
