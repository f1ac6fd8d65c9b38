"""The values of a formula's factors, before formulaic codes them and multiplies them together."""

import ast
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser.types import Factor

from jaxqr._data import limits
from jaxqr._data.arguments import quoted
from jaxqr._data.formulas.evaluation import Evaluation
from jaxqr._data.formulas.factors import Computed, syntax_tree
from jaxqr._data.formulas.scope import BUILT_IN, columns_read, missing_value_calls, reads_labels
from jaxqr._data.labels import NUMBER_KINDS, has_codes

_BASES = "bs", "cc", "cr", "cs", "poly", "hashed"
_TIMES = "date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"
_POWER_ADVICE = "In Python '^' is not a power. Write '**', as in I(x**2)."


def factor_values(factors: Iterable[Factor], rows: Evaluation) -> dict[str, Any]:
    """The values of each factor, by its name."""
    values = {factor.expr: _values(factor, rows) for factor in factors}
    for name, column in values.items():
        _check_type(name, column)
    return values


def _values(factor: Factor, rows: Evaluation) -> Any:
    tree = syntax_tree(factor)
    for node in ast.walk(tree):
        match node:
            # On whole numbers this would give a wrong number, and no error.
            case ast.BinOp(_, ast.BitXor(), ast.Constant(power)) if power != 1:
                raise ValueError(f"The term {factor.expr!r} has a '^'. {_POWER_ADVICE}")
            case ast.Call(ast.Name(name)) if name in _BASES and name not in rows.scope.context:
                _check_basis(node, factor, rows)
            case (
                ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [other])
                | ast.Compare(other, [ast.Eq() | ast.NotEq()], [ast.Name(name)])
                | ast.Call(ast.Attribute(ast.Name(name), "isin"), [other])
            ) if name in rows.scope.columns:
                _check_comparable(name, other, factor, rows)
    if not isinstance(factor, Computed):
        values = rows.frame[factor.expr]
    else:
        values = _evaluate(tree, factor, rows)
    if hasattr(values, "__formulaic_metadata__"):
        _check_listed_levels(values, factor, rows)
    elif isinstance(values, pd.Series | pd.Categorical) and values.dtype.kind == "O":
        if (kind := pd.api.types.infer_dtype(values)) in NUMBER_KINDS:
            return values.astype(float)
        if isinstance(factor, Computed) and kind in ("string", "categorical"):
            return rows.levels(values, tree)
    return values


def _evaluate(tree: ast.expr, factor: Factor, rows: Evaluation) -> Any:
    """The values of an expression within `factor`."""
    try:
        with np.errstate(all="ignore"):
            return rows.values(tree)
    except MemoryError:
        raise
    except Exception as error:  # The expression is the user's, and may fail in any way.
        raise ValueError(
            f"The term {factor.expr!r} cannot be evaluated. {_cause(error, tree)}"
        ) from error


def _cause(error: Exception, tree: ast.expr) -> str:
    if any(isinstance(node, ast.BitXor) for node in ast.walk(tree)):
        return _POWER_ADVICE
    if "extend beyond" in str(error):
        return (
            "Some values lie outside the range of the spline. Keep within it, or fit with "
            "extrapolation='extend' or extrapolation='clip' among its arguments."
        )
    return str(error) if type(error) is ValueError else f"The cause: {error!r}"


def _check_basis(call: ast.Call, factor: Factor, rows: Evaluation) -> None:
    sizes = "df", "degree", "levels", "knots"
    for size in (*call.args[1:4], *(each.value for each in call.keywords if each.arg in sizes)):
        value = _evaluate(size, factor, replace(rows, state={}, all_rows=None))
        count = len(value) + 1 if np.ndim(value) == 1 else value
        if isinstance(count, numbers.Integral):
            subject = f"The term {factor.expr!r} asks for"
            limits.check_limit(int(count), limits.BASIS_COLUMNS, subject, "columns", "Use fewer")


