"""What `quantreg` and the structural estimators share: a triangular system's tables and warnings.

An array over a grid has the first equation's quantile as its first axis.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxqr._data.arguments import check_cells
from jaxqr._data.systems.design import SystemDesign
from jaxqr._estimators.triangular.estimator import TriangularSystem, by_equation
from jaxqr._estimators.triangular.stage import StageMethod
from jaxqr._estimators.triangular.system import Step
from jaxqr._models.diagnostics import failed_fits
from jaxqr._models.estimation import Estimation
from jaxqr._models.options import Options
from jaxqr._results.summary import Crossings
from jaxqr._results.table import Table
from jaxqr._runtime.resources import check_design, check_grid
from jaxqr._solver.core.solution import Status

SystemEstimation = Estimation[TriangularSystem, SystemDesign]


def system_estimator(
    design: SystemDesign,
    taus: Iterable[np.ndarray],
    options: Options,
    bandwidth: float = 0.0,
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
        StageMethod(bool(options.optimal_weights), options.rule, quartiles),
        taus,
        tuple(equation.start for equation in design.equations),
        (np.float64(bandwidth),) * len(taus) if bandwidth else None,
    )


def equation_grid(estimation: SystemEstimation, index: int) -> dict[str, np.ndarray]:
    """The quantiles on which an equation's fits depend."""
    stop = None if estimation.design.system.uses_control_variate else index + 1
    return dict(list(estimation.estimator.quantiles.items())[index:stop])


def over_grid(grid: dict[str, np.ndarray], array: Any) -> np.ndarray:
    """An array with the axes (column, tau, ...), with those of `grid` instead."""
    shape = [len(taus) for taus in grid.values()][::-1]
    axes = list(range(len(shape)))
    return np.moveaxis(np.reshape(array, (*shape, *array.shape[2:])), axes, axes[::-1])


def equation_table(estimation: SystemEstimation, index: int, lost: Any = False) -> Table:
    """An equation's coefficients, NaN in the `lost` cells."""
    grid, terms = equation_grid(estimation, index), estimation.design.equations[index].terms
    return estimation.table(grid, terms, over_grid(grid, estimation.positions[index]), lost)


def effects_table(
    estimation: Estimation[Any, SystemDesign], terms: dict[str, int], lost: Any = False
) -> Table:
    """The effects at these positions, NaN in the `lost` cells."""
    grid = estimation.estimator.quantiles
    positions = over_grid(grid, estimation.positions[-1])[..., list(terms.values())]
    return estimation.table(grid, list(terms), positions, lost)


def stage_columns(estimation: SystemEstimation, index: int, column: int) -> np.ndarray:
    """A linear equation's design on the sample, in one grid column: (p, n)."""
    stage, step = estimation.fit.stages[index], Step(estimation.design.system, index)
    inputs = stage.solution.coef[column, 0], stage.given.first_coefs[column]
    Xt, _ = step.tangent(*inputs, by_equation(estimation.rows))
    return np.asarray(Xt)[:, estimation.order.places(len(estimation.sample.frame))]


def equation_crossings(estimation: SystemEstimation, index: int) -> list[Crossings]:
    """The fact of an equation's crossings, if it has several quantiles."""
    taus, *others = equation_grid(estimation, index).values()
    rows = int(estimation.fit.stages[index].linearisation.crossings.max())
    return [Crossings(rows, bool(others))] * (len(taus) > 1)


def equation_warnings(
    estimation: SystemEstimation, index: int, name: str, spoilt: Any = False
) -> Iterator[str]:
    """The warnings about one equation, outside the cells that are `spoilt` already."""
    grid, status = equation_grid(estimation, index), estimation.fit.stages[index].solution.status
    status = np.where(spoilt, Status.CONVERGED, over_grid(grid, status))
    linear = estimation.design.system.is_linear(index)
    yield from failed_fits(name, grid, status, linear)
