"""Whether fitted quantiles cross more than chance explains.

Neighbouring quantiles of a correct model cross often, and so do distant ones at outlying rows. A
crossing counts here only if both of these hold:

- With a constant spread, the two quantiles would be four standard errors apart at that row. For
  quantiles that differ by delta, at a row of leverage h, they would be
  sqrt(delta / ((1 - delta) h)) apart, whatever the errors' distribution.
- They are out of order by 0.6 of their own standard error, since a correct spread may fall to zero.

docs/simulations.md has the rates at which this fires.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.wording import by_interface
from jaxqr._results.table import Table, ascending
from jaxqr._solver.least_squares import least_squares

_APART, _OUT_OF_ORDER = 4.0, 0.6
_MANY = 0.02  # of the rows
_MOST_QUANTILES, _MOST_ROWS = 9, 4096
_ROUNDING = 1e-10


class Planes(NamedTuple):
    """One equation's fits at several quantiles, on some of the rows.

    Attributes:
        taus: The quantiles.
        table: Gives their coefficients' table, whose standard errors are seldom needed.
        fitted: The fitted values, (quantiles, n).
        gradients: Their gradients in the coefficients, (quantiles or 1, p, n).
        columns: Those whose cross product sets the precision, (p, n): with instruments, the fitted.
    """

    taus: np.ndarray
    table: Callable[[], Table]
    fitted: np.ndarray
    gradients: np.ndarray
    columns: np.ndarray


def count_crossings(columns: np.ndarray, table: Table) -> int:
    """At how many rows a linear model's fitted quantiles are out of order, rounding aside."""
    coefs = table.estimate[ascending(table.grid["tau"])]
    crossed = np.zeros(len(columns), bool)
    for lower, upper in pairwise(coefs[np.isfinite(coefs).all(axis=1)]):
        crossed |= columns @ (upper - lower) < -_ROUNDING * (np.abs(columns) @ np.abs(upper))
    return int(crossed.sum())


def crossing_warnings(
    outcome: str, count: int, weights: np.ndarray, planes: Callable[[np.ndarray], Planes]
) -> Iterator[str]:
    """`count` rows cross at all. `planes` takes the numbers of the rows to look at more closely."""
    rows = len(weights)
    if count <= _MANY * rows:
        return
    chosen = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_ROWS])
    if _unexplained(planes(chosen), weights[chosen], rows).mean() > _MANY:
        yield (
            f"The fitted quantiles of {outcome!r} cross at {count:,} of {rows:,} rows, which is "
            "more than chance explains. Give the model more flexible terms, or transform the "
            f"variable. {rearranging()}"
        )


def _unexplained(planes: Planes, weights: np.ndarray, rows: int) -> np.ndarray:
    """Which of the planes' rows have a crossing that counts. The fit had so many `rows`."""
    taus, tabulate, fitted, gradients, columns = planes
    found = np.zeros(len(weights), bool)
    order = np.array([at for at in ascending(taus) if np.isfinite(fitted[at]).all()], int)
    order = order[
        np.linspace(0, len(order) - 1, min(len(order), _MOST_QUANTILES)).round().astype(int)
    ]
    gradients = np.broadcast_to(gradients, (len(taus), *gradients.shape[1:]))
    # A few faint rows keep the factor finite if the chosen rows lack a rare dummy.
    design: Any = np.hstack([columns, 1e-4 * np.diag(np.abs(columns).max(axis=1) + _ROUNDING)])
    padded: Any = np.pad(weights, (0, len(columns)), "maximum")
    root = np.asarray(least_squares(design, padded).root)
    unit = (weights @ weights) / weights.sum() * len(weights) / rows

    suspects = []
    for low, high in (
        order[list(pair)] for pair in zip(*np.triu_indices(len(order), 1), strict=True)
    ):
        delta, gap = taus[high] - taus[low], fitted[high] - fitted[low]
        at = np.flatnonzero(gap < -_ROUNDING * np.abs(fitted[high]).max())
        leverage = unit * np.sum((root.T @ gradients[low][:, at]) ** 2, axis=0)
        at = at[delta > _APART**2 * (1 - delta) * leverage]
        suspects.append((low, high, at, gap[at]))
        found[at] = True
    if found.mean() <= _MANY:
        return found

    table = tabulate()
    found[:], positions = False, np.arange(table.estimate.size).reshape(len(taus), -1)
    whole = np.nan_to_num(table.covariance(positions[np.sort(order)].reshape(1, -1))[0])
    places = dict(zip(np.sort(order), positions, strict=False))
    for low, high, at, gap in suspects:
        pair = np.concatenate([places[low], places[high]])
        gradient = np.vstack([-gradients[low][:, at], gradients[high][:, at]])
        variance = np.sum(whole[np.ix_(pair, pair)] @ gradient * gradient, axis=0)
        found[at[gap**2 > _OUT_OF_ORDER**2 * variance]] = True
    return found


def rearranging() -> str:
    """The advice for quantiles that cross."""
    return f"{by_interface('', 'In Python, ')}predict(rearrange=True) puts predictions in order."
