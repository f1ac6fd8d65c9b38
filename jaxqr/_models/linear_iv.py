"""What the results of `ivqr` and `two_stage` share: linear coefficients behind a first stage."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxqr._data.design import LinearDesign
from jaxqr._inference.instruments import conditional_walds
from jaxqr._models.crossings import count_crossings
from jaxqr._models.driver import bound_warnings, facts_of
from jaxqr._models.estimation import Estimation
from jaxqr._models.first_stage import Strength, f_statistics
from jaxqr._models.instrumented import Instrumented
from jaxqr._results.estimates import Paths
from jaxqr._results.summary import Crossings, Facts, Line

_NO_SLOPE = 1e-10  # a Wald statistic that is only rounding


class LinearIVResult(Instrumented, Paths):
    """The coefficients of a linear model with instruments, at some quantiles."""

    def __init__(self, report: "LinearIVReport", facts: Facts) -> None:
        super().__init__(report.estimation, report.table, facts)
        self._first_stage_f = f_statistics(report.table.grid, report.strengths)

    def _fitted_effects(self) -> np.ndarray:
        return self._estimation.fit.effects


def linear_strengths(estimation: Estimation[Any, LinearDesign], first_stage: Any) -> list[Strength]:
    """The instruments' strength for each endogenous column, from the fit of `y` and `d` on them."""
    design, grid = estimation.design, estimation.estimator.quantiles
    inputs = estimation.put((estimation.rows, first_stage, estimation.sampling))
    shape = len(grid["tau"]), len(design.endogenous)
    walds = np.broadcast_to(np.asarray(conditional_walds(*inputs)), shape)
    df = len(design.instruments) - len(design.endogenous) + 1
    return [
        Strength(name, design.instruments, grid, wald / df, wald < _NO_SLOPE)
        for name, wald in zip(design.endogenous, walds.T, strict=True)
    ]


def first_stage_line(strengths: list[Strength]) -> str:
    """For a summary."""
    return "First stage: " + "; ".join(f"for {own.outcome}, F {own.span()}" for own in strengths)


class LinearIVReport:
    """The table of such a model, and the reasons for its NaNs.

    Attributes:
        strengths: The first stage's, for each endogenous column.
        unidentified: The quantiles at which the instruments have no slope.
        weak: The others at which the first stage is weak.
        failed: The others that have no estimate.
    """

    def __init__(self, estimation: Estimation[Any, LinearDesign], first_stage: Any) -> None:
        """`first_stage` is the fit of `y` and `d` on the exogenous columns."""
        self.estimation, self.strengths = estimation, linear_strengths(estimation, first_stage)
        self.unidentified = np.any([found.unidentified for found in self.strengths], axis=0)
        self.weak = np.any([found.weak for found in self.strengths], axis=0)
        self.table = estimation.coefficients(lost=self.unidentified).marked(self.weak)
        self.failed = np.isnan(self.table.estimate).any(axis=1) & ~self.unidentified
        self.failed &= np.isnan(estimation.fit.coef).any(axis=1)

    def facts(self, title: str, method: str, warnings: Iterable[str]) -> Facts:
        """With the estimator's own `warnings`."""
        estimation, design, table = self.estimation, self.estimation.design, self.table
        lines: list[Line] = [f"Method: {method}", first_stage_line(self.strengths)]
        if len(table.estimate) > 1 and not design.sample.fixed_effects:
            columns = design.columns.values[:, design.order]
            lines.append(Crossings(count_crossings(columns, table.grid["tau"], table.estimate)))
        weak = (text for own in self.strengths for text in own.warnings(estimation.options))
        warnings = [*weak, *bound_warnings(estimation, table), *warnings]
        return facts_of(
            estimation, title, table, lines, warnings, density=estimation.options.rule.kind
        )