def _check_comparable(name: str, other: ast.expr, factor: Factor, rows: Evaluation) -> None:
    """Text equals no number, so such a test would be false in every row."""
    column, context = rows.frame[name], rows.scope.context
    try:
        given = context[other.id] if isinstance(other, ast.Name) else ast.literal_eval(other)
    except (KeyError, ValueError):
        return
    given = list(given) if isinstance(given, list | tuple | set) else [given]
    is_coded = has_codes(column) and not reads_labels(syntax_tree(factor), column, context)
    levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if is_coded or column.dtype.kind in "fiub":
        wrong, held = all(isinstance(value, str) for value in given), "numbers"
    else:
        wrong, held = all(isinstance(value, numbers.Number) for value in given), "text"
        wrong = wrong and pd.api.types.infer_dtype(levels) == "string"
    if given and wrong:
        raise ValueError(
            f"The term {factor.expr!r} compares {name!r}, which holds {held}, with {given[0]!r}, "
            f"so no row can match. Write the value as the column has it: {levels.tolist()[0]!r}."
        )


def _check_listed_levels(values: Any, factor: Factor, rows: Evaluation) -> None:
    """formulaic would take a level that `levels=` leaves out for the base."""
    if rows.function(call := syntax_tree(factor)) is BUILT_IN["C"]:
        for listed in (each.value for each in call.keywords if each.arg == "levels"):  # type: ignore[attr-defined]
            if (levels := _evaluate(listed, factor, replace(rows, all_rows=None))) is None:
                continue
            if others := set(pd.Series(values.__wrapped__).dropna().unique()).difference(levels):
                raise ValueError(
                    f"The data has levels that the term {factor.expr!r} does not list: "
                    f"{quoted(sorted(map(str, others))[:5])}. List them, or leave those rows out."
                )


def _check_type(name: str, values: Any) -> None:
    """Refuse what formulaic would turn into a dummy for each date, or could not stack."""
    if hasattr(values, "__formulaic_metadata__") or not isinstance(values, pd.Series):
        return
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    kind = pd.api.types.infer_dtype(values)
    if kind in (*_TIMES, "complex", "interval"):
        example = ", such as days since the first" * (kind in _TIMES)
        raise ValueError(
            f"The column {name!r} has the type {kind if values.dtype == object else values.dtype}. "
            f"Convert it to real numbers{example}, or write C({name}) for one dummy for each value."
        )


def _levels(values: Any) -> Any:
    """A factor's labels; None if its values are numbers."""
    metadata = getattr(values, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind == Factor.Kind.CATEGORICAL:
        return pd.Series(values.__wrapped__)
    is_text = isinstance(values, pd.Series | pd.Categorical) and values.dtype.kind == "O"
    return pd.Series(values) if is_text else None


def level_count(values: Any) -> int | None:
    """How many levels a factor's values have; None if they are numbers."""
    if (levels := _levels(values)) is None:
        return None
    if isinstance(levels.dtype, pd.CategoricalDtype):
        return len(levels.dtype.categories)
    return levels.nunique()


def without_level(by_factor: Mapping[str, Any], count: int) -> np.ndarray:
    """Which of `count` rows a categorical factor leaves out. formulaic would give them the base."""
    rows = np.zeros(count, bool)
    for levels in map(_levels, by_factor.values()):
        rows |= levels is not None and np.asarray(pd.isna(levels))
    return rows


def with_any_level(by_factor: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with some level in the rows `without_level`, of which formulaic would warn."""
    filled = dict(by_factor)
    for name, values in by_factor.items():
        if (levels := _levels(values)) is not None and levels.hasnans:
            levels = levels.ffill().bfill()
            metadata = getattr(values, "__formulaic_metadata__", None)
            filled[name] = levels if metadata is None else FactorValues(levels, metadata)
    return filled


def may_lack_levels(factor: Factor) -> bool:
    """Whether it may compute a category, as `C(pd.cut(...))` and `g.map(...)` do."""
    match syntax_tree(factor):
        case ast.Name() | ast.Call(ast.Name("C"), [ast.Name(), *_]):
            return False
        case ast.Call(ast.Attribute(ast.Name("np"))):
            return False
        case ast.Call(ast.Name(name)) if name in _BASES:
            return False
    return True


def unfilled(factors: Iterable[Factor], rows: Evaluation) -> np.ndarray:
    """The rows in which a call such as `x.fillna(w)` still leaves a missing value."""
    frame, scope, left_out = rows.frame, rows.scope, np.zeros(len(rows.frame), bool)
    for factor in factors:
        for call in missing_value_calls(syntax_tree(factor)):
            if gaps := [name for name in columns_read(call, scope) if name in scope.optional]:
                left = np.asarray(pd.isna(_evaluate(call, factor, rows)))
                left_out |= left & frame[gaps].isna().any(axis=1).to_numpy()
    return left_out
