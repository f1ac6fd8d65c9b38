"""The degrees of freedom that allow for the noise in a fit's standard errors.

docs/methods.md gives the reason for each rule, and docs/simulations.md the coverage.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.sample import Sample
from jaxqr._inference import degrees_of_freedom as rules
from jaxqr._models.cluster_support import Columns
from jaxqr._models.options import Options
from jaxqr._solver.core.order_statistics import effective_rows
from jaxqr._solver.fixed_effects.least_squares import absorb

_AMPLE_TAIL = 100  # rows, beyond which the bootstrap's t statistic is as good as normal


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

    `nearby` has the table's shape, and holds `Estimator.nearby_rows`. Without them the estimates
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

    `stages` are the working models. A term that several have goes by the last.
    """

    def __init__(self, stages: Sequence[Columns], sample: Sample, options: Options) -> None:
        self._stages, self._sample, self._options = stages, sample, options
        self._models = [stage.working_model() for stage in stages]
        names = [name for stage in stages for name in stage.names]
        self._places = {name: at for at, name in enumerate(names)}

    @cached_property
    def _rows(self) -> rules.RowSupport:
        return rules.RowSupport(*np.hstack([rules.row_support(own) for own in self._models]))

    @cached_property
    def _of_squares(self) -> np.ndarray:
        """Those of squared residuals: the fewer, under a constant spread or the fitted one."""
        rows, last = self._rows, self._stages[-1].rows
        df = rules.allowing_for(rows.kept, np.maximum(rows.rows - 1, 1))
        with np.errstate(all="ignore"):
            outcome = absorb(last.y, last.groups, last.weight).rest
            unequal = rules.unequal_df(self._models[-1], outcome)
        return np.fmin(df, np.append(df[: -len(unequal)], unequal))

    @cached_property
    def _clusters(self) -> list[rules.ClusterSupport]:
        return [
            rules.ClusterSupport(
                *np.hstack([rules.cluster_support(m, way.codes) for m in self._models])
            )
            for way in self._sample.clusters
        ]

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

    def of(
        self, grid: dict[str, np.ndarray], terms: list[str], like: list[str], by_density: bool
    ) -> Degrees:
        """For a table. Unless its errors go `by_density`, they rest on squared residuals."""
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
            noise = np.maximum(noise, 1 / self._of_squares)
        else:
            taus = next(iter(grid.values()))
            if by_density:
                noise = np.hypot(noise, 1 / rules.density_df(rows, taus, tail_rows(sample, taus)))
            else:
                noise = np.maximum(noise, 1 / self._of_squares + rules.tail_skew(rows, taus))
            noise = noise.reshape(len(taus), *[1] * (len(grid) - 1), -1)
        interval_df = self._by_term(1 / noise, terms, like)
        return Degrees(self._by_term(overall, terms, like), interval_df, interval_df)
