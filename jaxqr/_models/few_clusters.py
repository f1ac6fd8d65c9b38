"""Whether enough clusters bear on a fit, and on each of its terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxqr._data.arguments import quoted
from jaxqr._data.clusters import Clustering
from jaxqr._data.design import Design
from jaxqr._data.sample import Sample
from jaxqr._data.wording import argument
from jaxqr._estimators.absorb import absorb_each
from jaxqr._models.options import Options
from jaxqr._solver.least_squares import least_squares

# Effective numbers of clusters below which a sandwich covers under 92%: see docs/simulations.md.
_FEW, _FEW_FOR_A_TERM = 50, 15
_CONCENTRATED = 0.2  # of the fit's effective number; a normal regressor has a third of it
_TOO_FEW = 3.5  # for such a term, under any method
_SMALL_CLUSTER = 5  # rows
_REMNANT = 1e-8
_LISTED = 4


class ClusterSupport:
    """How the information on each term is spread over the clusters of one way.

    A cluster's share is that of its rows in the term's least-squares variance, with the endogenous
    columns at their fitted values (MacKinnon, Nielsen and Webb, 2023).

    Attributes:
        effective: The effective number of clusters, by their sizes.
        by_term: That for each term, 1 / sum(share^2).
    """

    def __init__(self, design: Design, way: Clustering) -> None:
        self._way, self._rows = way, design.rows
        self.effective = way.effective_count(design.sample.weights)
        rows: Any = design.rows
        self._columns, self._names = rows.x.T, [*design.controls, *design.endogenous]
        exogenous = rows.exogenous
        # A structural model's variables come without the constant of its equations.
        if not rows.groups.codes and not _spans_constant(exogenous, rows.weight):
            ones, self._names = np.ones(len(rows.y)), ["Intercept", *self._names]
            self._columns, exogenous = (np.vstack([ones, a]) for a in (self._columns, exogenous))
        if design.endogenous:
            fitted = least_squares(exogenous, rows.weight).fitted(rows.d.T)
            self._columns = np.vstack([self._columns, fitted])
        within, root = self._within(rows.weight)
        parts = np.array(
            [np.bincount(way.codes, (own @ root.T @ within * rows.weight) ** 2) for own in root]
        )
        self._shares = parts / parts.sum(axis=1, keepdims=True)
        self.by_term = 1 / np.sum(self._shares**2, axis=1)

    def _within(self, weights: Any) -> tuple[Any, Any]:
        """The columns less any fixed effects, and an R with R R' = (X'W X)^-1."""
        within = absorb_each(self._columns, self._rows.groups, weights).rest
        return within, least_squares(within, weights).root

    def lone_terms(self) -> list[str]:
        """The terms that cannot be estimated without some one cluster."""
        weights: Any = self._rows.weight
        whole, lone = (
            np.sum(self._within(weights)[1] ** 2, axis=1),
            np.zeros(len(self._names), bool),
        )
        for cluster in np.flatnonzero((self._shares > 0.2).any(axis=0)):
            root = self._within(np.where(self._way.codes == cluster, _REMNANT, 1) * weights)[1]
            lone |= np.sum(root**2, axis=1) > whole / _REMNANT**0.5
        return [name for name, is_lone in zip(self._names, lone, strict=True) if is_lone]

    def degrees_of_freedom(self, terms: list[str]) -> np.ndarray:
        """For the jackknife: G - 1, or fewer for a term on which only some of the clusters bear."""
        few = self.by_term < _CONCENTRATED * self.effective
        own = dict(
            zip(np.array(self._names)[few], np.maximum(self.by_term[few] - 1, 1), strict=True)
        )
        return np.array([own.get(term, self._way.count - 1) for term in terms], float)

    def warnings(self, jackknife: bool, lone: list[str]) -> Iterator[str]:
        """`lone` names the terms that have had a warning of their own."""
        way, cure = self._way, f"Use {argument('vcov', 'jackknife')}."
        name, size = way.names.name, len(way.codes) / way.count
        if jackknife and size < _SMALL_CLUSTER:
            yield (
                f"The clusters of {name!r} have {size:.1f} rows on average. For quantiles, the "
                f"jackknife is unreliable with fewer than {_SMALL_CLUSTER}. Use "
                f"{argument('vcov', 'robust')} or {argument('vcov', 'bootstrap')}."
            )
        if not jackknife and round(self.effective) < _FEW:
            uneven = f", which count as {self.effective:.0f} of equal size"
            yield (
                f"There are only {way.count:,} clusters of {name!r}"
                f"{uneven * (round(self.effective) < way.count)}. With fewer than {_FEW}, these "
                f"standard errors tend to be too small. {cure}"
            )
            return
        few = self.by_term < _FEW_FOR_A_TERM
        if jackknife:
            few = self.by_term < min(_TOO_FEW, _CONCENTRATED * self.effective)
            cure = "No method is reliable then, so treat the intervals as a rough guide."
        # Where nearly every cluster has a dummy of its own, nobody reads those.
        own = self.by_term < 3
        few &= ~own if own.sum() >= way.count / 2 else True
        few &= ~np.isin(self._names, [*lone, "Intercept"])
        if few.any():
            yield (
                f"Few of the {way.count:,} clusters of {name!r} bear on "
                f"{_some(np.array(self._names)[few])}: effectively {self.by_term[few].min():.0f}. "
                f"The standard errors of such a term can be far too small. {cure}"
            )


def _spans_constant(Xt: Any, weights: Any) -> bool:
    return len(Xt) > 0 and np.allclose(least_squares(Xt, weights).fitted(0 * weights + 1), 1)


def lone_terms_warning(names: list[str]) -> Iterator[str]:
    """Of the terms that the jackknife cannot refit."""
    if names:
        yield (
            f"The jackknife gives no standard error for {_some(names)}, which cannot be estimated "
            "without some one cluster. That is harmless for the clusters' own dummies; any other "
            "term needs to vary in more clusters."
        )


def sandwich_only_warnings(sample: Sample, options: Options) -> Iterator[str]:
    """For a test that takes the sandwich even where the fit took the jackknife."""
    few = any(round(way.effective_count(sample.weights)) < _FEW for way in sample.clusters)
    if few and options.vcov == "jackknife":
        yield (
            "This uses the sandwich with Student's t, and not the jackknife, so with few clusters "
            "it can reject too often. Unless the first stage is weak, prefer tidy()."
        )


def _some(names: Any) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return quoted(names[:_LISTED]) + more
