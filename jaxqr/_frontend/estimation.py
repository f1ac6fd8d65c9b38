"""A specification, fitted: the passage from NumPy to the estimators and back."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxqr._estimators import recursive
from jaxqr._estimators.recursive import Fit, Problem
from jaxqr._frontend.covariances import Resampled, Sandwich, Source
from jaxqr._frontend.options import Options
from jaxqr._frontend.specification import Specification, padded
from jaxqr._frontend.table import Errors, Table
from jaxqr._inference.bootstrap import bootstrap
from jaxqr._inference.influence import Sampling


class Estimation:
    """Every estimate of a system with its error. Arrays over a grid have tau1 as the first axis.

    Attributes:
        fit: The estimator's output, in NumPy.
        source: The covariances of the vector of estimates.
        failed_draws: How many bootstrap draws lost an estimate that the fit itself has.
    """

    def __init__(
        self,
        specification: Specification,
        grid: dict[str, np.ndarray],
        options: Options,
        bandwidth: float = 0.0,
    ) -> None:
        self.specification, self.grid, self.options = specification, grid, options
        sample = specification.sample
        self._lags = options.lag_count(len(sample.frame))
        problem = Problem._make([
            specification.system,
            specification.values.padded_rows(sample.weights, sample.shares),
            tuple(grid.values()),
            tuple(side.start for side in specification.sides),
            np.float64(bandwidth) if bandwidth else None,
        ])  # fmt: skip
        fit = recursive.fit_system(jax.device_put(problem), options.method)
        self.fit: Fit = jax.device_get(fit)
        self._estimates = np.array(recursive.estimates(fit))
        self._positions = list(self._layout())

        self.failed_draws = 0
        self.source = (
            self._resample(problem) if options.vcov == "bootstrap" else self._sandwich(problem)
        )
        variance = self.source(np.arange(len(self._estimates))[:, None]).ravel()
        usable = np.asarray(recursive.resolved(fit)) & (variance > 0) & np.isfinite(variance)
        self._std_errors = np.sqrt(np.where(usable, variance, np.nan))

    def _layout(self) -> Iterator[np.ndarray]:
        parts = [stage.solution.coef for stage in self.fit.stages]
        start = 0
        for part in parts + ([] if self.fit.average is None else [self.fit.average.effects]):
            yield start + np.arange(part.size).reshape(part.shape)
            start += part.size

    def _sandwich(self, problem: Problem) -> Source:
        sample = self.specification.sample
        order, clusters = np.arange(len(problem.rows.weight)), None
        if sample.clusters is not None:
            order = np.argsort(padded(sample.clusters), kind="stable")
            clusters = padded(sample.clusters)[order]
        elif sample.time_order is not None:
            order[: len(sample.time_order)] = sample.time_order
        independent = clusters is None and self._lags == 0
        taus = np.full(len(self._estimates), np.nan)
        if independent:
            taus[self._positions[len(self.grid) - 1]] = np.asarray(problem.taus[-1])[:, None]
        influence = jax.device_get(recursive.influence(problem, self.fit, independent))
        return Sandwich((influence,), Sampling(order, clusters, self._lags), taus)

    def _resample(self, problem: Problem) -> Source:
        clusters, count = self.specification.sample.clusters, len(problem.rows.weight)
        estimate = Partial(recursive.reweighted_estimates, problem, self.options.method)
        widest = max(len(start) for start in problem.starts)
        draws = bootstrap(
            jax.device_put(estimate),
            np.arange(count) if clusters is None else padded(clusters),
            jax.random.key(self.options.seed),
            self.options.draw_count,
            draw_bytes=8 * count * (4 * widest + len(problem.taus[0])),
        )
        lost = np.isnan(np.asarray(draws)) & np.isfinite(self._estimates)
        self.failed_draws = int(lost.any(axis=1).sum())
        return Resampled(np.asarray(draws))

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
        return self._table(grid, terms, self.over(grid, self._positions[index]), lost)

    def effects(self, terms: dict[str, int], lost: Any) -> Table:
        """The effects at these positions, NaN in the `lost` cells."""
        positions = self.over(self.grid, self._positions[-1])[..., list(terms.values())]
        return self._table(self.grid, list(terms), positions, lost)

    def _table(
        self, grid: dict[str, np.ndarray], terms: list[str], positions: np.ndarray, lost: Any
    ) -> Table:
        estimate = np.where(np.expand_dims(lost, -1), np.nan, self._estimates[positions])
        std_error = np.where(np.isnan(estimate), np.nan, self._std_errors[positions])
        sample = self.specification.sample
        units = len(sample.frame) if sample.clusters is None else int(sample.clusters.max()) + 1
        if self.options.vcov == "bootstrap":
            units = min(units, self.options.draw_count)
        errors = Errors(self.source, positions, units, self.options.seed)
        return Table(grid, terms, estimate, std_error, errors)
