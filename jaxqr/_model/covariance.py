"""The covariance that the options ask for, and the degrees of freedom that allow for its noise.

A cluster's share in a term is that of its rows in the term's least-squares variance, with the
endogenous columns at their fitted values.

docs/methods.md gives the reason for each rule, and docs/simulations.md the coverage.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr._data.design import Design, RowOrder
from jaxqr._data.matrices import distinct_columns
from jaxqr._data.sample import Clustering, Sample, intersection
from jaxqr._inference import degrees_of_freedom as rules
from jaxqr._inference.degrees_of_freedom import WorkingModel
from jaxqr._inference.influence import CAUTIOUS_FLOOR
from jaxqr._inference.instruments import Strength
from jaxqr._inference.resampling import bootstrap, jackknife
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import Estimator
from jaxqr._model.options import Options
from jaxqr._results.covariances import (
    Covariances,
    Factored,
    Resampled,
    Sandwich,
    TwoWay,
    end_to_end,
)
from jaxqr._solver.core.order_statistics import effective_rows
from jaxqr._solver.fixed_effects.least_squares import absorb, absorb_each, least_squares

# So little weight decides only what no other row does, such as a cluster's own dummy.
_REMNANT = 1e-7
_SUSPECT, _ROUNDING = 1e-8, 1e-9
_JITTER, _JITTERED_DRAWS = 0.01, 3
_TRACE = 1e-8  # of its weight, that a cluster keeps when it is left out
_LARGE_SHARE = 0.2  # below which the other clusters hold most of a term's variance anyway
_AMPLE_TAIL = 100  # rows, beyond which the bootstrap's t statistic is as good as normal


def sampling_of(sample: Sample, rows: RowOrder, lags: int) -> Sampling:
    """How the padded rows depend on each other."""
    if sample.clusters:
        first, *crossed = (_by_cluster(rows.padded(way.codes)) for way in _ways(sample))
        return replace(first, crossed=tuple(crossed))
    count = len(sample.frame)
    order = np.arange(rows.length(count))
    if lags:
        order[:count] = rows.places(count)[
            slice(None) if sample.time_order is None else sample.time_order
        ]
    return Sampling(order, None, lags)


def ways_of(sampling: Sampling) -> tuple[Sampling, ...]:
    """Itself; or of two-way clusters, each way and their intersection."""
    return replace(sampling, crossed=()), *sampling.crossed


def _ways(sample: Sample) -> tuple[Clustering, ...]:
    ways = sample.clusters
    return (*ways, intersection(*ways)) if len(ways) == 2 else ways


def _by_cluster(codes: np.ndarray) -> Sampling:
    # Short integers are sorted five times as fast.
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    return Sampling(order, codes[order])


def as_vector(arrays: Any) -> np.ndarray:
    """A pytree's arrays, flattened and end to end."""
    return np.concatenate([np.ravel(np.asarray(array)) for array in jax.tree.leaves(arrays)])


