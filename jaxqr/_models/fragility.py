"""Which rows or clusters drive an estimate, and how few must go to overturn it.

The order of removal comes from the influence function (Broderick, Giordano and Meager, 2020). Every
figure that is reported comes from a refit.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.warnings import warn
from jaxqr._models.driver import Change, Estimation
from jaxqr._results.distributions import critical_t, p_value_of_t
from jaxqr._results.table import Table

_LARGEST_SHARE = 0.5
_GROWTH = 1.5
_PRECISION = 0.02  # of the count


class Target(NamedTuple):
    """One estimate of a fit.

    Attributes:
        tabulate: The table that holds it, from any estimation of the same model.
        cell: Where it is on that table's grid.
        position: Where it is among the estimation's estimates.
        df: The degrees of freedom of its t statistic.
    """

    estimation: Estimation[Any, Any]
    tabulate: Callable[[Any], Table]
    term: str
    cell: tuple[int, ...]
    position: int
    estimate: float
    std_error: float
    df: float

    def refit(self, change: Change) -> tuple[float, float]:
        """The estimate and its standard error on changed data."""
        table = self.tabulate(self.estimation.refit(change, self.cell)).select([self.term], {})
        return table.estimate.item(), table.std_error.item()


def unit_influence(target: Target) -> pd.Series:
    """Each row's influence, or the sum of each cluster's; of two ways, by the first."""
    sample, values = target.estimation.sample, target.estimation.influence_on(target.position)
    if not sample.clusters:
        return pd.Series(values, sample.frame.index, name="influence")
    way = sample.clusters[0]
    return pd.Series(np.bincount(way.codes, values), way.names, name="influence")


def fewest_removals(target: Target, level: float) -> pd.DataFrame:
    """For the sign and for the significance, the fewest units found whose removal changes it."""
    influence, critical = unit_influence(target), float(critical_t(level, target.df))
    sign = math.copysign(1, target.estimate)
    margin = abs(target.estimate) - critical * target.std_error

    def other_significance(estimate: float, std_error: float) -> bool:
        now = sign * estimate - critical * std_error
        return bool(now <= 0 if margin > 0 else now > 0)

    goals: dict[str, tuple[float, Callable[[float, float], bool]]] = {
        "sign": (target.estimate, lambda estimate, _: bool(sign * estimate < 0)),
        "significance": (sign * margin, other_significance),
    }
    rows = {name: _fewest(target, influence, *goal) for name, goal in goals.items()}
    if lost := [name for name, row in rows.items() if not row["removed"]]:
        warning = (
            f"No removal of up to {_LARGEST_SHARE:.0%} of the sample was found that changes the "
            f"{' or the '.join(lost)}, so that row is NaN."
        )
        warn([warning])
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("changes")


def _fewest(
    target: Target, influence: pd.Series, distance: float, reached: Callable[[float, float], bool]
) -> dict[str, Any]:
    """`distance` is how far the estimate must fall, to first order."""
    pulls = math.copysign(1, distance) * influence.to_numpy()
    order, clusters = np.argsort(-pulls, kind="stable"), target.estimation.sample.clusters
    most = max(1, int(_LARGEST_SHARE * len(order)))

    @cache
    def without(count: int) -> tuple[float, float]:
        keep = np.ones(len(order))
        keep[order[:count]] = 0
        return target.refit(Change(keep=keep[clusters[0].codes] if clusters else keep))

    enough = np.cumsum(pulls[order[:most]]) > abs(distance)
    too_few, count = 0, 1 + int(enough.argmax()) if enough.any() else max(1, most // 8)
    while not reached(*without(count)):
        if count == most:
            numbers = ["count", "share", "estimate", "std_error", "p_value"]
            return {**dict.fromkeys(numbers, np.nan), "removed": []}
        too_few, count = count, min(most, math.ceil(_GROWTH * count))
    while count - too_few > max(1, _PRECISION * count):
        middle = (too_few + count) // 2
        too_few, count = (too_few, middle) if reached(*without(middle)) else (middle, count)
    estimate, std_error = without(count)
    return {
        "count": count,
        "share": count / len(order),
        "estimate": estimate,
        "std_error": std_error,
        "p_value": p_value_of_t(estimate / std_error, target.df),
        "removed": influence.index[order[:count]].tolist(),
    }
