"""The result of a structural estimator."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.design import padded_rows
from jaxqr._data.messages import warn, where
from jaxqr._diagnostics.first_stage import f_statistics
from jaxqr._families.quantreg.result import QuantileResult
from jaxqr._families.structural.design import Structure
from jaxqr._families.structural.equations import OVERIDENTIFICATION
from jaxqr._families.structural.report import (
    StructuralReport,
    SystemEstimation,
    effects_table,
    equation_crossings,
    equation_table,
    first_stage_grid,
    over_grid,
    system_estimator,
)
from jaxqr._families.structural.system import CellCoefs, by_equation, join
from jaxqr._model.estimation import Estimation
from jaxqr._model.result import Censorable, Instrumented
from jaxqr._policies.result import WithPolicies
from jaxqr._results import hypotheses
from jaxqr._results.covariances import Covariances
from jaxqr._results.estimates import Estimates, Paths
from jaxqr._results.hypotheses import HypothesisTest
from jaxqr._results.storage.results import TABLE, TEST, TEXTS, Field, results_by_outcome
from jaxqr._results.summary import Block, Facts, cell_text, surface_text
from jaxqr._results.surfaces import Surfaces
from jaxqr._results.table import Table, averaged, difference
from jaxqr._runtime import on_numpy
from jaxqr._runtime.resources import in_float64
from jaxqr._solver.core.groups import Groups

if TYPE_CHECKING:
    from jaxqr._policies.plan import Plan


class FirstStageResult(QuantileResult):
    """The regressions of a system's last equation. It is saved as its parent."""

    _fits_lone_rows = False
    _observed_effects = _least_squares = _pseudo_r2 = None

    def _policy_plan(self) -> "Plan":
        raise ValueError("This is a first stage. For its own policies, fit it with quantreg.")

    def marginal_effects(self, variables: Any = None, at: Any = None, by: Any = None) -> Estimates:
        raise ValueError("This is a first stage. For its marginal effects, fit it with quantreg.")


