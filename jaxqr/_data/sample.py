"""From the user's data frame to the complete, well-typed rows that a formula needs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxqr._data.evaluation import (
    AllRows,
    Evaluation,
    Scope,
    callers_names,
    factor_values,
    may_lack_levels,
    resolve_names,
    unfilled,
    without_level,
)
from jaxqr._data.fixed_effects import FixedEffects, fixed_effects
from jaxqr._data.frames import as_codes, as_frame, as_labels, dates_as_text, plain
from jaxqr._data.messages import argument, by_interface, flag, nearest_name
from jaxqr._data.parsing import Computed
from jaxqr._inference.rows import Rows
from jaxqr._runtime.batching import Placement, placement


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


class Sample(NamedTuple):
    """The rows that enter a fit.

    Attributes:
        frame: The formula's columns, under the user's index.
        source: The user's whole frame, and the positions of these rows in it.
        scope: What the formula's names stand for.
        all_rows: The formula's columns before any row was dropped; None if none was.
        weights: Positive, with a largest value of one.
        weight_unit: What the user's weights were divided by.
        shares: Each row's weight in the average of the effects.
        clusters: The ways in which the rows are clustered: none, one or two.
        fixed_effects: The sets that are absorbed.
        time_order: The rows from the earliest to the latest.
        repeated_time: A time that several rows have, or None.
        missing: How many rows were dropped for missing values.
        weightless: How many others were dropped for their zero weight.
        singletons: The positions of those that were dropped as the only row of a fixed effect.
        placement: Where fits to these rows keep their arrays.
        warnings: Those about the columns.
        outcome: The formula's left-hand side, if there is a formula.
    """

    frame: pd.DataFrame
    source: tuple[pd.DataFrame, np.ndarray]
    scope: Scope
    all_rows: AllRows | None
    weights: np.ndarray
    weight_unit: float
    shares: np.ndarray
    clusters: tuple[Clustering, ...]
    fixed_effects: FixedEffects
    time_order: np.ndarray | None
    repeated_time: Any
    missing: int
    weightless: int
    singletons: np.ndarray
    placement: Placement
    warnings: tuple[str, ...]
    outcome: Term | None = None

    def rows(self, y: Any, x: Any, d: Any = None, z: Any = None) -> Rows:
        """These variables with the sample's weights. `d` and `z` may have no columns."""
        d, z = (x[:, :0] if columns is None else columns for columns in (d, z))
        return Rows._make([y, d, x, z, self.weights, self.shares, self.fixed_effects.groups, None])

    def column(self, name: str) -> pd.Series:
        """One of the user's columns at these rows, which an argument has named."""
        frame, positions = self.source
        return frame[name].iloc[positions]

    def within(self, columns: np.ndarray) -> np.ndarray:
        """The columns, (n, p), less any fixed effects, without weights."""
        if not self.fixed_effects:
            return columns
        return np.asarray(self.fixed_effects.absorbed(columns.T).rest).T


def _column(data: pd.DataFrame, name: str, source: str) -> pd.Series:
    if name not in data.columns and name in data.index.names:
        raise ValueError(f"{name!r} is in the data's index. Make it a column with reset_index().")
    if name not in data.columns:
        raise ValueError(
            f"{source} names the column {name!r}, which is not in the data. "
            + nearest_name(name, data.columns)
        )
    column = data[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Rename or drop the others.")
    return column.reset_index(drop=True)


def named_column(data: pd.DataFrame, name: Any, parameter: str) -> pd.Series:
    if not isinstance(name, str):
        raise TypeError(
            f"{parameter} must be the name of one column, not a {type(name).__name__}. "
            f"Add it with data.assign(name=...), and pass {parameter}='name'."
        )
    return _column(data, name, by_interface(f"The argument {parameter}", flag(parameter)))


def formula_columns(data: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    """The columns that the formula reads, with the rows numbered from zero."""
    columns = {name: _column(data, name, "The formula") for name in scope.columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)), copy=False)


