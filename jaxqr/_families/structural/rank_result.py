"""The result of a structural estimator under the rank control."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxqr._data.arguments import check_cells
from jaxqr._data.design import regression_on
from jaxqr._diagnostics.first_stage import (
    FirstStageTest,
    count_crossings,
    f_statistics,
    wald_statistics,
)
from jaxqr._diagnostics.report import FitStatus, Report, facts_of, failed_fits, with_censoring
from jaxqr._families.quantreg.function import plain_fit
from jaxqr._families.quantreg.result import QuantRegEstimation
from jaxqr._families.structural.design import SystemDesign
from jaxqr._families.structural.estimator import RankControl
from jaxqr._families.structural.rank_fit import RankFit
from jaxqr._families.structural.report import (
    effects_table,
    spread_test,
    title_of,
    undefined_terms,
)
from jaxqr._families.structural.result import FirstStageResult, StructuralResult
from jaxqr._inference.regression import QUARTILES
from jaxqr._model.estimation import Estimation
from jaxqr._model.options import Options
from jaxqr._model.result import Instrumented
from jaxqr._results.covariances import Covariances
from jaxqr._results.estimates import Estimates
from jaxqr._results.hypotheses import HypothesisTest
from jaxqr._results.summary import Crossings
from jaxqr._results.table import Table
from jaxqr._runtime.resources import check_design, check_grid, float64
from jaxqr._solver.core.solution import Status

if TYPE_CHECKING:
    from jaxqr._policies.plan import Plan

RankEstimation = Estimation[RankControl, RankFit, SystemDesign]


def rank_estimator(
    design: SystemDesign, taus: Iterable[np.ndarray], options: Options
) -> RankControl:
    """The estimator at tau1 and tau2. Raises if the job cannot fit in memory."""
    assert design.rank is not None
    (tau1, tau2), (model, further) = taus, design.rank
    check_cells(len(tau1) * len(tau2))
    check_design(len(design.sample.frame), model.size)
    check_grid(len(tau1), model.size, design.rows.groups.size)
    check_grid(len(tau1) * len(tau2), model.effects)
    return RankControl(model, (tau1, tau2), further, bool(options.optimal_weights), options.rule)


def rank_strength(estimation: RankEstimation) -> FirstStageTest:
    """That of the instruments in the first stage that the anchors imply at each tau2."""
    design, grid = estimation.design, {"tau2": estimation.estimator.taus[1]}
    slopes, known = estimation.positions[1], estimation.known.instruments
    covariances = estimation.covariances(slopes) if known is None else known
    statistics = wald_statistics(estimation.estimates[slopes], covariances)
    return FirstStageTest(
        design.endogenous[0], design.instruments, grid, statistics, statistics == 0
    )


class RankResult(StructuralResult):
    """It differs from its parent only in how it reads the fit, and is saved as that."""

    _estimation: RankEstimation  # type: ignore[assignment]

    def __init__(self, estimation: RankEstimation) -> None:
        design, fit, strength = estimation.design, estimation.fit, rank_strength(estimation)
        table = effects_table(estimation, design.structure.effects).marked(strength.weak)
        own = _warnings(estimation), [strength]
        report = Report(title_of(design), table, (), *own)
        report = with_censoring(estimation, report, fit.linearisation.outcome.outside)
        table, facts = report.table, facts_of(estimation, report)
        if len(taus := table.grid["tau1"]) > 1 and not design.sample.fixed_effects:
            columns = fit.regression.Xt[:, : len(design.sample.frame)].T
            slopes = estimation.estimates[estimation.positions[0]]
            facts = facts.with_lines([Crossings(count_crossings(columns, taus, slopes))])
        Instrumented.__init__(self, estimation, table, facts)
        self._first_stage_f = f_statistics(strength.grid, [strength])
        self._strengths, self._first_stage_outcomes = [strength.text()], design.endogenous

    def _predictions(self, new_data: Any, estimates: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        estimation, (new, index) = self._estimation, self._structure.read(new_data)
        estimator, means = estimation.estimator, estimation.fit.ranks.means
        variables = estimator.variables(new.x.T, new.z.T, new.d[:, 0])
        slopes, _, controls, _ = (estimates[at] for at in estimation.positions)
        slopes = slopes * ~self._absorbed
        with np.errstate(all="ignore"):
            values = [slopes @ estimator.model.columns(means, variables, own) for own in controls]
        return np.where(np.isnan(self._table.estimate).all(-1), np.nan, np.transpose(values)), index

    def _predicting(self) -> tuple[np.ndarray, Covariances]:
        # Each refit places the knots anew, so its coefficients do not suit this fit's.
        estimation, (slopes, _, controls, _) = self._estimation, self._estimation.positions
        parts = slopes.repeat(len(controls), axis=0), np.tile(controls, (len(slopes), 1))
        return np.hstack(parts), estimation.widened(estimation.sandwich())

    @property
    def _absorbed(self) -> np.ndarray:
        """Which columns are constant at one tau2, and so join any fixed effects."""
        model, groups = self._estimation.estimator.model, self._estimation.rows.groups
        sizes = [len(model.outcome), model.shifts, model.scales]
        return np.repeat([False, bool(groups), False], sizes)

    def _fitted_effects(self) -> Any:
        fit, model = self._estimation.fit, self._estimation.estimator.model
        groups, shifts = fit.regression.groups, model.splines(fit.ranks.means, fit.first.control)[0]
        constants = (fit.slopes[:, self._absorbed] @ shifts).reshape(-1, 1)
        effects = groups.effects(fit.solution.coef).repeat(len(fit.effects), axis=0)
        return effects + constants * (np.arange(groups.size) < groups.counts[0])

    def _corrections(self) -> Iterator[np.ndarray]:
        estimation, rows = self._estimation, self._estimation.design.rows
        estimator, fit = estimation.estimator, estimation.fit
        variables = estimator.variables(rows.x.T, rows.z.T, rows.d[:, 0])
        for change in estimation.correction[estimation.positions[0]] * ~self._absorbed:
            for control in fit.first.control[:, None]:
                yield change @ estimator.model.columns(fit.ranks.means, variables, control)

    def _control_variate_plan(self) -> "Plan":
        from jaxqr._families.structural.rank_pool import RankPlan

        return RankPlan(self._estimation)

    def _first_stage_at(self, taus: np.ndarray) -> QuantRegEstimation:
        estimation, design = self._estimation, self._estimation.design
        (_, (outcome, names, _)), rows = design.equations, design.rows
        own = outcome, rows.d[:, 0], names, estimation.estimator.first_columns(rows).T
        return plain_fit(regression_on(design, *own, design.predict_last), taus, estimation.options)

    @cached_property
    @float64
    def _stages(self) -> dict[str, Any]:
        """The effects need no fit of `d` at each tau2, so those are made only on demand."""
        estimation, grid = self._estimation, self._table.grid
        outcome, first = estimation.design.equations
        facts = [
            replace(self._facts, title=f"The equation for {own.outcome}", outcome=own.outcome)
            for own in (outcome, first)
        ]
        positions = estimation.positions[0]
        if estimation.design.system.uses_control_variate:
            positions = positions[:, None].repeat(len(grid["tau2"]), axis=1)
        else:
            grid = {"tau1": grid["tau1"]}
        lines = tuple(line for line in self._facts.lines if not isinstance(line, Crossings))
        alone = self._first_stage_at(self._table.grid["tau2"])
        return {
            outcome.outcome: Estimates(estimation.table(grid, outcome.terms, positions), facts[0]),
            first.outcome: FirstStageResult(alone, replace(facts[1], lines=lines)),
        }

    @cached_property
    @float64
    def _spread_test(self) -> HypothesisTest | None:  # type: ignore[override]
        alone = self._first_stage_at(np.array(QUARTILES))
        return spread_test(alone, alone.design.outcome, alone.coefficients())

    def _overidentifying(self) -> Table:
        estimation, grid = self._estimation, self._table.grid
        if estimation.design.system.uses_control_variate:
            assert self._structure.as_hybrid is not None
            design = replace(self._structure.as_hybrid(), rows=estimation.design.rows)
            options = estimation.options
            estimation = Estimation(rank_estimator(design, grid.values(), options), design, options)
        model = estimation.estimator.model
        names = {
            f"instruments[{at + 2}]": model.effects - model.further + at
            for at in range(model.further)
        }
        return effects_table(estimation, names)


def _warnings(estimation: RankEstimation) -> Iterator[str]:
    fit, (outcome, first) = estimation.fit, estimation.design.equations
    tau1, tau2 = ({name: taus} for name, taus in estimation.estimator.quantiles.items())
    if np.isnan(fit.ranks.anchors).any():
        yield (
            f"The estimates are NaN: the quantiles of {first.outcome!r} could not be fitted. Look "
            "for nearly collinear controls or instruments."
        )
        return
    yield from failed_fits(FitStatus(f"The fit of {outcome.outcome!r}", tau1, fit.solution.status))
    if (fit.solution.status == Status.CONVERGED).any():
        yield from undefined_terms(tau2, np.isnan(fit.gradient.matrix).any(axis=(1, 2)))
