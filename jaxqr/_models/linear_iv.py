"""What the results of `ivqr` and `two_stage` share: linear coefficients behind a first stage."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxqr._data.design import LinearDesign
from jaxqr._estimators.instrument_strength import conditional_walds
from jaxqr._estimators.two_stage_least_squares import projected
from jaxqr._models import diagnostics
from jaxqr._models.crossings import Planes, count_crossings, crossing_warnings
from jaxqr._models.driver import Estimation
from jaxqr._models.first_stage import Strength, f_statistics
from jaxqr._models.instrumented import Instrumented
from jaxqr._models.short_panels import bias_warnings
from jaxqr._models.tails import tail_warnings
from jaxqr._results.estimates import Paths
from jaxqr._results.facts import Crossings, Facts, Line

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

    def facts(self, title: str, method: str, warnings: Iterable[str], ties: np.ndarray) -> Facts:
        """With the estimator's own `warnings`. `ties` counts the rows on each quantile's fit."""
        design, table = self.estimation.design, self.table
        absorbed = design.sample.fixed_effects
        rows, columns = len(design.rows.y), len(table.terms) + absorbed.rank
        crossed = 0 if absorbed else count_crossings(design.columns.values[:, design.order], table)
        lines: list[Line] = [f"Method: {method}", first_stage_line(self.strengths)]
        lines += [Crossings(crossed)] * (len(table.estimate) > 1 and not absorbed)
        options, estimator = self.estimation.options, self.estimation.estimator
        nearby = jax.tree.leaves(estimator.nearby_rows(self.estimation.fit))[0].ravel()
        known = np.isfinite(table.estimate).all(axis=1)
        nearby = np.where(known, nearby, np.inf)
        warnings = [
            *(warning for found in self.strengths for warning in found.warnings()),
            *tail_warnings(design.outcome, table.grid, design.sample, options, columns, nearby),
            *diagnostics.many_ties(design.outcome, table.grid, ties * known, rows, columns),
            *crossing_warnings(design.outcome, crossed, design.sample.weights, self._planes),
            *bias_warnings(self.estimation, table),
            *warnings,
        ]
        return self.estimation.facts(title, table, lines, warnings, density=options.density)

    def _planes(self, chosen: np.ndarray) -> Planes:
        design, table = self.estimation.design, self.table
        own, fitted = (
            np.asarray(columns)[design.order][:, chosen]
            for columns in (design.rows.regressors, projected(design.rows).exogenous)
        )
        return Planes(table.grid["tau"], lambda: table, table.estimate @ own, own[None], fitted)