def _typed(complete: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    columns = {name: scope.typed(complete[name]) for name in scope.columns}
    return pd.DataFrame(columns, index=complete.index)


def _evaluation(frame: pd.DataFrame, places: np.ndarray, scope: Scope) -> Evaluation:
    if len(places) == len(frame):
        return Evaluation(_typed(frame, scope), scope, {})
    typed = _typed(frame.iloc[places], scope).reset_index(drop=True)
    return Evaluation(typed, scope, {}, AllRows(frame, places))


def _weights(column: pd.Series) -> np.ndarray:
    column = plain(as_codes(column))
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(
            f"The weights column {column.name!r} must hold numbers, not {column.iloc[0]!r}."
        )
    weights = column.to_numpy(dtype=float)
    for bad, kind in ((weights < 0, "negative"), (np.isinf(weights), "infinite")):
        if bad.any():
            raise ValueError(
                f"The weights column {column.name!r} is {kind} in {bad.sum():,} of {len(bad):,} "
                "rows. Weights must be finite and zero or more: correct or drop those rows."
            )
    return weights


def select_sample(
    factors: Iterable[Factor],
    data: Any,
    named: Mapping[str, Any],
    absorbed: Sequence[tuple[str, ...]] = (),
) -> Sample:
    """Drop the rows that miss any value in use, have no weight, or are alone in a level.

    `named` holds the arguments that name a column, such as `weights`; `cluster` names a tuple.
    `absorbed` holds the columns of each set of fixed effects.
    """
    data, factors = as_frame(data), list(factors)
    scope = resolve_names(factors, data, callers_names())
    frame = formula_columns(data, scope)
    extras = {key: named_column(data, name, key) for key, name in named.items() if key != "cluster"}
    ways = [named_column(data, name, "cluster") for name in named.get("cluster", ())]
    required = frame.drop(columns=list(scope.optional)) if scope.optional else frame
    absent = pd.concat([required, *extras.values(), *ways], axis=1).isna()
    complete = np.flatnonzero(~absent.to_numpy().any(axis=1))
    if scope.optional and len(complete):
        complete = complete[~unfilled(factors, _evaluation(frame, complete, scope))]
    row_weights = np.ones(len(complete))
    if "weights" in extras and len(complete):
        row_weights = _weights(extras["weights"].iloc[complete])
    used, row_weights = complete[row_weights > 0], row_weights[row_weights > 0]
    weightless, rows = len(complete) - len(used), _evaluation(frame, used, scope)
    if len(used):
        computed = factor_values(filter(may_lack_levels, factors), rows)
        if (undefined := without_level(computed, len(used))).any():
            used, row_weights = used[~undefined], row_weights[~undefined]
            rows = _evaluation(frame, used, scope)
    missing = len(data) - len(used) - weightless
    if len(used) == 0:
        worst = f", most often in {absent.sum().idxmax()!r}" if absent.any(axis=None) else ""
        raise ValueError(
            f"0 rows are left of {len(data):,}, for {len(scope.columns)} columns: {missing:,} have "
            f"missing values{worst}, and {weightless:,} have zero weight. A fit needs at least as "
            "many complete rows as it has coefficients."
        )
    _refuse_dates_as_text(factors, rows.frame)
    effects = fixed_effects(rows.frame, absorbed)
    notes, shared = tuple(effects.warnings()), effects.shared_rows(len(used))
    # With no row left, the check of the regressors names the cause.
    if len(singletons := used[~shared & shared.any()]):
        used, row_weights = used[shared], row_weights[shared]
        rows = _evaluation(frame, used, scope)
        effects = fixed_effects(rows.frame, absorbed)
    unit = float(row_weights.max())
    readers: dict[str, Any] = {"average_weights": _shares, "time": _time_order}
    shares, order = (
        read(extras[parameter].iloc[used]) if parameter in extras else None
        for parameter, read in readers.items()
    )
    return Sample(
        rows.frame.set_axis(data.index[used]),
        (data.copy(deep=False), used),
        scope,
        rows.all_rows,
        row_weights / unit,
        unit,
        row_weights / unit * (1 if shares is None else shares),
        clusterings([as_labels(way.iloc[used]) for way in ways]),
        effects,
        order,
        _repeated(extras["time"].iloc[used]) if "time" in extras else None,
        missing,
        weightless,
        singletons,
        placement(),
        notes,
    )


def _refuse_dates_as_text(factors: list[Factor], frame: pd.DataFrame) -> None:
    for name in (factor.expr for factor in factors if not isinstance(factor, Computed)):
        if count := dates_as_text(frame[name]):
            raise ValueError(
                f"The column {name!r} holds dates as text, of which there are {count:,}. "
                f"For a trend, convert them to numbers. For dummies, write C({name})."
            )


def _shares(column: pd.Series) -> np.ndarray:
    shares = _weights(column)
    if not shares.any():
        raise ValueError(f"The weights column {column.name!r} is all zero. Give some rows weight.")
    return shares / shares.max()


def _time_order(column: pd.Series) -> np.ndarray:
    if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer"):
        raise ValueError(
            f"The time column {column.name!r} holds text, such as {column.iloc[0]!r}, which may "
            "sort wrongly. Convert it with pd.to_datetime or pd.to_numeric."
        )
    return np.asarray(column.argsort(kind="stable"))


def _repeated(column: pd.Series) -> Any:
    return next(iter(column[column.duplicated()]), None)
