"""`two_stage`, and its result."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import as_written, for_each_quantile, is_number, quantiles
from jaxqr._data.design import LinearDesign
from jaxqr._data.instruments import instrumented_design
from jaxqr._data.messages import argument, command, warn, where
from jaxqr._data.systems.from_formula import reduced_form
from jaxqr._estimators.two_stage.estimator import TwoStage
from jaxqr._estimators.two_stage.fit import LEAST_Q
from jaxqr._inference.densities import Density
from jaxqr._inference.instruments import FirstStage, is_first_stage
from jaxqr._inference.regression import QUARTILES
from jaxqr._models.degrees_of_freedom import sampling_df
from jaxqr._models.diagnostics import missing_standard_errors
from jaxqr._models.driver import estimate
from jaxqr._models.estimation import Estimation
from jaxqr._models.linear_iv import LinearIVReport, LinearIVResult
from jaxqr._models.options import BiasCorrection, Cluster, Options, Vcov
from jaxqr._models.systems import equation_table, system_estimator
from jaxqr._results.estimates import Paths
from jaxqr._results.hypotheses import HypothesisTest, equal_at_two, p_text
from jaxqr._results.storage.results import BY_QUANTILE, TABLE, Field
from jaxqr._results.summary import Block, coefficients_text, span
from jaxqr._results.table import Table

_SIGNIFICANCE = 0.01


class TwoStageResult(LinearIVResult):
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
        **LinearIVResult._saved,
    }

    def __init__(self, estimation: Estimation[TwoStage, LinearDesign]) -> None:
        estimator, fit = estimation.estimator, estimation.fit
        report, first = LinearIVReport(estimation, fit.first), estimator.first_stage
        trim, optimal = f" at {estimator.trim:g}" * (first == "trimmed"), estimator.q is None
        name = first if isinstance(first, str) else f"at the quantile {first:g}"
        method = f"first stage {name}{trim}; {'optimal ' * optimal}q = {span(fit.q)}"
        title = "Two-stage quantile regression"
        super().__init__(report, report.facts(title, method, _warnings(report)))
        table, self._q = report.table, fit.q
        self._corrected: Table | None = None
        if "Intercept" in table.terms:
            positions = estimation.positions.corrected[:, None]
            self._corrected = estimation.table(
                table.grid, ["Intercept"], positions, report.unidentified
            ).marked(report.weak)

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


def two_stage(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    first_stage: FirstStage = "ols",
    q: ArrayLike | Literal["optimal"] = 1.0,
    trim: float | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    vcov: Vcov = "auto",
    density: Density | None = None,
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    bias_correction: BiasCorrection = "auto",
) -> TwoStageResult:
    """Two-stage quantile regression (Kim and Muller), with standard errors that cover both stages.

    The slopes are consistent if the errors are independent of the exogenous variables. If `d`
    changes the outcome's spread, they are biased away from the median. Arguments not listed here
    are those of `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z1 + z2]". There may be several of `d`.
        first_stage: How `y` and `d` are fitted on the exogenous variables: by least squares
            ("ols"), trimmed least squares, at the median, at each `tau` ("quantile"), or at any one
            quantile, as in `first_stage=0.25`.
        q: The second stage's outcome is `q y + (1 - q) fitted y`. A positive number, or one for
            each quantile; at the median, any number. "optimal" takes the one of least variance for
            the first endogenous column.
        trim: For "trimmed", the share left out in each tail; by default 0.25.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> fit.coef().xs("d", level="term").round(1).to_dict()
        {0.25: 0.6, 0.75: 0.5}
    """
    shared = weights, cluster, vcov, density, time, lags, draws, seed
    options = Options(*shared, bias_correction=bias_correction)
    if not is_first_stage(first_stage):
        raise ValueError(
            f"{argument('first_stage')} must be 'ols', 'trimmed', 'median' or 'quantile', or one "
            f"quantile strictly between 0 and 1; got {first_stage!r}."
        )
    first_stage = first_stage if isinstance(first_stage, str) else as_written(float(first_stage))
    if trim is not None and first_stage != "trimmed":
        raise ValueError(
            f"{argument('trim')} has no effect without {argument('first_stage', 'trimmed')}. "
            "Add it."
        )
    if trim is not None and not (is_number(trim) and 0 < float(trim) < 0.5):
        raise ValueError(f"{argument('trim')} must lie strictly between 0 and 0.5; got {trim!r}.")
    taus = quantiles("tau", tau)
    share = TwoStage.trim if trim is None else float(trim)
    estimator = TwoStage(taus, _checked_q(q, taus), first_stage, share, options.rule)
    design = instrumented_design(formula, data, options.columns)
    return estimate(estimator, design, options, TwoStageResult)


def _checked_q(q: Any, taus: np.ndarray) -> np.ndarray | None:
    if isinstance(q, str):
        if q != "optimal":
            raise ValueError(f"{argument('q')} must be a number or 'optimal'; got {q!r}.")
        return None
    values = for_each_quantile("q", q, taus)
    if (invalid := (values <= 0) & (taus != 0.5)).any():
        raise ValueError(
            f"{argument('q')} must be positive, except at the median; got "
            f"{values[invalid][0]:g} at tau = {taus[invalid][0]:g}."
        )
    # One number lets the quantiles share their regression.
    return values if np.ptp(values) else np.asarray(values[0])


def _warnings(report: LinearIVReport) -> Iterator[str]:
    estimation, grid, design = report.estimation, report.table.grid, report.estimation.design
    if report.failed.any():
        yield (
            f"The estimates are NaN at {where(grid, report.failed)}: a stage could not be fitted. "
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


def _spread_test(estimation: Estimation[TwoStage, LinearDesign]) -> HypothesisTest | None:
    """That the instruments have the same slopes at both quartiles of the reduced form."""
    design, options = reduced_form(estimation.design), estimation.options.without_refits
    quartiles = Estimation(
        system_estimator(design, [np.array(QUARTILES)], options), design, options
    )
    table = equation_table(quartiles, 0)
    tested = np.isin(table.terms, estimation.design.instruments) & np.isfinite(table.std_error).all(
        0
    )
    if not len(slopes := np.flatnonzero(tested & (np.array(table.terms) != "Intercept"))):
        return None
    return equal_at_two(
        "a constant spread", table.take(slopes), sampling_df(quartiles.clustered, options)
    )
