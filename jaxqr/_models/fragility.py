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

from jaxqr._data.messages import warn
from jaxqr._models.estimation import Change, Estimation
from jaxqr._results.table import Band, Table

_LARGEST_SHARE = 0.5
_GROWTH = 1.5
_PRECISION = 0.02  # of the count


class Target(NamedTuple):
    """One estimate of a fit.

    Attributes:
        tabulate: The table that holds it, from any estimation of the same model.
        cell: Where it is on that table's grid.
        table: The estimate alone.
    """

    estimation: Estimation[Any, Any]
    tabulate: Callable[[Any], Table]
    cell: tuple[int, ...]
    table: Table

    def refit(self, change: Change) -> Table:
        """The `table` on changed data."""
        return self.tabulate(self.estimation.refit(change, self.cell)).select(self.table.terms, {})


def unit_influence(target: Target) -> pd.Series:
    """Each row's influence, or the sum of each cluster's; of two ways, by the first."""
    sample, values = (
        target.estimation.sample,
        target.estimation.influence_on(target.table.joint.positions.item()),
    )
    if not sample.clusters:
        return pd.Series(values, sample.frame.index, name="influence")
    way = sample.clusters[0]
    return pd.Series(np.bincount(way.codes, values), way.names, name="influence")


def fewest_removals(target: Target, level: float) -> pd.DataFrame:
    """For the sign and for the significance, the fewest units found whose removal changes it."""
    influence, estimate = unit_influence(target), target.table.estimate.item()
    sign = math.copysign(1, estimate)

    def margin(table: Table) -> float:
        """How far the interval stays from zero, on the estimate's side."""
        return float(np.min(sign * np.array(table.interval(Band(level)))))

    def other_significance(table: Table) -> bool:
        return margin(table) <= 0 if margin(target.table) > 0 else margin(table) > 0

    goals: dict[str, tuple[float, Callable[[Table], bool]]] = {
        "sign": (estimate, lambda table: sign * table.estimate.item() < 0),
        "significance": (sign * margin(target.table), other_significance),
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
    target: Target, influence: pd.Series, distance: float, reached: Callable[[Table], bool]
) -> dict[str, Any]:
    """`distance` is how far the estimate must fall, to first order."""
    pulls = math.copysign(1, distance) * influence.to_numpy()
    order, clusters = np.argsort(-pulls, kind="stable"), target.estimation.sample.clusters
    most = max(1, int(_LARGEST_SHARE * len(order)))

    @cache
    def without(count: int) -> Table:
        keep = np.ones(len(order))
        keep[order[:count]] = 0
        return target.refit(Change(keep=keep[clusters[0].codes] if clusters else keep))

    enough = np.cumsum(pulls[order[:most]]) > abs(distance)
    too_few, count = 0, 1 + int(enough.argmax()) if enough.any() else max(1, most // 8)
    while not reached(without(count)):
        if count == most:
            numbers = ["count", "share", "estimate", "std_error", "p_value"]
            return {**dict.fromkeys(numbers, np.nan), "removed": []}
        too_few, count = count, min(most, math.ceil(_GROWTH * count))
    while count - too_few > max(1, _PRECISION * count):
        middle = (too_few + count) // 2
        too_few, count = (too_few, middle) if reached(without(middle)) else (middle, count)
    table = without(count)
    return {
        "count": count,
        "share": count / len(order),
        "estimate": table.estimate.item(),
        "std_error": table.std_error.item(),
        "p_value": table.p_value.item(),
        "removed": influence.index[order[:count]].tolist(),
    }
