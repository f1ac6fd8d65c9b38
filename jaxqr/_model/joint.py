"""The joint covariance of several fits to rows of one data frame.

Fits that share no row, cluster or series are independent. Otherwise their correlations come from
the rows' influence on all of them, and each estimate keeps its own standard error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxqr._data.design import RowOrder
from jaxqr._data.frames import as_labels
from jaxqr._data.sample import Sample, clusterings
from jaxqr._inference.influence import Influence
from jaxqr._model.covariance import CovarianceChoice, sampling_of, ways_of
from jaxqr._model.options import Options
from jaxqr._results.covariances import Covariances, Sandwich, Summed
from jaxqr._results.table import Band, JointCovariance, Ratio, Table
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.batching import Placement
from jaxqr._runtime.resources import float64


class Member(NamedTuple):
    """A table of a fit's estimates, and where the fit's rows are in the data."""

    table: Table
    choice: CovarianceChoice
    options: Options
    rows: np.ndarray


@dataclass(frozen=True)
class _Apart:
    """Of independent tables: each estimate's table, and its flat position there."""

    tables: Sequence[Table]
    owners: np.ndarray
    places: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        found = np.zeros((*groups.shape, groups.shape[1]))
        for at in np.unique(owners := self.owners[groups]):
            table, own = self.tables[at], owners == at
            positions = table.joint.positions.ravel()[self.places[groups] * own]
            found += np.where(own[:, :, None] & own[:, None], table.joint.covariances(positions), 0)
        return found


@dataclass(frozen=True)
class _Rescaled:
    """The correlations at some `positions` of a sandwich, with these standard errors.

    Most results need none, so the `sandwich` is made only when it is asked for.
    """

    sandwich: Callable[[], Covariances]
    positions: np.ndarray
    std_errors: np.ndarray

    @cached_property
    @float64
    def _parent(self) -> Covariances:
        return self.sandwich()

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        matrices = self._parent(self.positions[groups])
        with np.errstate(all="ignore"):
            factors = self.std_errors[groups] / np.sqrt(matrices.diagonal(axis1=1, axis2=2))
            return matrices * factors[:, :, None] * factors[:, None]


def joined_table(members: Sequence[Member], terms: list[str], data: pd.DataFrame) -> Table:
    """The tables side by side, under these `terms`. They must have the same grid."""
    tables = [own.table for own in members]

    def joined(arrays: Any) -> np.ndarray:
        return np.concatenate(list(arrays), axis=-1)

    estimate, std_error = (joined(own[at] for own in tables) for at in (2, 3))
    union = _union(members, data)
    source: Covariances
    if np.isnan(std_error).all() or _are_independent(members, union):
        owners = joined(np.full(own.estimate.shape, at) for at, own in enumerate(tables))
        places = joined(np.arange(own.estimate.size).reshape(own.estimate.shape) for own in tables)
        source = _Apart(tables, owners.ravel(), places.ravel())
    else:
        starts = np.cumsum([0, *(len(own.choice.estimates) for own in members)])
        positions = joined(
            own.joint.positions + at for own, at in zip(tables, starts, strict=False)
        )
        source = _Rescaled(
            partial(_sandwich, members, union, starts), positions.ravel(), std_error.ravel()
        )
    names = "df", "interval_df", "band_df"
    joint = JointCovariance(
        source,
        np.arange(estimate.size).reshape(estimate.shape),
        min(own.joint.units for own in tables),
        tables[0].joint.seed,
        *(joined(own.joint.arrays()[name] for own in tables) for name in names),
    )
    weak, ratio = joined(own.is_weak for own in tables), None
    if any(own.ratio for own in tables):
        ratios = (own.ratio or np.zeros((3, *own.estimate.shape)) for own in tables)
        ratio = Ratio(*map(joined, zip(*ratios, strict=True)))
    table = Table(
        tables[0].grid, terms, estimate, std_error, joint, weak if weak.any() else None, ratio
    )
    if tables[0].inverted is None:
        return table
    return table._replace(inverted=lambda level: joined(t.interval(Band(level)) for t in tables))


def rows_of_any(members: Sequence[Member]) -> np.ndarray:
    """The places in the data of the rows that any fit has."""
    return np.flatnonzero(np.bincount(np.concatenate([own.rows for own in members])))


def _union(members: Sequence[Member], data: pd.DataFrame) -> Sample:
    """The rows of any fit, with the dependence that the first allows for."""
    first, rows = members[0], rows_of_any(members)
    sample, options, frame = (
        first.choice.sample,
        first.options,
        data.iloc[rows].reset_index(drop=True),
    )
    ways = [as_labels(frame[name]) for name in options.columns["cluster"]]
    if sample.clusters and not ways:
        units = frame.groupby(
            list(sample.fixed_effects.largest.columns), dropna=False, observed=True
        )
        ways = [units.ngroup()]
    order = None if options.time is None else frame[options.time].argsort(kind="stable").to_numpy()
    return sample._replace(
        frame=frame, source=(data, rows), clusters=clusterings(ways), time_order=order
    )


def _lags(members: Sequence[Member]) -> int:
    return max(own.choice.sampling.lags for own in members)


def _are_independent(members: Sequence[Member], union: Sample) -> bool:
    if _lags(members) or sum(len(own.rows) for own in members) > len(union.frame):
        return False
    places = [union.source[1].searchsorted(own.rows) for own in members]
    return all(
        sum(len(np.unique(way.codes[at])) for at in places) == way.count for way in union.clusters
    )


def _sandwich(members: Sequence[Member], union: Sample, starts: np.ndarray) -> Covariances:
    influences = tuple(_on_union(own, union.source[1]) for own in members)
    leaves = [jax.tree.leaves(own.choice.positions) for own in members]
    sizes = tuple(tuple(part.size for part in own) for own in leaves)
    sampling = sampling_of(union, RowOrder(Placement()), _lags(members))
    parts = tuple(
        Sandwich(influences, sizes, own, np.full(starts[-1], np.nan), Placement())
        for own in ways_of(sampling)
    )
    # Less their intersection, two ways could give correlations beyond one.
    return parts[0] if len(parts) == 1 else Summed(*parts[:2])


def _on_union(member: Member, rows: np.ndarray) -> Influence:
    choice, at = member.choice, rows.searchsorted(member.rows)
    inside, places = np.zeros(len(rows)), np.zeros(len(rows), int)
    inside[at], places[at] = 1, choice.order.places(len(at))
    own = choice.estimator.influence(choice.rows, choice.fit, False)
    return Influence((inside, places), Partial(_at_places, own))


def _at_places(influence: Influence, block: tuple[Any, Any]) -> list[Any]:
    inside, places = block
    found = influence.of_rows(namespace(places, influence).take_first(influence.rows, places))
    return [
        lambda part=part: (part() if callable(part) else part) * inside
        for part in jax.tree.leaves(found)
    ]
