"""Refits that show how fragile an estimate is: without some rows, or with a direct effect.

The order of removal comes from the influence function (Broderick, Giordano and Meager, 2020). Every
figure that is reported comes from a refit.

For a direct effect of a given size, the outcome less that size times the instrument meets the
exclusion restriction again, and is refitted (Conley, Hansen and Rossi, 2012).
"""

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.arguments import confidence_level
from jaxqr._data.messages import warn
from jaxqr._model.estimation import AnyEstimation, Change
from jaxqr._results.table import Band, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_SHARE = 0.5
_GROWTH = 1.5
_PRECISION = 0.02  # of the count
_SHARES = np.linspace(-0.5, 1.5, 9)  # of the size that brings the effect to zero
_TRIES = 8


class Target(NamedTuple):
    """One estimate of a fit.

    Attributes:
        tabulate: The table that holds it, from any estimation of the same model.
        cell: Where it is on that table's grid.
        table: The estimate alone.
    """

    estimation: AnyEstimation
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


class DirectEffect:
    """An effect, refitted for several sizes of an instrument's direct effect on the outcome.

    Attributes:
        to_zero: The size, for each unit of the instrument, that brings the effect to zero; NaN if
            none was found.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> round(fit.direct_effect("z1").to_zero, 1)
        0.4
    """

    def __init__(
        self, term: str, instrument: str, refits: list[tuple[float, Table]], to_zero: float
    ) -> None:
        self._term, self._instrument, self._refits, self.to_zero = term, instrument, refits, to_zero

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """For each `direct_effect`: `estimate`, `std_error`, `conf_low` and `conf_high`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.direct_effect("z1", sizes=[0, 0.2]).tidy().estimate.round(1).tolist()
            [0.6, 0.3]
        """
        band = Band(confidence_level(level))
        rows = pd.concat([table.tidy(band) for _, table in self._refits], ignore_index=True)
        rows["direct_effect"] = [size for size, _ in self._refits]
        return rows[["direct_effect", "estimate", "std_error", "conf_low", "conf_high"]]

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> Any:
        """Draw the effect, with its band, over the direct effect; returns the axes.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.direct_effect("z1").plot().get_xlabel()
            'Direct effect of z1'
        """
        from jaxqr._results.plots import plot_direct_effect

        labels = f"Direct effect of {self._instrument}", f"Effect of {self._term}"
        return plot_direct_effect(self.tidy(level), self.to_zero, labels, ax)

    def __repr__(self) -> str:
        return (
            f"The effect of {self._term} is zero if {self._instrument} has a direct effect of "
            f"{self.to_zero:.4g}.\n{self.tidy().to_string(index=False)}"
        )


def with_direct_effects(target: Target, instrument: str, sizes: Any) -> DirectEffect:
    """Refit `target` for direct effects of these sizes, or of some around the one that ends it."""
    design = target.estimation.design
    y, z = design.rows.y, design.rows.z[:, design.instruments.index(instrument)]
    given = None if sizes is None else _checked(sizes)
    refit = cache(lambda size: target.refit(Change(shift=size * z)))
    probe = 0.25 * float(np.std(y) / (np.std(z) or 1))
    to_zero = _root(target.table.std_error.item(), lambda size: refit(size).estimate.item(), probe)
    if given is None:
        given = np.sort(_SHARES * (to_zero if np.isfinite(to_zero) and to_zero else 4 * probe))
    refits = [(size + 0.0, refit(float(size))) for size in given]
    if np.isnan(to_zero):
        warn([f"No direct effect of {instrument!r} was found that brings the effect to zero."])
    if any(np.isnan(table.std_error).any() for _, table in refits):
        warn(["Some refits failed, or gave no standard error, and are NaN."])
    return DirectEffect(target.table.terms[0], instrument, refits, to_zero)


def _checked(sizes: Any) -> np.ndarray:
    try:
        values = np.array(sizes, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"sizes must be a list of finite numbers; got {sizes!r}.")
    return np.sort(values)


def _root(std_error: float, effect: Callable[[float], float], probe: float) -> float:
    """The effect is nearly linear in the size, so a secant brackets the root at once."""
    from scipy.optimize import brentq  # Slow to load, and needed only here.

    start, size = effect(0.0), probe
    for _ in range(_TRIES):
        end = effect(size)
        if start * end <= 0:
            precision = 0.001 * std_error * abs(size / (start - end))
            try:
                return float(brentq(effect, 0.0, size, xtol=precision))
            except (ValueError, RuntimeError):
                break
        if not abs(start - end) > 1e-6 * std_error:
            break
        size *= 1.25 * start / (start - end)
    return np.nan
