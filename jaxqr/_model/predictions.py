"""Predictions' intervals, by the delta method, and the fixed effects as a result shows them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.fixed_effects import FixedEffects, Levels
from jaxqr._data.frames import as_frame
from jaxqr._data.messages import quietly
from jaxqr._model.estimation import AnyEstimation
from jaxqr._results.covariances import Combined, Covariances
from jaxqr._results.fixed_effects import SetEffects
from jaxqr._results.table import Ratio, Table, critical_t, margins, pooled_df
from jaxqr._solver.core.groups import Groups

_STEP = 1e-3  # standard errors
_MOST_NUMBERS = 2**24


def prediction_margins(
    estimation: AnyEstimation,
    table: Table,
    positions: np.ndarray,
    covariances: Covariances,
    predict: Callable[[Any, np.ndarray], np.ndarray],
    new_data: Any,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """How far those of `predict(new_data, estimates)` reach down and up, (rows, cells).

    Args:
        positions: Where the estimates are on which the predictions in each of the `table`'s cells
            rest, (cells, k).
        source: The estimates' covariances.
    """
    frame, (cells, count) = as_frame(new_data, "new_data"), positions.shape
    std_errors, covariance = estimation.std_errors(positions), np.nan_to_num(covariances(positions))
    in_table, df, known = (
        own.reshape(cells, -1)
        for own in (
            table.joint.positions,
            table.joint.arrays()["interval_df"],
            np.isfinite(table.std_error),
        )
    )
    # Where the table holds the coefficients themselves, it knows more of each.
    by_term = np.array_equal(in_table, positions)
    unknown = np.isnan(std_errors) | ~(known if by_term else known[:, :1])
    steps, ratio = (
        _STEP * np.where(unknown, 1, std_errors),
        estimation.ratio(positions, in_table[:, :1]),
    )

    def slope(rows: Any, at: int) -> np.ndarray:
        # A central difference, which is exact where the predictions are linear in the estimates.
        move = np.zeros(len(estimation.estimates))
        move[positions[:, at]] = steps[:, at]
        up, down = (predict(rows, estimation.estimates + own) for own in (move, -move))
        return (up - down).reshape(len(rows), cells) / (2 * steps[:, at])

    def of_rows(rows: Any) -> np.ndarray:
        gradient = np.stack([slope(rows, at).T for at in range(count)], axis=-1)
        variance = np.sum(gradient @ covariance * gradient, axis=-1)
        lost = ((gradient != 0) & unknown[:, None]).any(axis=-1)
        std_error = np.sqrt(np.where(lost | (variance < 0), np.nan, variance))
        # Each coefficient counts by its covariance with the prediction.
        shares = abs(gradient @ covariance * gradient)
        own_df = pooled_df(shares, df[:, None]) if by_term else df[:, :1]
        own = None
        if ratio is not None:
            own = (
                Ratio(*(part[:, None] for part in ratio))
                .of_sums(gradient, shares)
                .within(std_error)
            )
        return np.transpose(margins(std_error, critical_t(level, own_df), own))

    size = max(_MOST_NUMBERS // positions.size, 1)
    # The predictions themselves have given any warning.
    with quietly():
        found = np.vstack(
            [of_rows(frame[at : at + size]) for at in range(0, len(frame) or 1, size)]
        )
    return found[..., 0], found[..., 1]


def linearised_table(
    estimation: AnyEstimation,
    table: Table,
    terms: list[str],
    values: np.ndarray,
    gradient: np.ndarray,
    positions: np.ndarray,
    covariances: Covariances,
) -> Table:
    """Some `values`, (cells, terms), on the grid of a `table`, whose first term they are like.

    `gradient`, (cells, terms, k), is in the estimates at `positions`, (cells, k).
    """
    first, shape = table.take([0] * len(terms)), (*table.estimate.shape[:-1], len(terms))
    gradient, parts = np.broadcast_arrays(np.nan_to_num(gradient), positions[:, None])
    source = Combined(covariances, *(own.reshape(values.size, -1) for own in (parts, gradient)))
    places, std_errors = np.arange(values.size), estimation.std_errors(parts)
    variance = source(places[:, None]).reshape(values.shape)
    lost = ((gradient != 0) & np.isnan(std_errors)).any(axis=-1) | ~(variance > 0)
    std_error = np.sqrt(np.where(lost | np.isnan(values), np.nan, variance)).reshape(shape)
    if ratio := estimation.ratio(positions, first.joint.positions.reshape(values.shape)[:, :1]):
        sizes = np.nan_to_num(gradient * std_errors) ** 2
        ratio = Ratio(*(own[:, None] for own in ratio)).of_sums(gradient, sizes)
        ratio = Ratio(*(own.reshape(shape) for own in ratio)).within(std_error)
    joint = first.joint._replace(covariances=source, positions=places.reshape(shape))
    std_error = std_error + 0 * first.std_error
    return Table(table.grid, terms, values.reshape(shape), std_error, joint, first.weak, ratio)


def unpadded(effects: Any, padded: Groups, groups: Groups) -> np.ndarray:
    """Effects on the `padded` groups, (..., L), without the levels that only pad them."""
    pairs = zip(padded.split(effects), groups.counts, strict=True)
    return np.concatenate([part[..., :count] for part, count in pairs], axis=-1)


def by_label(absorbed: FixedEffects, effects: Any) -> list[SetEffects]:
    """`effects` is (cells, L). As with dummies, a later set's first level gets zero.

    Where the sets are not connected, the first level of each connected group does.
    """
    by_size = absorbed.groups.split(effects)
    values = [np.array(by_size[at]) for at in np.argsort(absorbed.by_size)]
    for at, (other, theirs, ours) in reversed(list(enumerate(absorbed.components, start=1))):
        order = absorbed.sets[at].sorted_codes
        bases = values[at][:, order[np.unique(ours[order], return_index=True)[1]]]
        values[at] -= bases[:, ours]
        values[other] += bases[:, theirs]
    pairs = zip(absorbed.sets, values, strict=True)
    return [SetEffects(own.name, _labels(own), part[:, own.sorted_codes]) for own, part in pairs]


def _labels(levels: Levels) -> list[Any]:
    labels = levels.labels.iloc[levels.sorted_codes]
    columns = [list(map(_plain, labels[name].tolist())) for name in levels.columns]
    if len(columns) == 1:
        return columns[0]
    return [":".join(map(str, parts)) for parts in zip(*columns, strict=True)]


def _plain(label: Any) -> Any:
    """What a saved file can hold."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    finite = isinstance(label, float) and math.isfinite(label)
    return label if finite or isinstance(label, int | pd.Timestamp) else str(label)
