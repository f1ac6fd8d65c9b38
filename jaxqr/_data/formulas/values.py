"""The values of a formula's factors, before formulaic codes them and multiplies them together."""

import ast
import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_eval

from jaxqr._data import limits
from jaxqr._data.formulas.factors import Computed, name_uses, syntax_tree
from jaxqr._data.formulas.scope import BUILT_IN, Scope, columns_read, missing_value_calls

_BASES = "bs", "cc", "cr", "cs", "poly", "hashed"
_TIMES = "date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"
_POWER_ADVICE = "In Python '^' is not a power. Write '**', as in I(x**2)."


def factor_values(
    factors: Iterable[Factor], frame: pd.DataFrame, scope: Scope, state: dict[str, Any]
) -> dict[str, Any]:
    """The values of each factor, by its name.

    `state` holds the knots and means that transforms remember. If it is empty, they fill it.
    """
    with np.errstate(all="ignore"):
        values = {factor.expr: _values(factor, frame, scope, state) for factor in factors}
    for name, column in values.items():
        _check_type(name, column)
    return values


def _values(factor: Factor, frame: pd.DataFrame, scope: Scope, state: dict[str, Any]) -> Any:
    if not isinstance(factor, Computed):
        return frame[factor.expr]
    for node in ast.walk(factor.tree):
        match node:
            # On whole numbers this would give a wrong number, and no error.
            case ast.BinOp(_, ast.BitXor(), ast.Constant(power)) if power != 1:
                raise ValueError(f"The term {factor.expr!r} has a '^'. {_POWER_ADVICE}")
            case ast.Call(ast.Name(name)) if name in _BASES and name not in scope.context:
                _check_basis(node, factor, frame, scope)
    return _evaluate(factor.tree, factor, frame, scope, state)


def _evaluate(
    tree: ast.expr, factor: Factor, frame: pd.DataFrame, scope: Scope, state: dict[str, Any]
) -> Any:
    """The values of an expression within `factor`."""
    tree, names = copy.deepcopy(tree), {**BUILT_IN, **scope.context}
    for node, role in list(name_uses(tree)):
        # A column may have a name that is not Python, or that of a function.
        if role != "function" and node.id in scope.columns:
            alias = f"_column_{node.id.encode(errors='surrogatepass').hex()}"
            names[alias], node.id = frame[node.id], alias
    try:
        return stateful_eval(ast.unparse(tree), names, None, state, None)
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
    return f"The cause: {type(error).__name__}: {error}"


def _check_basis(call: ast.Call, factor: Factor, frame: pd.DataFrame, scope: Scope) -> None:
    named = [each.value for each in call.keywords if each.arg in ("df", "degree", "levels")]
    for size in (*call.args[1:2], *named):
        if isinstance(count := _evaluate(size, factor, frame, scope, {}), numbers.Integral):
            subject = f"The term {factor.expr!r} asks for"
            limits.check_limit(int(count), limits.BASIS_COLUMNS, subject, "columns", "Use fewer")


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


def level_count(values: Any) -> int | None:
    """How many levels a factor's values have; None if they are numbers."""
    metadata = getattr(values, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind == Factor.Kind.CATEGORICAL:
        values = pd.Series(values.__wrapped__)
    elif not isinstance(values, pd.Series | pd.Categorical) or values.dtype.kind != "O":
        return None
    if isinstance(values.dtype, pd.CategoricalDtype):
        return len(values.dtype.categories)
    return values.nunique()


def unfilled(factors: Iterable[Factor], frame: pd.DataFrame, scope: Scope) -> np.ndarray:
    """The rows in which a call such as `x.fillna(w)` still leaves a missing value."""
    rows = np.zeros(len(frame), bool)
    for factor in factors:
        for call in missing_value_calls(syntax_tree(factor)):
            if gaps := [name for name in columns_read(call, scope) if name in scope.optional]:
                with np.errstate(all="ignore"):
                    left = np.asarray(pd.isna(_evaluate(call, factor, frame, scope, {})))
                rows |= left & frame[gaps].isna().any(axis=1).to_numpy()
    return rows
