"""A specification, fitted: the passage from NumPy to a recursive system and back."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators.triangular import recursive
from jaxqr._estimators.triangular.influence import effect_variances, independent_root, influence
from jaxqr._estimators.triangular.linear_system import LinearSystem
from jaxqr._estimators.triangular.recursive import Fit, Problem
from jaxqr._frontend.estimation import Change, Estimation
from jaxqr._frontend.footprint import check_design, check_grid
from jaxqr._frontend.options import Options
from jaxqr._frontend.specification import Specification
from jaxqr._frontend.table import Table
from jaxqr._inference.influence import Influence


class SystemEstimation(Estimation):
    """Every estimate of a system with its error. Arrays over a grid have tau1 as the first axis.

    Attributes:
        fit: The estimator's output, in NumPy.
    """

    def __init__(
        self,
        specification: Specification,
        grid: dict[str, np.ndarray],
        options: Options,
        bandwidth: float = 0.0,
    ) -> None:
        super().__init__(specification.sample, options)
        self.specification, self.grid, self._bandwidth = specification, grid, bandwidth
        columns = max(len(side.terms) for side in specification.sides)
        check_design(len(self.sample.frame), columns)
        fitted = list(grid.values())[: None if specification.system.coupled else 1]
        check_grid(math.prod(len(taus) for taus in fitted), columns)
        self._problem = Problem._make([
            specification.system,
            specification.values.rows(self.sample),
            tuple(grid.values()),
            tuple(side.start for side in specification.sides),
            (np.float64(bandwidth),) * len(grid) if bandwidth else None,
        ])  # fmt: skip
        fit = recursive.fit_system(self.put(self._problem), options.method)
        self.fit: Fit = jax.device_get(fit)
        self._infer(recursive.estimates(self.fit), recursive.resolved(fit))
        built_in = isinstance(specification.system, LinearSystem) and fit.average is not None
        if built_in and self.sampling.independent and options.vcov != "bootstrap":
            self._variances[self.positions[-1]] = effect_variances(self.put(self._problem), fit)

    def influence(self, independent: bool) -> Influence:
        return influence(self._problem, self.fit, independent)

    def _stand_in_taus(self) -> np.ndarray:
        taus = super()._stand_in_taus()
        taus[self.positions[len(self.grid) - 1]] = list(self.grid.values())[-1][:, None]
        return taus

    def _stand_in_root(self) -> np.ndarray | None:
        if not self.specification.system.is_linear(len(self.grid) - 1):
            return None
        root = np.asarray(independent_root(*self.put((self._problem, self.fit))))
        return root.reshape(-1, root.shape[-1])

    def _resampler(self) -> tuple[Callable[[Array], Any], int]:
        problem, coefs = self._problem, [stage.solution.coef for stage in self.fit.stages]
        estimate = Partial(recursive.reweighted_estimates, problem, self.options.method, coefs)
        columns = 4 * max(len(start) for start in problem.starts) + len(problem.taus[0])
        return estimate, 8 * len(problem.rows.weight) * columns

    def refit(self, change: Change, cell: tuple[int, ...]) -> Table:
        """A cell with one axis is one of the last equation."""
        at = (0,) * (len(self.grid) - len(cell)) + cell
        grid = {name: taus[[i]] for (name, taus), i in zip(self.grid.items(), at, strict=True)}
        model, (y, *later) = self.specification, self.specification.values.y
        values = model.values._replace(y=(y - change.shift, *later))
        model = model._replace(sample=change.of_sample(self.sample), values=values)
        refitted = SystemEstimation(model, grid, self.options, self._bandwidth)
        if model.structure is None or len(cell) == 1:
            return refitted.coefficients(len(grid) - 1)
        return refitted.effects(model.structure.effects, False)

    def outcome_and_instruments(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        structure, values = self.specification.structure, self.specification.values
        assert structure is not None
        return values.y[0], dict(zip(structure.instruments, values.z.T, strict=True))

    def grid_of(self, index: int) -> dict[str, np.ndarray]:
        """The quantiles on which an equation's fits depend."""
        stop = None if self.specification.system.coupled else index + 1
        return dict(list(self.grid.items())[index:stop])

    def over(self, grid: dict[str, np.ndarray], array: Any) -> np.ndarray:
        """An array with the axes (column, tau, ...), with those of `grid` instead."""
        shape = [len(taus) for taus in grid.values()][::-1]
        axes = list(range(len(shape)))
        return np.moveaxis(np.reshape(array, (*shape, *array.shape[2:])), axes, axes[::-1])

    def coefficients(self, index: int, lost: Any = False) -> Table:
        """An equation's coefficients, NaN in the `lost` cells."""
        grid, terms = self.grid_of(index), self.specification.sides[index].terms
        return self.table(grid, terms, self.over(grid, self.positions[index]), lost)

    def effects(self, terms: dict[str, int], lost: Any) -> Table:
        """The effects at these positions, NaN in the `lost` cells."""
        positions = self.over(self.grid, self.positions[-1])[..., list(terms.values())]
        return self.table(self.grid, list(terms), positions, lost)
