"""A fitted system's tables, the tests of its first stages, and its warnings.

An array over a grid has the first equation's quantile as its first axis.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxqr._data.arguments import check_cells
from jaxqr._data.messages import argument, where
from jaxqr._diagnostics.first_stage import (
    FirstStageTest,
    wald_statistics,
)
from jaxqr._diagnostics.report import FitStatus, Report, facts_of, failed_fits, with_censoring
from jaxqr._families.structural.design import SystemDesign
from jaxqr._families.structural.equations import Equations
from jaxqr._families.structural.estimator import TriangularSystem
from jaxqr._families.structural.fit import SystemFit
from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.system import Step, by_equation
from jaxqr._inference.regression import QUARTILES, FitMethod
from jaxqr._model.covariance import sampling_df
from jaxqr._model.estimation import AnyEstimation, Estimation
from jaxqr._model.options import Options
from jaxqr._results import hypotheses
from jaxqr._results.hypotheses import HypothesisTest, p_text
from jaxqr._results.summary import Crossings
from jaxqr._results.table import Table
from jaxqr._runtime.resources import check_design, check_grid
from jaxqr._solver.core.solution import Status

_FEW_VALUES = 20
_SIGNIFICANCE = 0.05
_MANY_FLOORED = 0.1


SystemEstimation = Estimation[TriangularSystem, SystemFit, SystemDesign]


def system_estimator(
    design: SystemDesign,
    taus: Iterable[np.ndarray],
    options: Options,
    quartiles: bool = False,
) -> TriangularSystem:
    """The estimator at each equation's quantiles. Raises if the job cannot fit in memory."""
    taus, system = tuple(taus), design.system
    check_cells(math.prod(map(len, taus)))
    check_design(len(design.sample.frame), max(system.sizes))
    fitted = taus if system.uses_control_variate else taus[:1]
    check_grid(math.prod(map(len, fitted)), max(system.sizes), design.rows.groups.size)
    return TriangularSystem(
        system,
        FitMethod(bool(options.optimal_weights), options.rule),
        taus,
        tuple(equation.start for equation in design.equations),
        quartiles,
    )


def equation_grid(estimation: SystemEstimation, index: int) -> dict[str, np.ndarray]:
    """The quantiles on which an equation's fits depend."""
    stop = None if estimation.design.system.uses_control_variate else index + 1
    return dict(list(estimation.estimator.quantiles.items())[index:stop])


def over_grid(grid: dict[str, np.ndarray], array: Any) -> np.ndarray:
    """An array with the axes (tau2, tau, ...), with those of `grid` instead."""
    shape = [len(taus) for taus in grid.values()][::-1]
    axes = list(range(len(shape)))
    return np.moveaxis(np.reshape(array, (*shape, *array.shape[2:])), axes, axes[::-1])


def equation_table(estimation: SystemEstimation, index: int, lost: Any = False) -> Table:
    """An equation's coefficients, NaN in the `lost` cells."""
    grid, terms = equation_grid(estimation, index), estimation.design.equations[index].terms
    return estimation.table(grid, terms, over_grid(grid, estimation.positions[index]), lost)


def effects_table(
    estimation: Estimation[Any, Any, SystemDesign], terms: dict[str, int], lost: Any = False
) -> Table:
    """The effects at these positions, NaN in the `lost` cells."""
    grid = estimation.estimator.quantiles
    positions = over_grid(grid, estimation.positions[-1])[..., list(terms.values())]
    return estimation.table(grid, list(terms), positions, lost)


def equation_crossings(estimation: SystemEstimation, index: int) -> list[Crossings]:
    """The fact of an equation's crossings, if it has several quantiles."""
    taus, *others = equation_grid(estimation, index).values()
    rows = int(np.asarray(estimation.fit.stages[index].fits.crossings).max())
    if index == 0 and estimation.design.restrictions:
        return []
    return [Crossings(rows, bool(others))] * (len(taus) > 1)


def equation_status(estimation: SystemEstimation, index: int, spoilt: Any) -> FitStatus:
    """That of one equation's fits, outside the cells that are `spoilt` already."""
    design, grid = estimation.design, equation_grid(estimation, index)
    status = over_grid(grid, estimation.fit.stages[index].fits.solution.status)
    name, linear = f"The fit of {design.equations[index].outcome!r}", design.system.is_linear(index)
    return FitStatus(name, grid, np.where(spoilt, Status.CONVERGED, status), linear)