class _LastEquation(FirstStageResult):
    """Such a result from the fit of the whole system."""

    def __init__(self, estimation: SystemEstimation, facts: Facts) -> None:
        self._system, fits = estimation, on_numpy.take_items(estimation.fit.stages[-1].fits, 0)
        self._describe(estimation, self._tabulate(estimation), facts, fits)

    @staticmethod
    def _tabulate(estimation: SystemEstimation) -> Table:
        table = equation_table(estimation, len(estimation.design.equations) - 1)
        return table._replace(grid={"tau": estimation.estimator.taus[-1]})

    def _predictions(self, new_data: Any, estimates: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        return self._system.design.predict_last(self._coefs(estimates), new_data)

    def _fitted_effects(self) -> Any:
        return self._system.fit.stages[-1].fits.effects[0]

    def _corrections(self) -> Iterator[np.ndarray]:
        """Only the outcome's equation is corrected."""
        return iter(())


class StructuralResult(Instrumented, WithPolicies, Censorable, Surfaces):
    """Structural effects over the quantiles of the shocks.

    `predict` gives the structural quantile: the outcome at each row's regressors, with the shocks
    held at `tau1`, `tau2` and so on.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
        >>> fit.predict({"x": 0.0, "d": 40.0}).shape
        (1, 81)
    """

    _kind = "structural"
    _saved: ClassVar[dict[str, Field]] = {
        "stages": results_by_outcome(Estimates, QuantileResult),
        "strengths": TEXTS,
        "shock_slopes": TABLE,
        "spread_test": TEST.optional(),
        **Instrumented._saved,
        **Censorable._saved,
    }
    _fits_lone_rows = False
    _estimation: SystemEstimation

    def __init__(self, estimation: SystemEstimation) -> None:
        self._report = report = StructuralReport(estimation)
        facts = report.facts.with_lines(equation_crossings(estimation, 0))
        super().__init__(estimation, report.table, facts)
        self._first_stage_f = f_statistics(first_stage_grid(report.table), report.strengths)
        self._strengths = [found.text() for found in report.strengths]
        self._first_stage_outcomes = estimation.design.endogenous
        self._spread_test = report.spread.test

    @staticmethod
    def _tabulate(estimation: SystemEstimation) -> Table:
        return effects_table(estimation, estimation.design.structure.effects)

    def _predictions(self, new_data: Any, estimates: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        estimation = self._estimation
        new, index = self._structure.read(new_data)
        rows = by_equation(padded_rows(new, estimation.sample.placement))
        system = estimation.design.system
        values = np.asarray(system.structural_quantiles(self._grid(estimates), rows))
        by_cell = np.moveaxis(over_grid(self._table.grid, values[..., : len(index)]), -1, 0)
        lost, complete = np.isnan(self._table.estimate).all(-1), np.isfinite(new.regressors).all(0)
        if estimation.design.system.scaled and (np.isnan(by_cell[complete]) & ~lost).any():
            warning = (
                "Some predictions are NaN: at that tau2, no instrument gives such a value of the "
                "endogenous variable with a positive spread. control_variate can extrapolate there."
            )
            warn([warning])
        return np.where(lost, np.nan, by_cell), index

    def _behind_cells(self, stages: list[Any]) -> list[np.ndarray]:
        """From an array for each stage to the `CellCoefs`: the outcome's, and any others'."""
        estimation = self._estimation
        count, grid = len(estimation.design.equations), estimation.fit.grid
        first: Any = np.zeros((1, 0), stages[0].dtype)
        for own in stages[count - 1 : 0 : -1]:
            first = join(own, first)
        return [np.broadcast_to(stages[0], grid.outcome.shape), first]

    def _grid(self, estimates: np.ndarray) -> CellCoefs:
        """The coefficients behind each cell, at some `estimates` such as the corrected ones."""
        estimation, grid = self._estimation, self._estimation.fit.grid
        changes = estimates - estimation.estimates + estimation.correction
        stages = [np.nan_to_num(changes[at]) for at in estimation.positions]
        outcome, first = self._behind_cells(stages)
        if grid.system.scaled:
            first = np.hstack([first, np.diff(stages[2], axis=1)[0].repeat(len(first), axis=0)])
        first = np.pad(first, ((0, 0), (0, grid.first_coefs.shape[1] - first.shape[1])))
        return grid._replace(outcome=grid.outcome + outcome, first_coefs=grid.first_coefs + first)

    def _predicting(self) -> tuple[np.ndarray, Covariances]:
        estimation, system = self._estimation, self._estimation.design.system
        outcome, first = self._behind_cells(estimation.positions)
        # A hybrid's instruments are moved until the first stages give the row's own `d`.
        others = [] if system.uses_control_variate else [first[:, None]]
        covariances = (
            estimation.widened(estimation.joint_covariances()) if others else estimation.covariances
        )
        if others and system.scaled:
            # Each refit centres the columns anew, so its coefficients do not suit this fit's.
            covariances = estimation.widened(estimation.sandwich())
            others.append(estimation.positions[2].reshape(1, 1, -1))
        parts = (np.broadcast_to(a, (*outcome.shape[:2], a.shape[2])) for a in (outcome, *others))
        positions = over_grid(self._table.grid, np.concatenate(list(parts), axis=2))
        return positions.reshape(-1, positions.shape[-1]), covariances

    def _fitted_effects(self) -> Any:
        fit, effects = self._estimation.fit, self._estimation.fit.stages[0].fits.effects
        if not fit.grid.system.uses_control_variate:
            # The instruments make up for the first stage's effect, and move y by Chesher's ratio.
            ratios = fit.average.effects[..., list(self._structure.shocks.values())]
            effects = effects - ratios * fit.stages[1].fits.effects[0, :, None]
        return over_grid(self._table.grid, effects)

    def _corrections(self) -> Iterator[np.ndarray]:
        estimation = self._estimation
        grids = self._grid(estimation.estimates), estimation.fit.grid
        rows = by_equation(estimation.design.rows)._replace(groups=Groups())
        for tau1, tau2 in np.ndindex(self._table.estimate.shape[:2]):
            cells = (
                grid._replace(
                    outcome=grid.outcome[tau2, tau1, None, None],
                    first_coefs=grid.first_coefs[tau2, None],
                )
                for grid in grids
            )
            after, before = (cell.system.structural_quantiles(cell, rows)[0, 0] for cell in cells)
            yield np.asarray(after - before)

    @cached_property
    def _stages(self) -> dict[str, Any]:
        """Made on first use, since their standard errors cost as much as those of the effects."""
        estimation, report, stages = self._estimation, self._report, {}
        for index, (outcome, *_) in enumerate(estimation.design.equations):
            facts = replace(report.facts, title=f"The equation for {outcome}", outcome=outcome)
            stages[outcome] = (
                Estimates(equation_table(estimation, index, report.spoilt[index]), facts)
                if index < len(report.spoilt) - 1
                else _LastEquation(estimation, facts)
            )
        return stages

    def _policy_plan(self) -> "Plan":
        if not self._estimation.design.system.uses_control_variate:
            return super()._policy_plan()
        return self._control_variate_plan()

    def _control_variate_plan(self) -> "Plan":
        from jaxqr._families.structural.pool import TriangularPlan

        return TriangularPlan(self._estimation)

    @cached_property
    def _first_stage_outcomes(self) -> list[str]:
        """For a loaded result; a fit sets them."""
        return list(self._stages)[1:]

    @property
    def stages(self) -> dict[str, Estimates]:
        """Each equation's own regressions, by the name of its left-hand side.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> list(fit.stages)
            ['y', 'd']
        """
        return dict(self._stages)

    @property
    def first_stage(self) -> QuantileResult:
        """The regressions of the last equation; their `tau` is that equation's.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> fit.first_stage.coef()[0.5].round().to_dict()
            {'Intercept': 1.0, 'x': 2.0, 'z': 3.0}
        """
        return list(self._stages.values())[-1]

    @property
    def second_stage(self) -> Estimates:
        """The regressions of the outcome.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> fit.second_stage.coef()[0.5, 0.5].index.tolist()[:5]
            ['Intercept', 'x', 'd', 'd:control_variate', 'd:control_variate[2]']
        """
        return next(iter(self._stages.values()))

    @property
    def _structure(self) -> Structure:
        return self._estimation.design.structure

    @property
    def _endogenous(self) -> list[str]:
        """Those of the endogenous variables that have an effect."""
        return [name for name in self._first_stage_outcomes if name in self._table.terms]

    def _blocks(self) -> list[Block | str]:
        several = self._table.estimate[..., 0].size > 1
        surfaces = [
            surface_text(self._table.select([name], {})) for name in self._endogenous * several
        ]
        return [*surfaces, cell_text(self._table), *self._observed_blocks(), *self._strengths]

    def mean_quantile_effect(self) -> Paths:
        """The effects at each `tau1`, averaged over the other quantiles of the grid.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> round(fit.mean_quantile_effect().coef()[0.9, "d"])
            11
        """
        return Paths(*self._mean("Mean quantile effect", 1))

    def mean_effect(self) -> Estimates:
        """The effects averaged over the whole grid.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> round(fit.mean_effect().coef()["d"])
            5
        """
        return Estimates(*self._mean("Mean effect", 0))

    def _mean(self, title: str, kept: int) -> tuple[Table, Facts]:
        spans = list(self._table.grid.items())[kept:]
        over = " and ".join(f"{name} from {t.min():g} to {t.max():g}" for name, t in spans)
        mean = averaged(self._table, kept)
        lines, warnings = [f"A trimmed average, over {over}"], []
        grid, lost = self._table.grid, np.isnan(self._table.estimate).all(axis=-1)
        if lost.any() and np.isfinite(mean.estimate).any():
            if (lost == lost[:1]).all():
                grid, lost = first_stage_grid(self._table), lost[0]
            warnings += [f"The mean leaves out {where(grid, lost)}, where the effects are NaN."]
        if np.isnan(mean.std_error).any():
            warnings += [
                "A mean, or its standard error, is NaN: no cell has an estimate, or one has no "
                "standard error. Refit without those cells."
            ]
        warn(warnings)
        return mean, self._facts.derived(title, lines, warnings)

    def test_first_stage_spread(self) -> HypothesisTest:
        """Test that the first stage's slopes are the same at its two quartiles.

        If they differ, its spread moves, and `control="residual"` is biased. In a system it is the
        test of the last equation.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> fit.test_first_stage_spread().p_value < 0.05
            False
        """
        if self._spread_test is None:
            raise ValueError(
                "This result has no such test. It needs quartile fits with standard errors; for "
                "equations, a linear last one with a constant, whose residual is the control "
                "variate; and for a saved result, version 2 of the format. Use "
                "quantreg(first stage, data, [0.25, 0.75]).test_equal()."
            )
        return self._spread_test

    def test_exogeneity(self) -> HypothesisTest:
        """Test that the outcome does not move with a first stage's shock, by cell and overall.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> fit.test_exogeneity().p_value < 0.05
            True
        """
        table = self._shock_slopes
        return hypotheses.all_zero(f"{', '.join(table.terms)}: exogenous in every cell", table)

    @cached_property
    def _shock_slopes(self) -> Table:
        lost = np.isnan(self._table.estimate[..., 0])
        return effects_table(self._estimation, self._structure.shocks, lost)._replace(ratio=None)

    def test_specification(self, other: "StructuralResult") -> HypothesisTest:
        """Test that another estimator, on the same rows, grid and options, has the same effects.

        Between `control_variate` and `average_derivative` this tests the former's assumptions.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z]", data, model="scale")
            >>> other = jaxqr.average_derivative("y ~ x + [d ~ z]", data, model="scale")
            >>> len(fit.test_specification(other).cells)
            81
        """
        names = self._endogenous
        _check_comparable(self, other, names)
        ours, theirs = self._table.select(names, {}), other._table.select(names, {})
        gap = difference(
            ours, theirs, *(fit._estimation.joint_covariances() for fit in (self, other))
        )
        return hypotheses.all_zero("both fits have the same effect in every cell", gap)

    def test_overidentification(self) -> HypothesisTest:
        """Test that every instrument gives the same effect, in each cell and overall.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.control_variate("y ~ x + [d ~ z1 + z2]", data, 0.5, 0.5)
            >>> fit.test_overidentification().df
            1
        """
        design = self._estimation.design
        instruments, df = design.instruments, len(design.instruments) - len(design.endogenous)
        if df == 0:
            raise ValueError("The test needs more instruments than endogenous variables. Add one.")
        with in_float64():
            table = self._overidentifying()._replace(ratio=None)
        hypothesis = f"{', '.join(instruments)}: the same effect in every cell"
        return hypotheses.all_zero(hypothesis, table, df)

    def _overidentifying(self) -> Table:
        """What is zero in every cell if the instruments agree."""
        design, options = self._estimation.design, self._estimation.options
        positions = {name: index for index, name in enumerate(design.instruments)}
        if design.system.uses_control_variate:
            if self._structure.as_hybrid is None:
                raise ValueError("This test needs hybrids: fit by average_derivative.")
            design = replace(self._structure.as_hybrid(), rows=design.rows)
        design = replace(design, system=design.system.with_effect_rule(OVERIDENTIFICATION))
        estimator = system_estimator(design, self._table.grid.values(), options)
        lost = np.isnan(self._table.estimate[..., 0])
        return effects_table(Estimation(estimator, design, options), positions, lost)


def _check_comparable(fit: StructuralResult, other: Any, names: list[str]) -> None:
    def basis(result: StructuralResult) -> list[Any]:
        rows, sample = result._estimation.design.rows, result._estimation.sample
        variables = rows.y, rows.d, rows.weight, rows.share
        clusters = (way.codes for way in result._estimation.clustered.clusters)
        return [*variables, *clusters, sample.time_order, *result._table.grid.values()]

    def covariance_options(result: StructuralResult) -> tuple[Any, ...]:
        options = result._estimation.options
        return (
            options.vcov,
            options.lag_count(result._estimation.sample),
            options.draw_count,
            options.seed,
        )

    if not (
        isinstance(other, StructuralResult)
        and other._endogenous == names
        and covariance_options(fit) == covariance_options(other)
        and len(basis(fit)) == len(basis(other))
        and all(map(np.array_equal, basis(fit), basis(other)))
    ):
        raise ValueError(
            "The other fit must be a structural one of the same outcome and endogenous variables, "
            "with the same rows, weights, clusters, quantiles, vcov and seed. Refit it so."
        )
