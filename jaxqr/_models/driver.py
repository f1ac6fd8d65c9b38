"""The one driver. It runs any `Estimator` on any `Design`, and gives the estimates a covariance."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxqr._data.design import Design, LinearDesign, padded_rows
from jaxqr._data.warnings import warn
from jaxqr._estimators.estimator import Estimator, reweighted
from jaxqr._estimators.split_panel import SplitPanel
from jaxqr._inference.influence import on_one_estimate
from jaxqr._models import diagnostics
from jaxqr._models.degrees_of_freedom import degrees_of_freedom
from jaxqr._models.few_clusters import ClusterChecks
from jaxqr._models.options import Options
from jaxqr._models.sources import Sources, as_vector, by_cluster, sampling_of
from jaxqr._models.split_panel import check_halves, halves, level_clusters, split_set, unlike_halves
from jaxqr._results.covariances import Factored, Floored, Sandwich, Source
from jaxqr._results.estimates import Estimates
from jaxqr._results.facts import Facts, Line
from jaxqr._results.table import JointCovariance, Table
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
        correction: What a bias correction has added to them. `fit` is without it.
        positions: Where each lies in that vector, in the form of the estimator's own estimates.
        source: The vector's covariances.
    """

    @float64
    def __init__(self, estimator: EstimatorT, design: DesignT, options: Options) -> None:
        self.estimator, self.design, self.options = estimator, design, options
        self.sample, self.put = design.sample, design.sample.placement.put
        options.check_sample(self.sample)
        if options.bias_correction:
            check_halves(design)
        self.rows = padded_rows(design.rows, self.sample.placement)
        self.sampling = sampling_of(self.sample, options.lag_count(len(self.sample.frame)))

        # The corrected estimator gives the numbers, and the plain fit all that is said of them.
        numerical: Estimator = estimator
        if options.bias_correction:
            numerical = SplitPanel(estimator, self.sample.placement.padded(halves(self.sample)))
        placed, rows, sampling = self.put((numerical, self.rows, self.sampling))
        fit = placed.fit(rows, sampling)
        fitted, estimates = jax.device_get((fit, placed.estimates(rows, fit)))
        self.estimates, self.positions = as_vector(estimates), _positions(estimates)
        self.fit: Any = fitted.whole if options.bias_correction else fitted
        self._uncorrected = self.estimates
        if options.bias_correction:
            self._uncorrected = as_vector(self.put(estimator).estimates(rows, fit.whole))
        self.correction = self.estimates - self._uncorrected
        estimable = placed.estimable(fit)
        self._estimable = np.isfinite(self.estimates) if estimable is None else as_vector(estimable)

        self._level_clusters = level_clusters(self.sample, options)
        self._clusters = ClusterChecks(design, options.vcov == "jackknife")
        way = self._level_clusters
        dependence = self.sampling if way is None else by_cluster(self.sample, way)
        inputs = numerical, self.sample, self.rows, dependence, fitted
        self._sources = Sources(*inputs, self.estimates, self.positions)
        self._variances = np.full(len(self.estimates), -np.inf)
        independent = self.sampling.independent and options.vcov != "bootstrap"
        root = placed.covariance_root(fit)
        self.source: Source = (
            self._sources.chosen(options, independent)
            if root is None
            else Factored(np.asarray(root))
        )
        if (least := estimator.least_std_errors(self.fit)) is not None:
            self.source = Floored(self.source, as_vector(least) ** 2)
        if independent and (variances := placed.last_variances(rows, fit)) is not None:
            self._variances[jax.tree.leaves(self.positions)[-1]] = variances

    @cached_property
    def _nearby(self) -> np.ndarray | None:
        """`Estimator.nearby_rows` as a vector."""
        if (nearby := self.estimator.nearby_rows(self.fit)) is None:
            return None
        return as_vector(jax.tree.map(lambda a, at: a + 0 * at, nearby, self.positions))

    def joint_source(self) -> Source:
        """Covariances that can be joined to another fit's, so without the iid score variance."""
        has_iid_scores = isinstance(self.source, Sandwich) and self.sampling.independent
        return self._sources.chosen(self.options, False) if has_iid_scores else self.source

    def sandwich(self) -> Source:
        """`joint_source`, by the sandwich even if the options ask for refits."""
        return self._sources.chosen(self.options.without_refits, False)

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
        sources = self._sources
        influence = self.put(sources.estimator.influence(self.rows, sources.fit, False))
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
        lone = self._clusters.is_lone(terms)
        std_error = np.where(np.isnan(values) | lone, np.nan, self.std_errors(positions))
        sample, options = self.sample, self.options
        counts = [len(sample.frame), *(way.count for way in sample.clusters)]
        units = min(counts + [options.draw_count] * (options.vcov == "bootstrap"))
        nearby = None if self._nearby is None else self._nearby[positions]
        df, *by_estimate = degrees_of_freedom(sample, options, grid, nearby)
        by_estimate = [np.minimum(own, self._clusters.most_df(terms)) for own in by_estimate]
        joint = JointCovariance(self.source, positions, units, options.seed, df, *by_estimate)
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
        ways = sample.clusters if self._level_clusters is None else (self._level_clusters,)
        standard_errors = options.standard_errors(sample._replace(clusters=ways), choices)
        return Facts(
            title=f"{title}: {self.design.description}",
            outcome=self.design.outcome,
            nobs=len(sample.frame),
            se_type=standard_errors.kind,
            absorbed=sample.fixed_effects.names,
            lines=(options.rows_used(sample), standard_errors, *self._panel_lines(), *lines),
            warnings=(
                *sample.warnings,
                *self.design.warnings,
                *self._covariance_warnings(table),
                *diagnostics.failed_halves(table, self._lost_in_halves()),
                *(unlike_halves(self.design) if options.bias_correction else ()),
                *warnings,
            ),
        )

    def _panel_lines(self) -> Iterator[str]:
        yield from self.sample.fixed_effects.lines()
        if self.options.bias_correction:
            name, order = split_set(self.sample).name, self.options.time or "the rows"
            yield f"Bias correction: split-panel jackknife, halving {name} in the order of {order}"

    def _lost_in_halves(self) -> np.ndarray:
        return np.isnan(self.estimates) & np.isfinite(self._uncorrected)

    def _covariance_warnings(self, table: Table) -> Iterator[str]:
        jackknife, sources = self.options.vcov == "jackknife", self._sources
        yield from self._clusters.warnings()
        yield from diagnostics.failed_refits(sources.failed, sources.refits, jackknife)
        explained = self._clusters.is_lone(table.terms)
        if not explained.all() and not (jackknife and sources.failed):
            others = table.take(np.flatnonzero(~explained))
            yield from diagnostics.missing_standard_errors(others, len(self.sample.clusters) == 2)


def _positions(estimates: Any) -> Any:
    parts, tree = jax.tree.flatten(estimates)
    ends = np.cumsum([part.size for part in parts])
    pairs = zip(parts, ends, strict=True)
    positions = [np.arange(end - part.size, end).reshape(part.shape) for part, end in pairs]
    return jax.tree.unflatten(tree, positions)
