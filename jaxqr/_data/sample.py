"""From the user's data frame to the complete, well-typed rows that a formula needs."""

import ast
import builtins
import inspect
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxqr._data.arguments import nearest_name
from jaxqr._data.clusters import Clustering, clusterings
from jaxqr._data.formula import factors_of, free_names, is_lookup, syntax_tree
from jaxqr._data.frames import as_frame, plain
from jaxqr._data.wording import argument, by_interface, flag
from jaxqr._estimators.absorb import Groups
from jaxqr._estimators.estimator import Rows
from jaxqr._runtime.placement import Placement, placement


class Scope(NamedTuple):
    """What the names in a formula stand for.

    Attributes:
        columns: Columns of the data.
        labels: Those of them that appear only as `C(column)`, and so keep their type.
        logical: Those that meet `&`, `|` or `~`, and so stay boolean.
        context: The caller's functions, modules and constants.
    """

    columns: tuple[str, ...]
    labels: frozenset[str]
    logical: frozenset[str]
    context: dict[str, Any]


class Sample(NamedTuple):
    """The rows that enter a fit.

    Attributes:
        frame: The formula's columns, under the user's index.
        scope: What the formula's names stand for.
        weights: Positive, with a largest value of one.
        weight_unit: What the user's weights were divided by.
        shares: Each row's weight in the average of the effects.
        clusters: The ways in which the rows are clustered: none, one or two.
        time_order: The rows from the earliest to the latest.
        missing: How many rows were dropped for missing values.
        weightless: How many others were dropped for their zero weight.
        placement: Where fits to these rows keep their arrays.
    """

    frame: pd.DataFrame
    scope: Scope
    weights: np.ndarray
    weight_unit: float
    shares: np.ndarray
    clusters: tuple[Clustering, ...]
    time_order: np.ndarray | None
    missing: int
    weightless: int
    placement: Placement

    def rows(self, y: Any, x: Any, d: Any = None, z: Any = None) -> Rows:
        """These variables with the sample's weights. `d` and `z` may have no columns."""
        d, z = (x[:, :0] if columns is None else columns for columns in (d, z))
        return Rows._make([y, d, x, z, self.weights, self.shares, Groups()])


def callers_names() -> Mapping[str, Any]:
    """The names in scope where the public function was called."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxqr."):
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def resolve_names(
    factors: Iterable[Factor], data: pd.DataFrame, caller: Mapping[str, Any]
) -> Scope:
    """Look each name up in the data, and failing that where the caller would."""
    columns: dict[str, None] = {}
    called: set[str] = set()
    computed, logical, context = set(), set(), {}
    for factor in factors:
        tree = syntax_tree(factor)
        values = free_names(tree)
        computed.update(free_names(tree, labelled=False))
        if any(isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert) for node in ast.walk(tree)):
            logical.update(values)
        called.update(
            n.func.id
            for n in ast.walk(tree)
            if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)
        )
        for name in free_names(tree, called=True):
            if is_lookup(factor) or (name in values and name in data.columns):
                columns[name] = None
            elif name in TRANSFORMS:
                continue
            elif name in caller:
                context[name] = _not_rows(name, caller[name], len(data))
            elif hasattr(builtins, name):
                continue
            elif name in values:
                columns[name] = None
            else:
                raise ValueError(
                    f"The term {factor.expr!r} calls {name!r}, which is not defined. "
                    "NumPy's functions are at hand as np.sqrt, np.log and so on."
                )
    _check_distinct([*columns, *called])
    return Scope(tuple(columns), frozenset(columns) - computed, frozenset(logical), context)


def columns_read(tree: ast.expr, scope: Scope) -> list[str]:
    """The columns of the data that an expression reads."""
    return [name for name in free_names(tree) if name in scope.columns]


def columns_of(term: Term, scope: Scope) -> set[str]:
    """The columns of the data that a term reads."""
    return {name for f in factors_of([term]) for name in columns_read(syntax_tree(f), scope)}


def _not_rows(name: str, value: Any, rows: int) -> Any:
    shape = np.shape(value) if isinstance(value, list) else getattr(value, "shape", None)
    if isinstance(shape, tuple) and shape[:1] == (rows,):
        raise ValueError(
            f"The formula reads {name!r}, which is not in the data, and whose rows may not line up "
            "with it. Add what you need as a column, with data.assign."
        )
    return value


def _check_distinct(names: list[str]) -> None:
    """formulaic confuses a column with a function of its name, and names that differ in signs."""
    seen: dict[str, str] = {}
    for name in names:
        if (key := re.sub(r"\W", "_", name)) in seen:
            other = "the function of that name" if seen[key] == name else repr(name)
            raise ValueError(
                f"A formula cannot tell the column {seen[key]!r} from {other}. Rename it."
            )
        seen[key] = name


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


def _named_column(data: pd.DataFrame, name: Any, parameter: str) -> pd.Series:
    if not isinstance(name, str):
        raise TypeError(
            f"{parameter} must be the name of one column, not a {type(name).__name__}. "
            f"Add it with data.assign(name=...), and pass {parameter}='name'."
        )
    return _column(data, name, by_interface(f"The argument {parameter}", flag(parameter)))


def formula_columns(data: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    """The columns that the formula reads, with the rows numbered from zero."""
    columns = {name: _column(data, name, "The formula") for name in scope.columns}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(data)))


def _typed(complete: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    columns = {n: plain(complete[n], n in scope.labels, n in scope.logical) for n in scope.columns}
    return pd.DataFrame(columns, index=complete.index)


def _weights(column: pd.Series) -> np.ndarray:
    column = plain(column)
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


def select_sample(factors: Iterable[Factor], data: Any, named: Mapping[str, Any]) -> Sample:
    """Drop the rows that miss any value in use, or have no weight.

    `named` holds the arguments that name a column, such as `weights`; `cluster` names a tuple.
    """
    data = as_frame(data)
    scope = resolve_names(factors, data, callers_names())
    frame = formula_columns(data, scope)
    extras = {
        key: _named_column(data, name, key) for key, name in named.items() if key != "cluster"
    }
    ways = [_named_column(data, name, "cluster") for name in named.get("cluster", ())]
    absent = pd.concat([frame, *extras.values(), *ways], axis=1).isna()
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
    readers: dict[str, Any] = {"average_weights": _shares, "time": _time_order}
    shares, order = (
        read(extras[parameter].iloc[used]) if parameter in extras else None
        for parameter, read in readers.items()
    )
    return Sample(
        _typed(frame.iloc[used], scope).set_axis(data.index[used]),
        scope,
        row_weights / unit,
        unit,
        row_weights / unit * (1 if shares is None else shares),
        clusterings([way.iloc[used] for way in ways]),
        order,
        missing,
        weightless,
        placement(),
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
            f"{argument('vcov', 'hac')} is for a single series. For a panel, use "
            f"{argument('cluster')}."
        )
    return np.asarray(column.argsort())
