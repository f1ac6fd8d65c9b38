"""From the user's data frame to the complete, well-typed rows that a formula needs."""

import builtins
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from jaxqr._frontend.arguments import nearest_name
from jaxqr._frontend.formula import free_names, is_lookup, syntax_tree

_WRITTEN_NUMBER = r"\s*[-+(]?[$€£]?\s*[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%)]?\s*"


class Scope(NamedTuple):
    """What the names in a formula stand for.

    Attributes:
        columns: Columns of the data.
        labels: Those of them that appear only as `C(column)`, and so keep their type.
        context: The caller's functions, modules and constants.
    """

    columns: tuple[str, ...]
    labels: frozenset[str]
    context: dict[str, Any]


class Sample(NamedTuple):
    """The rows that enter a fit.

    Attributes:
        frame: The formula's columns, under the user's index.
        scope: What the formula's names stand for.
        weights: Positive, with a largest value of one.
        weight_unit: What the user's weights were divided by.
        shares: Each row's weight in the average of the effects.
        clusters: Each row's cluster, numbered from zero.
        time_order: The rows from the earliest to the latest.
        missing: How many rows were dropped for missing values.
        weightless: How many others were dropped for their zero weight.
    """

    frame: pd.DataFrame
    scope: Scope
    weights: np.ndarray
    weight_unit: float
    shares: np.ndarray
    clusters: np.ndarray | None
    time_order: np.ndarray | None
    missing: int
    weightless: int


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """`data` as a pandas frame."""
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
    if not isinstance(data, pd.DataFrame):
        kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}"
        raise TypeError(
            f"{argument} must be a pandas DataFrame or a dict of columns, not a {kind}. "
            "Convert it to one, or for arrays use jaxqr.solve."
        )
    return data


def resolve_names(
    factors: Iterable[Factor], data: pd.DataFrame, caller: Mapping[str, Any]
) -> Scope:
    """Look each name up in the data, and failing that where the caller would."""
    columns: dict[str, None] = {}
    computed, context = set(), {}
    for factor in factors:
        tree = syntax_tree(factor)
        values = free_names(tree)
        computed.update(free_names(tree, labelled=False))
        for name in free_names(tree, called=True):
            if is_lookup(factor) or (name in values and name in data.columns):
                columns[name] = None
            elif name in TRANSFORMS:
                continue
            # A vector from outside the frame would not follow it when rows are dropped.
            elif name in caller and getattr(caller[name], "shape", None) != (len(data),):
                context[name] = caller[name]
            elif hasattr(builtins, name):
                continue
            elif name in values:
                columns[name] = None
            else:
                raise ValueError(
                    f"The term {factor.expr!r} calls {name!r}, which is not defined. "
                    "NumPy's functions are at hand as np.sqrt, np.log and so on."
                )
    return Scope(tuple(columns), frozenset(columns) - computed, context)


def _column(data: pd.DataFrame, name: str, source: str) -> pd.Series:
    if name not in data.columns:
        raise ValueError(
            f"{source} names the column {name!r}, which is not in the data. "
            + nearest_name(name, data.columns)
        )
    column = data[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Rename or drop the others.")
    return column.reset_index(drop=True)


def _named_column(data: pd.DataFrame, name: Any, argument: str) -> pd.Series:
    if not isinstance(name, str):
        raise TypeError(
            f"{argument} must be the name of one column, not a {type(name).__name__}. "
            f"Add it with data.assign(name=...), and pass {argument}='name'."
        )
    return _column(data, name, f"The argument {argument}")


def formula_columns(data: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    """The columns that the formula reads, with the rows numbered from zero."""
    columns = {name: _column(data, name, "The formula") for name in scope.columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))


def typed(complete: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    """Rows with nothing missing, in the plain dtypes that formulaic reads rightly."""
    columns = {name: _typed(complete[name], name in scope.labels) for name in scope.columns}
    return pd.DataFrame(columns, index=complete.index)


def _typed(column: pd.Series, is_label: bool) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype(bool)
    if kind == "integer" and is_label:
        return column.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        # Powers of small integer types overflow in silence.
        return column.astype(float)
    if kind not in ("string", "mixed", "mixed-integer"):
        return column
    text = column.astype(str).astype(object)
    if not is_label:
        _refuse_numbers_as_text(text)
    return text


def _refuse_numbers_as_text(text: pd.Series) -> None:
    """Such a column would turn into one dummy for each value."""
    counts = text.value_counts(sort=False)
    values = counts.index.to_series()
    numeric = values.str.fullmatch(_WRITTEN_NUMBER).astype(bool)
    if 2 * numeric.sum() <= len(values):
        return
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    example = (values if unreadable.empty else unreadable).iloc[0]
    raise ValueError(
        f"The column {text.name!r} holds numbers stored as text, with values such as {example!r}. "
        f"Convert it with pd.to_numeric, or write C({text.name}) if these are categories."
    )


def _weights(column: pd.Series) -> np.ndarray:
    column = _typed(column, is_label=False)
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
    factors: Iterable[Factor], data: Any, named: Mapping[str, Any], caller: Mapping[str, Any]
) -> Sample:
    """Drop the rows that miss any value in use, or have no weight.

    `named` holds the arguments that name a column, such as `weights`.
    """
    data = as_frame(data)
    scope = resolve_names(factors, data, caller)
    frame = formula_columns(data, scope)
    extras = {argument: _named_column(data, name, argument) for argument, name in named.items()}
    absent = pd.concat([frame, *extras.values()], axis=1).isna()
    complete = np.flatnonzero(~absent.any(axis=1))
    row_weights = np.ones(len(complete))
    if "weights" in extras and len(complete):
        row_weights = _weights(extras["weights"].iloc[complete])
    used, row_weights = complete[row_weights > 0], row_weights[row_weights > 0]
    missing, weightless = len(data) - len(complete), len(complete) - len(used)
    if len(used) == 0:
        worst = f", most often in {absent.sum().idxmax()!r}" if missing else ""
        raise ValueError(
            f"0 rows are left of {len(data):,}, for {len(scope.columns)} columns: {missing:,} have "
            f"missing values{worst}, and {weightless:,} have zero weight. A fit needs at least as "
            "many complete rows as it has coefficients."
        )
    unit = float(row_weights.max())
    readers = {"average_weights": _shares, "cluster": _clusters, "time": _time_order}
    shares, clusters, order = (
        read(extras[argument].iloc[used]) if argument in extras else None
        for argument, read in readers.items()
    )
    return Sample(
        typed(frame.iloc[used], scope).set_axis(data.index[used]),
        scope,
        row_weights / unit,
        unit,
        row_weights / unit * (1 if shares is None else shares),
        clusters,
        order,
        missing,
        weightless,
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
    if column.duplicated().any():
        raise ValueError(
            f"The time column {column.name!r} repeats {column[column.duplicated()].iloc[0]}, and "
            "vcov='hac' is for a single series. For a panel, use cluster."
        )
    return np.asarray(column.argsort())


def _clusters(column: pd.Series) -> np.ndarray:
    codes, names = pd.factorize(column)
    if len(names) == 1:
        raise ValueError(
            f"The cluster column {column.name!r} has only one cluster, from which no standard "
            "error can be estimated. Cluster at a finer level, or leave cluster out."
        )
    return codes.astype(np.int32)
