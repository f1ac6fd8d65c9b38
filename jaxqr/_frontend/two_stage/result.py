"""The result of `two_stage`, with its warnings."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from jaxqr._estimators.two_stage import LEAST_Q
from jaxqr._frontend import diagnostics
from jaxqr._frontend.diagnostics import warn, where
from jaxqr._frontend.direct_effect import Instrumented
from jaxqr._frontend.linear_reports import LinearReport, linear_report
from jaxqr._frontend.results import About, Paths
from jaxqr._frontend.table import Table
from jaxqr._frontend.text import Block, coefficients_text, span
from jaxqr._frontend.two_stage.estimation import TwoStageEstimation


class TwoStageResult(Instrumented, Paths):
    """The second stage's coefficients. `tidy` and `predict` have the intercept as it was fitted."""

    _estimation: TwoStageEstimation

    def __init__(self, report: LinearReport, about: About, estimation: TwoStageEstimation) -> None:
        table = report.table
        super().__init__(
            table, about, partial(estimation.design.predict, table.estimate), estimation
        )
        self._main_term, self._q = estimation.design.endogenous[0], estimation.fit.q
        self._corrected: Table | None = None
        if "Intercept" in table.terms:
            positions = estimation.positions.corrected[:, None]
            self._corrected = estimation.table(
                table.grid, ["Intercept"], positions, report.unidentified
            )

    @property
    def q(self) -> pd.Series:
        """The weight of the outcome itself in the second stage, at each quantile."""
        return self._by_quantile(self._q, "q")

    def corrected_intercept(self) -> Paths:
        """The intercept, less the bias that a first stage away from `tau` puts in it."""
        if self._corrected is None:
            raise ValueError("The model has no intercept to correct. Refit it with one.")
        notes = list(diagnostics.missing_errors(self._corrected))
        warn(notes)
        title = f"Corrected intercept. {self._about.title}"
        return Paths(self._corrected, self._about._replace(title=title, notes=notes))

    def _blocks(self) -> list[Block | str]:
        if self._corrected is None:
            return super()._blocks()
        corrected = coefficients_text(self._corrected, "Corrected for the first stage's bias")
        return [*super()._blocks(), corrected]


def two_stage_result(estimation: TwoStageEstimation) -> tuple[TwoStageResult, list[str]]:
    """The result, and its warnings."""
    (method, _, given), fit = estimation.settings, estimation.fit
    report = linear_report(estimation, estimation.first_stage_walds())
    first = method.first_stage + f" at {method.trim:g}" * (method.first_stage == "trimmed")
    fact = f"Method: first stage {first}; {'optimal ' * (given is None)}q = {span(fit.q)}"
    notes, ties = list(_notes(estimation, report)), fit.reduced.curvature.ties[0]
    about = report.about("Two-stage quantile regression", [fact], notes, ties)
    return TwoStageResult(report, about, estimation), about.notes


def _notes(estimation: TwoStageEstimation, report: LinearReport) -> Iterator[str]:
    grid, design = report.table.grid, estimation.design
    if report.failed.any():
        yield (
            f"The estimates are NaN at {where(grid, report.failed)}: a stage could not be fitted. "
            "The usual causes are a tied variable, or a level with very few rows, that leaves "
            "nothing to trim or no density for the optimal q. Try first_stage='ols' and q=1."
        )
    if estimation.settings.q is None and (floored := estimation.fit.q <= LEAST_Q).any():
        yield (
            f"The estimate of the optimal q is below {LEAST_Q} at {where(grid, floored)}, so "
            f"{LEAST_Q} is used. The slopes there are nearly those of the first stages alone."
        )
    if "Intercept" not in design.terms and "Intercept" in design.instruments:
        yield (
            "The model has no intercept to take up the first stage's bias, so the slopes carry it. "
            "Add one."
        )