@dataclass
class CovarianceChoice:
    """The covariances of one fit. The attributes are those of `Estimation`.

    Attributes:
        iid_quantiles, iid_root: Those of `Precision` and `KnownCovariance`.
        failed: How many refits so far lost an estimate that the fit itself has.
        refits: How many there have been.
    """

    estimator: Estimator[Any]
    sample: Sample
    order: RowOrder
    rows: Rows
    sampling: Sampling
    fit: Any
    estimates: np.ndarray
    positions: Any
    iid_quantiles: Any
    iid_root: np.ndarray | None
    failed: int = 0
    refits: int = 0

    def chosen(self, options: Options, iid_scores: bool) -> Covariances:
        """`iid_scores` is whether a sandwich may take the iid score variance."""
        ways, samplings = _ways(self.sample), ways_of(self.sampling)
        parts: list[Covariances]
        if options.vcov == "bootstrap":
            parts = [self._bootstrap(way, options) for way in ways or [None]]
        elif options.vcov == "jackknife":
            # An intersection can be a single row, which the jackknife cannot take.
            parts = [*map(self._jackknife, ways[:2]), *(self._sandwich(s) for s in samplings[2:])]
        else:
            parts = [self._sandwich(sampling, iid_scores) for sampling in samplings]
        if len(parts) == 1:
            return parts[0]
        cells = tuple(at.reshape(-1, at.shape[-1]) for at in jax.tree.leaves(self.positions))
        return TwoWay(tuple(parts), cells, 0.0 if options.vcov == "robust" else CAUTIOUS_FLOOR)

    def beside(self, strength: Strength, positions: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The sandwich's 2 x 2 covariance of each of some estimates and the strength `which`."""
        influence, taus = strength.influence, np.full(strength.count, np.nan)
        pairs, found = np.column_stack([positions, len(self.estimates) + which]), []
        for sampling in ways_of(self.sampling):
            own = Sandwich(
                (influence,), ((strength.count,),), sampling, taus, self.sample.placement
            )
            found.append(end_to_end(self._sandwich(sampling), own)[0](pairs))
        if len(found) == 1:
            return found[0]
        each_way, both = found[0] + found[1], found[2]
        small = (both > CAUTIOUS_FLOOR * each_way).diagonal(axis1=1, axis2=2).any(axis=1)
        return each_way - np.where(small[:, None, None], CAUTIOUS_FLOOR * each_way, both)

    def _sandwich(self, sampling: Sampling, iid_scores: bool = False) -> Covariances:
        estimator, placement = self.estimator, self.sample.placement
        taus, root = np.full(len(self.estimates), np.nan), None
        if iid_scores and self.iid_quantiles is not None:
            taus, found = as_vector(self.iid_quantiles), self.iid_root
            root = None if found is None else found.reshape(-1, found.shape[-1])
        sizes = tuple(part.size for part in jax.tree.leaves(self.positions))
        influence = estimator.influence(self.rows, self.fit, iid_scores)
        places = self.order.places(len(self.sample.frame))
        return Sandwich((influence,), (sizes,), sampling, taus, placement, root, places)

    def _refits(self, scheme: Callable[..., Any], *own: Any, rows: Rows | None = None) -> Any:
        """The estimates under `bootstrap` or `jackknife` with their `own` arguments, by draw."""
        placement = self.sample.placement
        found = self.estimator.resampler(rows or self.rows, self.sampling, self.fit)
        if found.shortcut and not placement.devices:
            found = found.shortcut
        with placement.at_work():
            draws = scheme(found._replace(estimate=placement.put(found.estimate)), *own)
        parts = jax.device_get(jax.tree.leaves(draws))
        return np.hstack([np.reshape(part, (len(part), -1)) for part in parts])

    def _bootstrap(self, way: Clustering | None, options: Options) -> Covariances:
        units = self.order.padded(np.arange(len(self.sample.frame)) if way is None else way.codes)
        draws = self._refits(bootstrap, units, options.seed, options.draw_count)
        return Resampled(np.where(self._only_rounding(draws), 0 * draws, self._counted(draws)))

    def _jackknife(self, way: Clustering) -> Covariances:
        """(G - 1) / G times the sum of the squared changes, each without one of the G clusters."""
        codes = self.order.padded(way.codes)
        refits = self._refits(jackknife, codes, np.arange(way.count))
        if len(again := np.flatnonzero(self._lost(refits))):
            refits[again] = self._refits(jackknife, codes, again, _REMNANT)
        changes = (self._counted(refits) - self.estimates) * ~self._only_rounding(refits)
        return Factored(changes.T * (1 - 1 / way.count) ** 0.5)

    def _only_rounding(self, refits: np.ndarray) -> np.ndarray:
        """The estimates that differ between refits by rounding alone, as on a tied outcome.

        Each one's own scale is how far it moves when the outcomes are jittered.
        """
        spread = np.fmax.reduce(refits) - np.fmin.reduce(refits)
        rows, count = self.rows, len(self.sample.frame)
        sizes = np.array([_size(outcome[:count]) for outcome in rows.outcomes])
        largest = np.fmax.reduce(np.abs(self.estimates), initial=sizes.max())
        if not (spread < _SUSPECT * largest).any():
            return np.zeros(len(spread), bool)
        noise = np.random.default_rng(0).normal(size=(len(rows.y), len(sizes))) * sizes * _JITTER
        jittered = rows._replace(y=rows.y + noise[:, 0], d=rows.d + noise[:, 1:])
        draws = self._refits(bootstrap, np.arange(len(rows.y)), 0, _JITTERED_DRAWS, rows=jittered)
        scale = np.fmax.reduce(np.abs(draws - self.estimates)) * count**0.5 / _JITTER
        return spread < _ROUNDING * scale

    def _lost(self, draws: np.ndarray) -> np.ndarray:
        return (np.isnan(draws) & np.isfinite(self.estimates)).any(axis=1)

    def _counted(self, draws: np.ndarray) -> np.ndarray:
        self.failed += int(self._lost(draws).sum())
        self.refits += len(draws)
        return draws


def _size(values: Any) -> float:
    """A variable's typical deviation; or more, if it lies so far from zero as to lose digits."""
    centre = np.median(values)
    deviations = np.abs(values - centre)[values != centre]
    return max(np.median(deviations) if len(deviations) else 0, 1e-4 * abs(centre)) or 1.0


class WorkingColumns(NamedTuple):
    """The columns of one regression, (p, n), on a design's rows."""

    names: list[str]
    values: Any
    rows: Any

    def _within(self, weights: Any) -> tuple[Any, Any]:
        """The columns less any fixed effects, and an R with R R' = (X'W X)^-1."""
        within = absorb_each(self.values, self.rows.groups, weights).rest
        return within, least_squares(within, weights).root

    def working_model(self) -> WorkingModel:
        within, root = self._within(self.rows.weight)
        return WorkingModel(within, self.rows.weight, root)

    def shares(self, way: Clustering) -> np.ndarray:
        """Each cluster's share in each term, (p, clusters)."""
        within, root = self._within(weights := self.rows.weight)
        loadings = (own @ root.T @ within * weights for own in root)
        parts = np.array([np.bincount(way.codes, own**2) for own in loadings])
        return parts / parts.sum(axis=1, keepdims=True)

    def lone_terms(self, way: Clustering, shares: np.ndarray) -> list[str]:
        """The terms that cannot be estimated without some one cluster, given their `shares`."""

        def variances(factors: Any) -> np.ndarray:
            return np.sum(self._within(factors * self.rows.weight)[1] ** 2, axis=1)

        if not len(large := np.flatnonzero((shares > _LARGE_SHARE).any(axis=0))):
            return []
        whole, lone = variances(1), np.zeros(len(self.names), bool)
        for cluster in large:
            lone |= variances(np.where(way.codes == cluster, _TRACE, 1)) > whole / _TRACE**0.5
        return [name for name, is_lone in zip(self.names, lone, strict=True) if is_lone]


def stages_of(design: Design) -> tuple[WorkingColumns, WorkingColumns]:
    """The controls and the instruments; and the controls and the fitted endogenous columns."""
    rows: Any = design.rows
    names, values = [*design.controls, *design.instruments], rows.exogenous
    if "Intercept" not in names:
        # A structural model's variables lack the constant of its equations, and may repeat.
        names, values = [*names, "Intercept"], np.vstack([values, np.ones(len(rows.y))])
        kept = distinct_columns(values.T, design.sample)
        names, values = [names[at] for at in kept], values[kept]
    first = WorkingColumns(names, values, rows)
    if not design.endogenous:
        return first, first
    controls = [at for at, name in enumerate(names) if name not in design.instruments]
    exogenous: Any = values
    fitted = least_squares(exogenous, rows.weight, rows.groups).fitted(rows.d.T)
    names = [*(names[at] for at in controls), *design.endogenous]
    return first, WorkingColumns(names, np.vstack([values[controls], fitted]), rows)


class Degrees(NamedTuple):
    """`df`, `interval_df` and `band_df` for the `JointCovariance` of a table."""

    df: Any
    interval_df: Any
    band_df: Any


def tail_rows(sample: Sample, taus: np.ndarray) -> np.ndarray:
    """How many rows lie beyond each quantile, by Kish's effective sample size."""
    weights: Any = sample.weights
    return float(effective_rows(weights)) * np.minimum(taus, 1 - taus)


def sampling_df(sample: Sample, options: Options) -> float:
    """Those of a sum over so many clusters, HAC windows or draws."""
    counts = [math.inf, *(way.effective_count(sample.weights) - 1 for way in sample.clusters)]
    if options.vcov == "jackknife":
        return min(way.count for way in sample.clusters) - 1
    if options.vcov == "bootstrap":
        counts.append(options.draw_count - 1)
    if lags := options.lag_count(sample):
        # Kiefer and Vogelsang's fixed-b critical values are close to Student's with so many.
        counts.append(0.8 * len(sample.frame) / (lags + 1))
    return max(min(counts), 1)


def _bartlett_bias(sample: Sample, options: Options) -> float:
    """Under moderate dependence its kernel misses about 1 / (lags + 1) of the variance."""
    lags = options.lag_count(sample)
    return 1 / (4 * (lags + 1)) if lags else 0


def published_degrees(
    sample: Sample, options: Options, grid: dict[str, np.ndarray], nearby: np.ndarray | None
) -> Degrees:
    """Those of a table over `grid`, under any `vcov` but "auto".

    `nearby` has the table's shape, and holds `Precision.nearby`. Without them the estimates
    rest mainly on moments, and a thin tail does not widen their intervals.
    """
    tails = [tail_rows(sample, taus) for taus in grid.values()]
    in_tail = np.maximum(reduce(np.minimum.outer, tails, np.array(math.inf)), 1)[..., None]
    overall = sampling_df(sample, options)
    limiting = math.inf if nearby is None else in_tail
    if options.vcov == "jackknife":
        return Degrees(overall, np.minimum(overall, limiting), np.minimum(overall, limiting))
    own, bootstrap = in_tail, options.vcov == "bootstrap"
    if not bootstrap:
        own = in_tail / 2 if nearby is None else np.where(np.isnan(nearby), in_tail / 2, nearby / 3)
    with np.errstate(divide="ignore"):
        in_band = np.maximum(1 / (1 / overall + 1 / own + _bartlett_bias(sample, options)), 1)
    in_interval = np.where(bootstrap & (limiting < _AMPLE_TAIL), in_band, math.inf)
    return Degrees(math.inf, in_interval, in_band)


def cluster_factor(sample: Sample) -> float:
    """G / (G - 1) for the fewest effective clusters, by which "auto" multiplies a covariance."""
    counts = [max(way.effective_count(sample.weights), 2) for way in sample.clusters]
    return 1 / (1 - 1 / min(counts, default=math.inf))


class TermDegrees:
    """Those of `vcov="auto"`, which go by the rows and the clusters that bear on each term.

    A term that both `stages_of` the design have goes by the second. Unless the errors go
    `by_density`, they rest on squared residuals.
    """

    def __init__(self, design: Design, sample: Sample, options: Options, by_density: bool) -> None:
        self._design, self._sample, self._options = design, sample, options
        # The working models are as large as the design, and so are not kept.
        names, models = self._working_models()
        self._places = {name: at for at, name in enumerate(names)}
        self._rows = rules.RowSupport(*np.hstack([rules.row_support(own) for own in models]))
        self._clusters = [
            rules.ClusterSupport(*np.hstack([rules.cluster_support(m, way.codes) for m in models]))
            for way in sample.clusters
        ]
        self._by_density = by_density
        if not by_density:
            self._squares = self._of_squares(models[-1])

    @cached_property
    def _squares(self) -> np.ndarray:
        """Errors that go by the density need these only for a table without quantiles."""
        return self._of_squares(self._working_models()[1][-1])

    def _working_models(self) -> tuple[list[str], list[WorkingModel]]:
        first, second = stages_of(self._design)
        stages = [first, second][first is second :]
        return [name for own in stages for name in own.names], [s.working_model() for s in stages]

    def _of_squares(self, last: WorkingModel) -> np.ndarray:
        """Those of squared residuals: the fewer, under a constant spread or the fitted one."""
        support, rows = self._rows, self._design.rows
        df = rules.allowing_for(support.kept, np.maximum(support.rows - 1, 1))
        with np.errstate(all="ignore"):
            unequal = rules.unequal_df(last, absorb(rows.y, rows.groups, rows.weight).rest)
        return np.fmin(df, np.append(df[: -len(unequal)], unequal))

    @property
    def lone(self) -> list[str]:
        """The terms on which one cluster alone bears, so that the residuals hide their error."""
        found = ((name, at) for name, at in self._places.items())
        return [name for name, at in found if any(own.lone[at] for own in self._clusters)]

    def _by_term(self, df: Any, terms: list[str], like: list[str]) -> np.ndarray:
        """A term that is no column takes the least of those it is `like`, or the median."""
        known = [self._places[name] for name in like if name in self._places]
        other = df[..., known].min(axis=-1) if known else np.median(df, axis=-1)
        return np.stack(
            [df[..., self._places[t]] if t in self._places else other for t in terms], -1
        )

    def of(self, grid: dict[str, np.ndarray], terms: list[str], like: list[str]) -> Degrees:
        """For a table."""
        sample, rows = self._sample, self._rows
        overall = np.full(len(rows.rows), sampling_df(sample, self._options))
        if self._clusters:
            ways = (
                rules.allowing_for(own.kept * cluster_factor(sample), np.minimum(own.df, overall))
                for own in self._clusters
            )
            overall = reduce(np.minimum, ways)
        noise: Any = 1 / overall + _bartlett_bias(sample, self._options)
        if not grid:
            noise = np.maximum(noise, 1 / self._squares)
        else:
            taus = next(iter(grid.values()))
            if self._by_density:
                noise = np.hypot(noise, 1 / rules.density_df(rows, taus, tail_rows(sample, taus)))
            else:
                noise = np.maximum(noise, 1 / self._squares + rules.tail_skew(rows, taus))
            noise = noise.reshape(len(taus), *[1] * (len(grid) - 1), -1)
        interval_df = self._by_term(1 / noise, terms, like)
        return Degrees(self._by_term(overall, terms, like), interval_df, interval_df)
