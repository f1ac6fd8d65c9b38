"""Where a result's covariances come from. None is stored whole: each is made when asked for.

A source maps `groups`, an array of positions among its estimates, to a matrix for each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxqr._inference.influence import Influence, covariance, restricted, shortfall
from jaxqr._inference.rows import Sampling
from jaxqr._runtime.batching import Placement
from jaxqr._runtime.programs import Static, run_placed
from jaxqr._runtime.resources import check_covariances, in_float64

Covariances = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Sandwich:
    """From the rows' influence.

    Attributes:
        sizes: For each influence, those of its arrays.
        taus: The quantile of each estimate whose influence takes the iid score variance,
            and NaN for the others. Scores at two quantiles have a known correlation.
        root: If given, a matrix with a row for each of those estimates, which stands for all the
            rows' influence on them.
        places: Where the influences have each of the sample's rows.
    """

    influences: tuple[Influence, ...]
    sizes: tuple[tuple[int, ...], ...]
    sampling: Sampling
    taus: np.ndarray
    placement: Placement
    root: np.ndarray | None = None
    places: np.ndarray | None = None
    # Bands and tests tend to ask for one term's covariance several times in a row.
    _last: dict[Any, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        key = (groups.shape, groups.tobytes())
        if (matrices := self._last.get(key)) is None:
            self._last.clear()
            matrices = self._last[key] = self._compute(groups)
        return matrices

    def in_order_of(self, other: "Sandwich") -> tuple[Influence, ...]:
        """The influences, with the rows where another fit has them."""
        if self.places is None or other.places is None:
            return self.influences
        order = np.arange(np.size(self.sampling.order))
        order[other.places] = self.places
        return tuple(
            Influence(jax.tree.map(lambda leaf: leaf[order], own.rows), own.of_rows)
            for own in self.influences
        )

    def _compute(self, groups: np.ndarray) -> np.ndarray:
        check_covariances(*groups.shape)
        iid = np.isfinite(self.taus)
        if self.root is not None and iid[groups].all():
            matrices = Factored(self.root)((np.cumsum(iid) - 1)[groups])
        else:
            matrices = self._from_rows(groups)
        odds = (self.taus / (1 - self.taus))[groups]
        ratio = odds[:, :, None] / odds[:, None, :]
        return matrices * np.nan_to_num(np.sqrt(np.minimum(ratio, 1 / ratio)), nan=1)

    def _from_rows(self, groups: np.ndarray) -> np.ndarray:
        influences, kept = self._touched(groups)
        at, diagonal = (np.cumsum(kept) - 1)[groups], groups.shape[1] == 1
        with in_float64():
            inputs = influences, Static(int(kept.sum())), self.sampling, None if diagonal else at
            numbers = np.size(self.sampling.order) * max(kept.sum(), groups.size * groups.shape[1])
            matrices = run_placed(self.placement.for_work(numbers), _covariance, *inputs)
        return matrices[at[:, 0]] if diagonal else matrices

    def _touched(self, groups: np.ndarray) -> tuple[tuple[Influence, ...], np.ndarray]:
        """The influence on the arrays that `groups` reaches, and which estimates those hold."""
        sizes = np.concatenate(self.sizes)
        reached = np.isin(np.arange(len(sizes)), np.searchsorted(sizes.cumsum(), groups, "right"))
        by_influence = np.split(reached, np.cumsum([len(own) for own in self.sizes]))
        influences = tuple(
            restricted(influence, tuple(np.flatnonzero(parts).tolist()))
            for influence, parts in zip(self.influences, by_influence, strict=False)
            if parts.any()
        )
        return influences, np.repeat(reached, sizes)


def _covariance(influences: Any, size: Static, sampling: Sampling, groups: Any) -> Any:
    return covariance(influences, size.value, sampling, groups)


@dataclass(frozen=True)
class Resampled:
    """From bootstrap draws.

    Each estimate leaves out the draws that failed for it, and has no covariance if half did.
    """

    draws: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        check_covariances(*groups.shape)
        values = np.moveaxis(self.draws[:, groups], 0, -1)
        good = np.isfinite(values)
        count = good.sum(axis=-1, keepdims=True)
        count = np.where(2 * count > len(self.draws), count, np.nan)
        mean = np.where(good, values, 0).sum(axis=-1, keepdims=True) / count
        units = np.where(good, values - mean, 0) / np.sqrt(count - 1)
        return units @ units.swapaxes(1, 2)


@dataclass(frozen=True)
class Combined:
    """Of weighted sums: estimate `i` is `weights[i]` times the `parent`'s at `positions[i]`."""

    parent: Covariances
    positions: np.ndarray
    weights: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        (count, width), parts = groups.shape, self.positions[groups]
        weights = np.broadcast_to(self.weights, self.positions.shape)[groups]
        distinct, inverse = np.unique(parts, return_inverse=True)
        at: np.ndarray
        if len(distinct) ** 2 < count * parts[0].size ** 2:
            # The sums share many parts, so one matrix of those is the less work.
            parts, at = distinct[None], inverse.reshape(parts.shape)
        else:
            parts, at = parts.reshape(count, -1), np.arange(parts[0].size).reshape(width, -1)
        loadings = np.zeros((count, width, parts.shape[1]))
        np.add.at(loadings, (*np.indices(groups.shape)[..., None], at), weights)
        # Callers mask what rests on an unknown variance, and it must not spread to the others.
        return loadings @ np.nan_to_num(self.parent(parts)) @ loadings.swapaxes(1, 2)


