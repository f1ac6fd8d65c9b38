"""The covariance that the options ask for, from a fitted estimator."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxqr._data.design import RowOrder
from jaxqr._data.sample import Clustering, Sample, intersection
from jaxqr._estimators.estimator import Estimator
from jaxqr._inference.influence import CAUTIOUS_FLOOR
from jaxqr._inference.instruments import Strength
from jaxqr._inference.resampling import Resampler, bootstrap, jackknife
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._models.options import Options
from jaxqr._results.covariances import (
    Covariances,
    Factored,
    Resampled,
    Sandwich,
    TwoWay,
    end_to_end,
)

# So little weight decides only what no other row does, such as a cluster's own dummy.
_REMNANT = 1e-7
_SUSPECT, _ROUNDING = 1e-8, 1e-9
_JITTER, _JITTERED_DRAWS = 0.01, 3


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


def _ways(sample: Sample) -> tuple[Clustering, ...]:
    ways = sample.clusters
    return (*ways, intersection(*ways)) if len(ways) == 2 else ways


def _by_cluster(codes: np.ndarray) -> Sampling:
    order = np.argsort(codes, kind="stable")
    return Sampling(order, codes[order])


def as_vector(arrays: Any) -> np.ndarray:
    """A pytree's arrays, flattened and end to end."""
    return np.concatenate([np.ravel(np.asarray(array)) for array in jax.tree.leaves(arrays)])


@dataclass
class Sources:
    """The covariances of one fit. The attributes are those of `Estimation`.

    Attributes:
        failed: How many refits so far lost an estimate that the fit itself has.
        refits: How many there have been.
    """

    estimator: Estimator
    sample: Sample
    order: RowOrder
    rows: Rows
    sampling: Sampling
    fit: Any
    estimates: np.ndarray
    positions: Any
    failed: int = 0
    refits: int = 0

    def chosen(self, options: Options, iid_scores: bool) -> Covariances:
        """`iid_scores` is whether a sandwich may take the iid score variance."""
        ways, samplings = _ways(self.sample), self._samplings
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

    @property
    def _samplings(self) -> tuple[Sampling, ...]:
        return replace(self.sampling, crossed=()), *self.sampling.crossed

    def beside(self, strength: Strength, positions: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The sandwich's 2 x 2 covariance of each of some estimates and the strength `which`."""
        influence, taus = jax.device_get(strength.influence), np.full(strength.count, np.nan)
        pairs, found = np.column_stack([positions, len(self.estimates) + which]), []
        for sampling in self._samplings:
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
        if iid_scores and (marked := estimator.iid_quantiles(self.fit)) is not None:
            taus = as_vector(marked)
            found = placement.put(estimator).iid_root(*placement.put((self.rows, self.fit)))
            root = None if found is None else np.asarray(found).reshape(-1, found.shape[-1])
        sizes = tuple(part.size for part in jax.tree.leaves(self.positions))
        influence = jax.device_get(estimator.influence(self.rows, self.fit, iid_scores))
        places = self.order.places(len(self.sample.frame))
        return Sandwich((influence,), (sizes,), sampling, taus, placement, root, places)

    def _resampler(self, rows: Rows | None = None) -> Resampler:
        estimate, draw_bytes = self.estimator.resampler(rows or self.rows, self.sampling, self.fit)
        return Resampler(self.sample.placement.put(estimate), draw_bytes)

    def _bootstrap(self, way: Clustering | None, options: Options) -> Covariances:
        units = self.order.padded(np.arange(len(self.sample.frame)) if way is None else way.codes)
        draws = _by_draw(bootstrap(self._resampler(), units, options.seed, options.draw_count))
        return Resampled(np.where(self._only_rounding(draws), 0 * draws, self._counted(draws)))

    def _jackknife(self, way: Clustering) -> Covariances:
        """(G - 1) / G times the sum of the squared changes, each without one of the G clusters."""
        resampler, codes = self._resampler(), self.order.padded(way.codes)
        refits = _by_draw(jackknife(resampler, codes, np.arange(way.count)))
        if len(again := np.flatnonzero(self._lost(refits))):
            refits[again] = _by_draw(jackknife(resampler, codes, again, _REMNANT))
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
        draws = bootstrap(self._resampler(jittered), np.arange(len(rows.y)), 0, _JITTERED_DRAWS)
        scale = np.fmax.reduce(np.abs(_by_draw(draws) - self.estimates)) * count**0.5 / _JITTER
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


def _by_draw(estimates: Any) -> np.ndarray:
    parts = jax.device_get(jax.tree.leaves(estimates))
    return np.hstack([np.reshape(part, (len(part), -1)) for part in parts])
