"""The one driver. It runs any `Estimator` on any `Design`, and gives the estimates a covariance."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxqr._data.design import Design, LinearDesign, padded_rows
from jaxqr._data.sample import Sample
from jaxqr._estimators.estimator import Estimator, reweighted
from jaxqr._inference.bootstrap import bootstrap
from jaxqr._inference.influence import Sampling, on_one_estimate
from jaxqr._models import diagnostics
from jaxqr._models.options import Options
from jaxqr._results.covariances import Factored, Resampled, Sandwich, Source
from jaxqr._results.estimates import Estimates
from jaxqr._results.facts import Facts, Line
from jaxqr._results.table import JointCovariance, Table
from jaxqr._results.warnings import warn
from jaxqr._runtime.staging import float64, in_float64

EstimatorT = TypeVar("EstimatorT", bound=Estimator)
DesignT = TypeVar("DesignT", bound=Design)
ResultT = TypeVar("ResultT", bound=Estimates)


def estimate(
    estimator: Estimator, design: Design, options: Options, result: Callable[[Any], ResultT]
) -> ResultT:
    """Fit, make the `result` of the `Estimation`, and give its warnings."""
    with in_float64():
        made = result(Estimation(estimator, design, options))
    warn(made._facts.warnings)
    return made


class Change(NamedTuple):
    """Data that differ from a fit's: a factor on each row's weight, and a fall in its outcome."""

    keep: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0


class Estimation(Generic[EstimatorT, DesignT]):
    """An estimator fitted to a design: one vector of estimates, and their covariances.

    Attributes:
        rows: The design's rows, padded.
        sampling: How they depend on each other.
        put: Takes NumPy's arrays to where they are computed on.
        fit: The estimator's fit, in NumPy.
        estimates: Its arrays of estimates, flattened and end to end.
        positions: Where each lies in that vector, in the form of the estimator's own estimates.
        source: The vector's covariances.
        failed_draws: How many bootstrap draws lost an estimate that the fit itself has.
    """

    @float64
    def __init__(self, estimator: EstimatorT, design: DesignT, options: Options) -> None:
        self.estimator, self.design, self.options = estimator, design, options
        self.sample, self.put = design.sample, design.sample.placement.put
        self.rows = padded_rows(design.rows, self.sample.placement)
        self.sampling = _sampling(self.sample, options.lag_count(len(self.sample.frame)))

        placed, rows, sampling = self.put((estimator, self.rows, self.sampling))
        fit = placed.fit(rows, sampling)
        self.fit: Any = jax.device_get(fit)
        estimates = jax.device_get(placed.estimates(rows, fit))
        self.estimates, self.positions = _vector(estimates), _positions(estimates)
        estimable = placed.estimable(fit)
        self._estimable = np.isfinite(self.estimates) if estimable is None else _vector(estimable)

        self.failed_draws, self._variances = 0, np.full(len(self.estimates), -np.inf)
        if options.vcov == "bootstrap":
            self.source = self._resampled()
        elif (root := placed.covariance_root(fit)) is not None:
            self.source = Factored(np.asarray(root))
        else:
            independent = self.sampling.independent
            self.source = self._sandwich(independent)
            if independent and (variances := placed.last_variances(rows, fit)) is not None:
                self._variances[jax.tree.leaves(self.positions)[-1]] = variances

    def _sandwich(self, independent: bool) -> Source:
        estimator, taus, root = self.estimator, np.full(len(self.estimates), np.nan), None
        if independent and (marked := estimator.iid_quantiles(self.fit)) is not None:
            taus = _vector(marked)
            if (
                found := self.put(estimator).iid_root(*self.put((self.rows, self.fit)))
            ) is not None:
                root = np.asarray(found).reshape(-1, found.shape[-1])
        sizes = tuple(part.size for part in jax.tree.leaves(self.positions))
        influence = jax.device_get(estimator.influence(self.rows, self.fit, independent))
        return Sandwich((influence,), (sizes,), self.sampling, taus, self.sample.placement, root)

    def _resampled(self) -> Source:
        clusters, count = self.sample.clusters, self.options.draw_count
        rows = np.arange(len(self.rows.y))
        units = rows if clusters is None else self.sample.placement.padded(clusters)
        of_draw, draw_bytes = self.estimator.resampler(self.rows, self.sampling, self.fit)
        parts = bootstrap(self.put(of_draw), units, self.options.seed, count, draw_bytes)
        draws = np.hstack(
            [np.reshape(p, (count, -1)) for p in jax.device_get(jax.tree.leaves(parts))]
        )
        self.failed_draws = int((np.isnan(draws) & np.isfinite(self.estimates)).any(axis=1).sum())
        return Resampled(draws)

    def joint_source(self) -> Source:
        """Covariances that can be joined to another fit's, so without the iid score variance."""
        return self.source if isinstance(self.source, Resampled) else self._sandwich(False)

    def std_errors(self, positions: np.ndarray) -> np.ndarray:
        """NaN where they cannot be estimated. Each is computed when it is first asked for."""
        if len(wanted := positions[self._variances[positions] == -np.inf]):
            self._variances[wanted] = self.source(wanted[:, None]).ravel()
        variance = self._variances[positions]
        usable = self._estimable[positions] & (variance > 0) & np.isfinite(variance)
        return np.sqrt(np.where(usable, variance, np.nan))

    @float64
    def influence_on(self, position: int) -> np.ndarray:
        """Each row's influence on one estimate."""
        influence = self.put(self.estimator.influence(self.rows, self.fit, False))
        values = on_one_estimate(influence, len(self.estimates), position)
        return np.asarray(values)[: len(self.sample.frame)]

    def refit(self, change: Change, cell: tuple[int, ...]) -> "Estimation[Any, DesignT]":
        """The estimation on changed data, in one cell of the estimator's quantiles."""
        keep: Any = change.keep
        rows = reweighted(self.design.rows, keep)
        design = replace(self.design, rows=rows._replace(y=rows.y - change.shift))
        return Estimation(self.estimator.in_cell(cell, self.fit), design, self.options)

    def table(
        self,
        grid: dict[str, np.ndarray],
        terms: list[str],
        positions: np.ndarray,
        lost: Any = False,
    ) -> Table:
        """The estimates at these positions, (*grid, terms), NaN in the `lost` cells."""
        values = np.where(np.expand_dims(lost, -1), np.nan, self.estimates[positions])
        std_error = np.where(np.isnan(values), np.nan, self.std_errors(positions))
        units = self.sample.cluster_count or len(self.sample.frame)
        if self.options.vcov == "bootstrap":
            units = min(units, self.options.draw_count)
        joint = JointCovariance(self.source, positions, units, self.options.seed)
        return Table(grid, terms, values, std_error, joint)

    def coefficients(self, positions: np.ndarray | None = None, lost: Any = False) -> Table:
        """A linear design's coefficients by the formula's order; by default the first array."""
        design = self.design
        assert isinstance(design, LinearDesign)
        at = jax.tree.leaves(self.positions)[0] if positions is None else positions
        return self.table(self.estimator.quantiles, design.terms, at[..., design.order], lost)

    def facts(
        self,
        title: str,
        table: Table,
        lines: Iterable[Line] = (),
        warnings: Iterable[str] = (),
        **choices: str,
    ) -> Facts:
        """What every result says of itself, with an estimator's own `lines` and `warnings`.

        `choices` are the options that its sandwich took, such as the density.
        """
        sample, options = self.sample, self.options
        standard_errors = options.standard_errors(sample, choices)
        return Facts(
            title=f"{title}: {self.design.description}",
            outcome=self.design.outcome,
            nobs=len(sample.frame),
            se_type=standard_errors.kind,
            lines=(options.rows_used(sample), standard_errors, *lines),
            warnings=(
                *self.design.warnings,
                *diagnostics.few_clusters(sample),
                *diagnostics.failed_draws(self.failed_draws, options.draw_count),
                *diagnostics.missing_standard_errors(table),
                *warnings,
            ),
        )


def _positions(estimates: Any) -> Any:
    parts, tree = jax.tree.flatten(estimates)
    ends = np.cumsum([part.size for part in parts])
    pairs = zip(parts, ends, strict=True)
    positions = [np.arange(end - part.size, end).reshape(part.shape) for part, end in pairs]
    return jax.tree.unflatten(tree, positions)


def _vector(arrays: Any) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(array)) for array in jax.tree.leaves(arrays)])


def _sampling(sample: Sample, lags: int) -> Sampling:
    padded = sample.placement.padded
    order, clusters = np.arange(sample.placement.length(len(sample.frame))), None
    if sample.clusters is not None:
        order = np.argsort(padded(sample.clusters), kind="stable")
        clusters = padded(sample.clusters)[order]
    elif sample.time_order is not None:
        order[: len(sample.time_order)] = sample.time_order
    return Sampling(order, clusters, lags)
