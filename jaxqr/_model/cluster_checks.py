"""Where the published standard errors cannot be trusted, for want of clusters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.messages import argument, some
from jaxqr._data.sample import Clustering, Sample
from jaxqr._model.covariance import WorkingColumns, stages_of
from jaxqr._model.options import FEW_CLUSTERS, Options

_FEW_FOR_A_TERM = 15  # effective clusters, below which a plain sandwich covers under 92%
_CONCENTRATED = 0.2  # of the fit's effective number; a normal regressor has a third of it
_TOO_FEW = 3.5  # for such a term, under any method
_SMALL_CLUSTER = 5  # rows


class ClusterChecks:
    """What a design's clusters, if it has any, mean for its standard errors."""

    def __init__(self, design: Design, jackknife: bool) -> None:
        self._design, self._ways, self._jackknife = design, design.sample.clusters, jackknife

    @cached_property
    def _stages(self) -> tuple[WorkingColumns, WorkingColumns]:
        return stages_of(self._design)

    @cached_property
    def _shares(self) -> list[np.ndarray]:
        return [self._stages[1].shares(way) for way in self._ways]

    @cached_property
    def _counts(self) -> list[tuple[Clustering, float, np.ndarray]]:
        """Each way with its effective number of clusters, and that of each term."""
        weights = self._design.sample.weights
        return [
            (way, way.effective_count(weights), 1 / np.sum(shares**2, axis=1))
            for way, shares in zip(self._ways, self._shares, strict=True)
        ]

    @cached_property
    def _lone(self) -> list[str]:
        """The terms whose jackknife would leave out the very error that matters."""
        names, instruments = [], self._design.instruments
        for way, shares in zip(self._ways, self._shares, strict=True) if self._jackknife else ():
            first, second = self._stages
            names += second.lone_terms(way, shares)
            if instruments:
                lone = first.lone_terms(way, first.shares(way))
                names += [name for name in lone if name in instruments]
        return list(dict.fromkeys(names))

    def is_lone(self, terms: list[str]) -> np.ndarray:
        """Which have no jackknife. Every estimate rests on the endogenous variables' effects."""
        lone = set(self._lone)
        return np.array([term in lone for term in terms]) | bool(lone & {*self._design.endogenous})

    def most_df(self, terms: list[str]) -> np.ndarray:
        """A cap on the jackknife's degrees of freedom, for a term on which few clusters bear."""
        most = np.full(len(terms), np.inf)
        for _, effective, by_term in self._counts if self._jackknife else ():
            own = dict(zip(self._stages[1].names, by_term, strict=True))
            counts = np.array([own.get(term, np.inf) for term in terms])
            few = counts < _CONCENTRATED * effective
            most = np.minimum(most, np.where(few, np.maximum(counts - 1, 1), np.inf))
        return most

    def warnings(self) -> Iterator[str]:
        """For each way, and then of the terms that the jackknife cannot refit."""
        for counts in self._counts:
            yield from self._of_way(*counts)
        if self._lone:
            yield (
                f"The jackknife gives no standard error for {some(self._lone)}, which cannot be "
                "estimated without some one cluster. That is harmless for the clusters' own "
                "dummies; any other term needs to vary in more clusters."
            )

    def _of_way(self, way: Clustering, effective: float, by_term: np.ndarray) -> Iterator[str]:
        name, size, jackknife = way.names.name, len(way.codes) / way.count, self._jackknife
        few, cure = by_term < _FEW_FOR_A_TERM, f"Use {argument('vcov', 'auto')}."
        if jackknife and size < _SMALL_CLUSTER:
            yield (
                f"The clusters of {name!r} have {size:.1f} rows on average. For quantiles, the "
                f"jackknife is unreliable with fewer than {_SMALL_CLUSTER}. Use "
                f"{argument('vcov', 'auto')}."
            )
        if jackknife:
            few = by_term < min(_TOO_FEW, _CONCENTRATED * effective)
            cure = "No method is reliable then, so treat the intervals as a rough guide."
        elif round(effective) < FEW_CLUSTERS:
            uneven = f", which count as {effective:.0f} of equal size" * (
                round(effective) < way.count
            )
            yield (
                f"There are only {way.count:,} clusters of {name!r}{uneven}. With fewer than "
                f"{FEW_CLUSTERS}, these standard errors tend to be too small. {cure}"
            )
            return
        # Where nearly every cluster has a dummy of its own, nobody reads those.
        own, names = by_term < 3, np.array(self._stages[1].names)
        few &= ~own if own.sum() >= way.count / 2 else True
        few &= ~np.isin(names, [*self._lone, "Intercept"])
        if few.any():
            yield (
                f"Few of the {way.count:,} clusters of {name!r} bear on {some(names[few])}: "
                f"effectively {by_term[few].min():.0f}. The standard errors of such a term can be "
                f"far too small. {cure}"
            )


def sandwich_only_warnings(sample: Sample, options: Options) -> Iterator[str]:
    """For a test that takes the sandwich even where the fit took the jackknife."""
    few = any(round(way.effective_count(sample.weights)) < FEW_CLUSTERS for way in sample.clusters)
    if few and options.vcov == "jackknife":
        yield (
            "This uses the sandwich with Student's t, and not the jackknife, so with few clusters "
            "it can reject too often. Unless the first stage is weak, prefer tidy()."
        )