def first_stage_test(estimation: SystemEstimation, index: int) -> FirstStageTest:
    """Test the instruments in an equation after the first."""
    design, table = estimation.design, equation_table(estimation, index)
    cells = table.estimate.shape[:-1]
    slope, jacobian, moves = (
        over_grid(table.grid, part).reshape(-1, *part.shape[2:])
        for part in estimation.fit.relevance[index - 1]
    )
    used = np.nan_to_num(jacobian).any(axis=(0, 2))
    groups = np.arange(table.estimate.size).reshape(len(slope), -1)
    unknown = np.isnan(table.std_error).reshape(groups.shape)
    gradient = jacobian[:, used]
    blocks = gradient @ np.nan_to_num(table.covariance(groups)) @ gradient.mT
    known = ~(gradient.any(axis=1) & unknown).any(axis=1)
    statistics = np.where(known, wald_statistics(slope[:, used], blocks), np.nan)
    flat = ~moves & np.isfinite(table.estimate).all(axis=-1).ravel()
    f_statistic = np.where(flat, 0, statistics).reshape(cells)
    names = [name for name, enters in zip(design.instruments, used, strict=True) if enters]
    outcome = design.equations[index].outcome
    return FirstStageTest(
        outcome, names, table.grid, f_statistic, flat.reshape(cells), len(design.equations) > 2
    )


def few_values(name: str, d: np.ndarray) -> Iterator[str]:
    if (count := len(np.unique(d))) < min(_FEW_VALUES, len(d) / 2):
        yield (
            f"The endogenous variable {name!r} takes only {count} distinct values, and this "
            f"control assumes a continuous one. Use a formula with {argument('control', 'rank')}, "
            "or jaxqr.ivqr."
        )


def undefined_terms(grid: dict[str, np.ndarray], undefined: Any) -> Iterator[str]:
    if undefined.any():
        yield (
            f"The effects are NaN at {where(grid, undefined)}: for some rows the instruments have "
            "no slope, or the first stage puts the endogenous variable where a term is undefined. "
            f"Give those rows no {argument('average_weights')}; for a logarithm, write "
            "[np.log(d) ~ z]."
        )


_GRID = {"tau2": np.array(QUARTILES)}


def has_spread_test(design: SystemDesign) -> bool:
    """For equations, only if the last one is linear and its residual is a control variate."""
    system = design.system
    if not isinstance(system, Equations):
        return True
    last = system.equations[-1]
    return system.uses_control_variate and last.linear and last.control is None


def spread_test(
    estimation: AnyEstimation, outcome: str, quartiles: Table, constant: np.ndarray | None = None
) -> HypothesisTest | None:
    """That the last equation's slopes agree at both `quartiles`. A formula's constant is first."""
    absorbed = bool(estimation.sample.fixed_effects)
    if constant is None:
        constant = (np.arange(len(quartiles.terms)) == 0) & (not absorbed)
    slopes = np.flatnonzero(~constant & np.isfinite(quartiles.std_error).all(axis=0))
    if not (constant.any() or absorbed) or not len(slopes):
        return None
    hypothesis = f"{outcome}: the same interquartile range at every row"
    df = sampling_df(estimation.clustered, estimation.options)
    return hypotheses.equal_at_two(hypothesis, quartiles.take(slopes), df)