@dataclass(frozen=True)
class Factored:
    """From a matrix whose product with its transpose is the covariance."""

    root: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        return self.root[groups] @ self.root[groups].swapaxes(1, 2)


@dataclass(frozen=True)
class Summed:
    """Of estimates that have two uncorrelated errors."""

    first: Covariances
    second: Covariances

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        return self.first(groups) + self.second(groups)


@dataclass(frozen=True)
class Floored:
    """The `parent`'s, with each variance raised to at least its `least`."""

    parent: Covariances
    least: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        matrices = self.parent(groups)
        lacking = np.maximum(self.least[groups] - matrices.diagonal(axis1=1, axis2=2), 0)
        return matrices + np.where(groups[:, :, None] == groups[:, None], lacking[:, None], 0)


@dataclass(frozen=True)
class Widened:
    """The `parent`'s with each error times its factor, and with one further error, `shared`."""

    parent: Covariances
    factors: np.ndarray
    shared: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        factors, shared = self.factors[groups][..., None], self.shared[groups][..., None]
        return self.parent(groups) * factors * factors.mT + shared * shared.mT


@dataclass(frozen=True)
class TwoWay:
    """From the covariances by two ways of clustering and by their intersection.

    Each cell's own matrix is raised to the `floor` of `shortfall`. The rest stays as it is, so that
    no standard error depends on the grid.

    Attributes:
        cells: For each array of estimates, its consecutive positions as (cells, terms).
    """

    parts: tuple[Covariances, ...]
    cells: tuple[np.ndarray, ...]
    floor: float
    _shortfalls: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        first, second, both = (part(groups) for part in self.parts)
        matrices = first + second - both
        for index, positions in enumerate(self.cells):
            if (inside := (groups >= positions[0, 0]) & (groups <= positions[-1, -1])).any():
                cell, term = np.divmod(inside * (groups - positions[0, 0]), positions.shape[1])
                same = (cell[..., None] == cell[:, None]) & inside[..., None] & inside[:, None]
                lacking = self._shortfall(index)[cell[..., None], term[..., None], term[:, None]]
                matrices += np.where(same, lacking, 0)
        return matrices

    def _shortfall(self, index: int) -> np.ndarray:
        if index not in self._shortfalls:
            parts: list[Any] = [part(self.cells[index]) for part in self.parts]
            first, second, both = parts
            self._shortfalls[index] = np.asarray(shortfall(first + second, both, self.floor))
        return self._shortfalls[index]


def end_to_end(first: Covariances, second: Covariances) -> tuple[Covariances, int]:
    """One source for two fits to the same rows, and where the second's estimates begin."""
    if isinstance(first, Resampled) and isinstance(second, Resampled):
        return Resampled(np.hstack([first.draws, second.draws])), first.draws.shape[1]
    if isinstance(first, Factored) and isinstance(second, Factored):
        return Factored(np.vstack([first.root, second.root])), len(first.root)
    if isinstance(first, TwoWay) and isinstance(second, TwoWay):
        parts, (offset, *_) = zip(*map(end_to_end, first.parts, second.parts), strict=True)
        cells = (*first.cells, *(offset + positions for positions in second.cells))
        return TwoWay(parts, cells, first.floor), offset
    assert isinstance(first, Sandwich)
    assert isinstance(second, Sandwich)
    influences = first.influences + second.in_order_of(first)
    taus = np.hstack([first.taus, second.taus])
    joined = replace(first, influences=influences, sizes=first.sizes + second.sizes, taus=taus)
    return replace(joined, root=None), len(first.taus)
