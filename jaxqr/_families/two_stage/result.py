"""The result of `two_stage`."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.design import RegressionDesign, regression_on
from jaxqr._data.messages import argument, command, warn, where
from jaxqr._diagnostics.first_stage import LinearFirstStage, f_statistics
from jaxqr._diagnostics.report import Report, facts_of, missing_standard_errors
from jaxqr._families.quantreg.function import plain_fit
from jaxqr._families.two_stage.estimator import TwoStage
from jaxqr._families.two_stage.fit import LEAST_Q, TwoStageFit
from jaxqr._inference.regression import QUARTILES
from jaxqr._model.covariance import sampling_df
from jaxqr._model.estimation import Estimation
from jaxqr._model.result import Instrumented
from jaxqr._policies.result import WithPolicies
from jaxqr._results.estimates import Paths
from jaxqr._results.hypotheses import HypothesisTest, equal_at_two, p_text
from jaxqr._results.storage.results import BY_QUANTILE, TABLE, Field
from jaxqr._results.summary import Block, coefficients_text, span
from jaxqr._results.table import Table

_SIGNIFICANCE = 0.01


TwoStageEstimation = Estimation[TwoStage, TwoStageFit, RegressionDesign]


class TwoStageResult(Instrumented, WithPolicies, Paths):
    """The second stage's coefficients. `tidy` and `predict` have the intercept as it was fitted.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> fit.coef()[0.25].round(1).to_dict()
        {'Intercept': 0.2, 'x': 0.2, 'd': 0.6}
    """

    _kind = "two_stage"
    _saved: ClassVar[dict[str, Field]] = {
        "q": BY_QUANTILE,
        "corrected": TABLE.or_none(),
        **Instrumented._saved,
    }
    _estimation: TwoStageEstimation

    def __init__(self, estimation: TwoStageEstimation) -> None:
        estimator, fit = estimation.estimator, estimation.fit
        first, kind = LinearFirstStage(estimation, fit.first), estimator.first_stage
        trim, optimal = f" at {estimator.trim:g}" * (kind == "trimmed"), estimator.q is None
        name = kind if isinstance(kind, str) else f"at the quantile {kind:g}"
        method = f"first stage {name}{trim}; {'optimal ' * optimal}q = {span(fit.q)}"
        title = "Two-stage quantile regression"
        table, own = first.table, (first.lines(method), _warnings(estimation, first))
        facts = facts_of(estimation, Report(title, table, *own, first.strengths))
        super().__init__(estimation, table, facts)
        self._first_stage_f, self._q = f_statistics(table.grid, first.strengths), fit.q
        self._corrected: Table | None = None
        if "Intercept" in table.terms:
            positions = estimation.positions.corrected[:, None]
            self._corrected = estimation.table(
                table.grid, ["Intercept"], positions, first.unidentified
            ).marked(first.weak)

    def _fitted_effects(self) -> Any:
        return self._estimation.fit.effects

    @property
    def q(self) -> pd.Series:
        """The weight of the outcome itself in the second stage, at each quantile.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.q.to_dict()
            {0.25: 1.0, 0.75: 1.0}
        """
        return self._by_quantile(self._q, "q")

    def corrected_intercept(self) -> Paths:
        """The intercept, less the bias that a first stage away from `tau` puts in it.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.corrected_intercept().coef().round(1).tolist()
            [0.6, 1.6]
        """
        if self._corrected is None:
            raise ValueError("The model has no intercept to correct. Refit it with one.")
        told = np.isnan(self._table.select("Intercept", {}).std_error)
        new = self._corrected._replace(std_error=np.where(told, 1, self._corrected.std_error))
        warnings = list(missing_standard_errors(new))
        warn(warnings)
        return Paths(self._corrected, self._facts.derived("Corrected intercept", (), warnings))

    def _blocks(self) -> list[Block | str]:
        if self._corrected is None:
            return super()._blocks()
        corrected = coefficients_text(self._corrected, "Corrected for the first stage's bias")
        return [*super()._blocks(), corrected]


def _warnings(estimation: TwoStageEstimation, first: LinearFirstStage) -> Iterator[str]:
    grid, design = first.table.grid, estimation.design
    if first.failed.any():
        yield (
            f"The estimates are NaN at {where(grid, first.failed)}: a stage could not be fitted. "
            "The usual causes are a tied variable, or a level with very few rows, that leaves "
            "nothing to trim or no density for the optimal q. "
            f"Try {argument('first_stage', 'ols')} and {argument('q', 1)}."
        )
    if estimation.estimator.q is None and (floored := estimation.fit.q <= LEAST_Q).any():
        yield (
            f"The estimate of the optimal q is below {LEAST_Q} at {where(grid, floored)}, so "
            f"{LEAST_Q} is used. The slopes there are nearly those of the first stages alone."
        )
    test = _spread_test(estimation) if (grid["tau"] != 0.5).any() else None
    if test is not None and test.p_value < _SIGNIFICANCE:
        yield (
            f"The spread of {design.outcome!r} moves with the instruments "
            f"({p_text(test.p_value)}), so this estimator is biased away from the median. Use "
            f"{command('ivqr')} or {command('control_variate')}."
        )
    if "Intercept" not in design.terms and "Intercept" in design.instruments:
        yield (
            "The model has no intercept to take up the first stage's bias, so the slopes carry it. "
            "Add one."
        )


def _spread_test(estimation: TwoStageEstimation) -> HypothesisTest | None:
    """That the instruments have the same slopes at both quartiles of the reduced form."""
    design, options = estimation.design, estimation.options.without_refits
    columns = [*design.controls, *design.instruments], design.rows.exogenous.T
    reduced = regression_on(design, design.outcome, design.rows.y, *columns)
    table = (quartiles := plain_fit(reduced, np.array(QUARTILES), options)).coefficients()
    tested = np.isin(table.terms, design.instruments) & np.isfinite(table.std_error).all(axis=0)
    if not len(slopes := np.flatnonzero(tested & (np.array(table.terms) != "Intercept"))):
        return None
    return equal_at_two(
        "a constant spread", table.take(slopes), sampling_df(quartiles.clustered, options)
    )