class Spread:
    """The last equation's fitted interquartile range.

    Attributes:
        test: That it is the same at every row (Koenker and Bassett, 1982), if that can be tested.
        floored: In a scaled system, at how many rows it is on its floor.
    """

    def __init__(self, estimation: SystemEstimation) -> None:
        self._estimation, self._name = estimation, estimation.design.endogenous[-1]
        self.test = None if estimation.fit.quartiles is None else self._test()
        self.floored, self._vanishes, system = 0, False, estimation.design.system
        if isinstance(system, LinearSystem) and system.scaled:
            rows, count = by_equation(estimation.rows), len(estimation.sample.frame)
            at = system.at_quantiles(
                estimation.fit.grid.first_coefs, rows, system.first_columns(rows)
            )
            self.floored = int(np.sum(at.s[:count] <= at.least))
            self._vanishes = np.isnan(at.least) and np.isfinite(at.s).all()

    def _test(self) -> HypothesisTest | None:
        estimation, design = self._estimation, self._estimation.design
        count, names = len(design.equations), design.equations[-1]
        table = estimation.table(_GRID, names.terms, estimation.positions[count][0])
        if not isinstance(design.system, Equations):
            return spread_test(estimation, names.outcome, table)
        inputs: Any = names.start, np.zeros(0), by_equation(estimation.rows)
        columns = np.asarray(Step(design.system, count - 1).tangent(*inputs)[0])
        return spread_test(estimation, names.outcome, table, np.ptp(columns, 1) == 0)

    def lines(self) -> Iterator[str]:
        """For the summary."""
        if self.test is not None:
            yield f"Test that the spread of {self._name} is constant: {p_text(self.test.p_value)}"
        if self._estimation.design.system.scaled:
            yield f"Rows at which its fitted spread is raised to the floor: {self.floored:,}"

    def warnings(self) -> Iterator[str]:
        """That the residual will not do, or that the scaled one is in doubt."""
        design, name = self._estimation.design, self._name
        if design.system.scaled:
            yield from self._scaled_warnings()
        elif self.test is not None and self.test.p_value < _SIGNIFICANCE:
            cure = f"Use {argument('control', 'rank')}."
            if isinstance(design.system, Equations):
                cure = (
                    f"Give its Equation a control; or with a formula, {cure[0].lower()}{cure[1:]}"
                )
            yield (
                f"The spread of {name!r} moves with the controls or the instruments "
                f"({p_text(self.test.p_value)}), so its residual is not the shock, and the "
                f"effects can be far from the truth. {cure}"
            )

    def _scaled_warnings(self) -> Iterator[str]:
        name, rows = self._name, len(self._estimation.sample.frame)
        quartiles = self._estimation.fit.quartiles
        assert quartiles is not None
        status = quartiles.fits.solution.status[0]
        yield from failed_fits(FitStatus(f"A quartile fit of {name!r}", _GRID, status))
        if self._vanishes:
            yield (
                f"The quartiles of {name!r} are equal, so it has no spread to scale by, and the "
                f"effects are NaN. Use {argument('control', 'rank')}, or jaxqr.ivqr."
            )
        if self.floored > _MANY_FLOORED * rows:
            yield (
                f"The fitted spread of {name!r} is near zero or negative at {self.floored:,} of "
                f"{rows:,} rows, so their shocks are in doubt. Add terms to the first stage, or "
                "transform the variable, as by a logarithm."
            )


class StructuralReport:
    """A system's table, and its account of itself.

    Attributes:
        strengths: Those of the instruments, in each equation after the first.
        spread: That of the last equation.
        table: The effects.
        spoilt: For each equation, the cells at which those after it have failed.
        facts: Without the crossings, which each equation has of its own.
    """

    def __init__(self, estimation: SystemEstimation) -> None:
        design, count = estimation.design, len(estimation.design.equations)
        self._estimation = estimation
        self.strengths = [first_stage_test(estimation, index) for index in range(1, count)]
        self.spread = Spread(estimation)
        table = effects_table(estimation, design.structure.effects, _lost(self.strengths))
        self.table = table.marked(_on_common_axes([found.weak for found in self.strengths]))
        # Only control variates carry the trouble of later equations into an equation's own fits.
        carried = design.system.uses_control_variate
        self.spoilt = [
            _lost(self.strengths[index:]) | _failed_after(estimation, index)
            if carried and index < count - 1
            else np.False_
            for index in range(count)
        ]
        fits = [equation_status(estimation, *pair) for pair in enumerate(self.spoilt)]
        own = self.spread.lines(), self._warnings(), self.strengths, fits
        outside = estimation.fit.stages[0].score_jacobian.outside
        report = with_censoring(estimation, Report(title_of(design), self.table, *own), outside)
        self.table, self.facts = report.table, facts_of(estimation, report)

    def _warnings(self) -> Iterator[str]:
        estimation, design = self._estimation, self._estimation.design
        for name, d in zip(design.endogenous, design.rows.d.T, strict=True):
            yield from few_values(name, d)
        yield from self.spread.warnings()
        grid, defined = first_stage_grid(self.table), estimation.fit.average.defined
        yield from undefined_terms(grid, over_grid(grid, ~defined[None]))


def title_of(design: SystemDesign) -> str:
    return (
        "Control variate" if design.system.uses_control_variate else "Weighted average derivative"
    )


def first_stage_grid(table: Table) -> dict[str, np.ndarray]:
    """The quantiles of all equations except the outcome's."""
    return dict(list(table.grid.items())[1:])


def _lost(strengths: list[FirstStageTest]) -> np.ndarray:
    """Where any of these consecutive equations is unidentified, with an axis for each."""
    return _on_common_axes([found.unidentified for found in strengths])


def _on_common_axes(masks: list[np.ndarray]) -> np.ndarray:
    lost = np.zeros((), bool)
    for remaining, mask in enumerate(masks[::-1], start=1):
        lost = lost | mask.reshape(mask.shape + (1,) * (remaining - mask.ndim))
    return lost


def _failed_after(estimation: SystemEstimation, index: int) -> np.ndarray:
    later = range(index + 1, len(estimation.design.equations))
    return _on_common_axes(
        [np.isnan(equation_table(estimation, i).estimate[..., 0]) for i in later]
    )
