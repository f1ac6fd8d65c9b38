"""The groups within which rows may be dependent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxqr._data.wording import argument


@dataclass(frozen=True)
class Clustering:
    """One way to cluster: each row's cluster, numbered from zero, and what the data calls each."""

    codes: np.ndarray
    names: pd.Index

    @property
    def count(self) -> int:
        return len(self.names)

    def effective_count(self, weights: np.ndarray) -> float:
        """(sum n_g)^2 / sum n_g^2, where n_g is a cluster's weight."""
        sizes = np.bincount(self.codes, weights)
        return float(sizes.sum() ** 2 / (sizes @ sizes))


def clusterings(columns: Sequence[pd.Series]) -> tuple[Clustering, ...]:
    """One for each column. Of two that are nested, only the coarser one matters."""
    ways = tuple(map(_clustering, columns))
    if len(ways) == 2 and intersection(*ways).count == max(way.count for way in ways):
        return (min(ways, key=lambda way: way.count),)
    return ways


def intersection(first: Clustering, second: Clustering) -> Clustering:
    """The clusters of the rows that share both."""
    codes, pairs = pd.factorize(first.codes.astype(np.int64) * second.count + second.codes)
    return Clustering(codes.astype(np.int32), pd.Index(pairs))


def _clustering(column: pd.Series) -> Clustering:
    codes, names = pd.factorize(column)
    if len(names) == 1:
        raise ValueError(
            f"The cluster column {column.name!r} has only one cluster, from which no standard "
            f"error can be estimated. Cluster at a finer level, or leave {argument('cluster')} out."
        )
    return Clustering(codes.astype(np.int32), pd.Index(names, name=column.name))
