"""The result of `treatment_effect`."""

from typing import Any

import numpy as np

from jaxqr._data.messages import argument
from jaxqr._data.two_groups import GroupDesign
from jaxqr._diagnostics.first_stage import first_stage_line
from jaxqr._diagnostics.overlap import Overlap, mass_warnings, take_up
from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._families.treatment.estimator import Treatment, TreatmentFit
from jaxqr._model.estimation import AnyEstimation, Estimation
from jaxqr._model.result import GroupResult
from jaxqr._results.estimates import TwoDistributions
from jaxqr._results.table import Table


class TreatmentResult(GroupResult, TwoDistributions):
    """The quantiles of the `untreated` and the `treated` outcome, and the `effect`.

    The effect compares two distributions. It is not a quantile of the individual effects.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data.eval("d = d > d.median()")
        >>> fit = jaxqr.treatment_effect("y ~ d + x", data, treatment="d")
        >>> [panel.get_title() for panel in fit.plot()]
        ['Quantiles of y', 'Effect of the treatment']
    """

    _kind = "treatment_effect"
    _names = "untreated", "treated", "treatment"
    _main_terms = ("effect",)

    def __init__(
        self, estimation: Estimation[Treatment, TreatmentFit, Any], overlap: Overlap
    ) -> None:
        design, fit, estimator = estimation.design, estimation.fit, estimation.estimator
        table, tests = self._tabulate(estimation), []
        if isinstance(design, GroupDesign):
            whom = "everybody" if estimator.target == "all" else "the treated"
            lines = [f"Treated: {design.labels[1]}; untreated: {design.labels[0]}"]
        else:
            whom, tests = "the compliers", [take_up(estimation)]
            lines = [f"Compliers: {abs(fit.compliers):.1%} of the rows", first_stage_line(tests)]
            table = table.marked(tests[0].weak)
        masses = mass_warnings(
            design.outcome,
            estimator.taus,
            fit.ties[0].at_mass | fit.ties[1].at_mass,
            f"These standard errors can be far off there. Use {argument('vcov', 'auto')}.",
        )
        report = Report(
            f"Quantile treatment effects for {whom}",
            table,
            [*lines, overlap.line],
            [*overlap.warnings, *(() if estimator.cautious else masses)],
            tests,
            of_quantiles=False,
            name="Treatment effect",
        )
        super().__init__(estimation, table, facts_of(estimation, report))

    @staticmethod
    def _tabulate(estimation: AnyEstimation) -> Table:
        grid, terms = estimation.estimator.quantiles, ["untreated", "treated", "effect"]
        table = estimation.table(grid, terms, estimation.positions)
        if not estimation.estimator.cautious:
            return table
        rows = np.array([*estimation.fit.rows, min(estimation.fit.rows)])
        return table.on_few_rows(rows)
