"""Python within a formula, run on the data's columns.

A lag or a group's mean reads other rows, so it must see the rows as the user gave them, and not
only those that the fit keeps. `C()`, and transforms that remember their knots or means, go by the
rows of the fit alone.
"""

import ast
import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.formulas.factors import name_uses
from jaxqr._data.formulas.scope import BUILT_IN, Scope, columns_read, reads_labels
from jaxqr._data.frames import like
from jaxqr._data.labels import as_codes, as_labels, has_codes


class AllRows(NamedTuple):
    """The formula's columns with every row that the user gave, and the `places` of some."""

    frame: pd.DataFrame
    places: np.ndarray


@dataclass(frozen=True)
class Evaluation:
    """Expressions at the rows of `frame`, which lie among `all_rows` if any were left out.

    Attributes:
        state: The knots, means and levels that transforms remember. They fill it at first use.
    """

    frame: pd.DataFrame
    scope: Scope
    state: dict[str, Any]
    all_rows: AllRows | None = None

    def values(self, tree: ast.expr) -> Any:
        """Those of an expression."""
        if isinstance(tree, ast.Call) and self._learns(tree):
            first = self.values(tree.args[0])
            if self.function(tree) is BUILT_IN["C"] and not isinstance(tree.args[0], ast.Name):
                first = self.levels(first, tree)
            return self._run(tree, first)
        if self.all_rows is None or isinstance(tree, ast.Name):
            return self._run(tree)
        free = {id(node) for node, _ in name_uses(tree)}
        for call in ast.walk(tree):
            if self._learns(call) and all(id(node) in free for node, _ in name_uses(call)):
                self.values(call)  # type: ignore[arg-type]
        return self._among_all_rows(tree, self.all_rows)

    def function(self, call: ast.AST) -> Any:
        """What a call by a plain name calls; else None."""
        match call:
            case ast.Call(ast.Name(name)):
                return self.scope.context.get(name, BUILT_IN.get(name))
        return None

    def levels(self, values: Any, tree: ast.expr) -> pd.Series:
        """Computed labels, which in new data must be among the sample's. They may be missing."""
        column = pd.Series(values, self.frame.index).rename(ast.unparse(tree))
        if (key := f"levels of {ast.dump(tree)}") in self.state:
            return like(column, self.state[key], True)
        labels = as_labels(column.dropna())
        self.state[key] = labels.drop_duplicates()
        return labels.reindex(column.index)

    def _learns(self, call: Any) -> bool:
        function = self.function(call)
        return (function is BUILT_IN["C"] or _remembers(function)) and bool(call.args)

    def _among_all_rows(self, tree: ast.expr, all_rows: AllRows) -> Any:
        own, names = self._run(tree), columns_read(tree, self.scope)
        if not names:
            return own
        order = np.random.default_rng(0).permutation(len(self.frame))

        def follows(rows: np.ndarray) -> bool:
            part = replace(self, frame=self.frame.iloc[rows].reset_index(drop=True))
            return _same(part._run(tree), _at_rows(own, rows))

        try:
            whole = pd.DataFrame(
                {name: self._whole(all_rows.frame[name], all_rows) for name in names}
            )
            places, needed = all_rows.places, [n for n in names if n not in self.scope.optional]
            if (gaps := whole[needed].isna().any(axis=1)).any() and follows(order):
                # A lag must see a gap. A statistic must not: NumPy's would be NaN.
                places = places - np.cumsum(gaps.to_numpy())[places]
                whole = whole[~gaps].reset_index(drop=True)
                if len(whole) == len(self.frame):
                    return own
            found = _at_rows(replace(self, frame=whole)._run(tree), places)
        except Exception:
            # The user's code need not take the rows that are left out, unless it reads other rows.
            if follows(order[: len(order) // 2 + 1]):
                return own
            raise
        # Gaps in the other rows may have changed the type.
        return own if _same(own, found) else found

    def _whole(self, column: pd.Series, all_rows: AllRows) -> pd.Series:
        """A column in every row. A policy may have changed those of the fit."""
        whole, own = self.scope.typed(column), self.frame[column.name].set_axis(all_rows.places)
        if _same(whole.iloc[all_rows.places], own):
            return whole
        return pd.concat([own, whole.drop(index=own.index)]).sort_index()

    def _run(self, tree: ast.expr, first: Any = None) -> Any:
        """Evaluate it; if it is a call, `first` may stand for its first argument."""
        names = {**BUILT_IN, **self.scope.context, "_first": first, "_with_state": self._with_state}
        original, tree = tree, copy.deepcopy(tree)
        calls = [(node, ast.dump(node)) for node in ast.walk(tree) if isinstance(node, ast.Call)]
        if first is not None and isinstance(tree, ast.Call):
            tree.args[0] = ast.Name("_first", ast.Load())
        for node, role in list(name_uses(tree)):
            # A column may have a name that is not Python, or that of a function.
            if role != "function" and node.id in self.scope.columns:
                column = self.frame[node.id]
                is_operand = role == "value" and node is not tree and has_codes(column)
                if is_operand and not reads_labels(original, column, self.scope.context):
                    column = as_codes(column)
                node.id = f"_column_{role}_{node.id.encode(errors='surrogatepass').hex()}"
                names[node.id] = column
        for call, key in calls:
            wrapper = ast.Name("_with_state", ast.Load())
            call.func = ast.Call(wrapper, [call.func, ast.Constant(key)], [])
        # As globals, the names are seen within a lambda too.
        return eval(ast.unparse(tree), names)

    def _with_state(self, function: Callable[..., Any], key: str) -> Callable[..., Any]:
        if not _remembers(function):
            return function
        return partial(function, _state=self.state.setdefault(key, {}))


def _remembers(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


def _at_rows(values: Any, places: np.ndarray) -> Any:
    if isinstance(values, dict):
        return {key: _at_rows(column, places) for key, column in values.items()}
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[places].reset_index(drop=True)
    if np.ndim(values) == 0:
        return values
    return (np.asarray(values) if isinstance(values, list) else values)[places]


def _same(first: Any, second: Any) -> bool:
    ours, theirs = (
        np.atleast_1d(pd.DataFrame(dict(own)) if isinstance(own, dict) else np.asarray(own))
        for own in (first, second)
    )
    if ours.shape != theirs.shape:
        return False
    if ours.dtype.kind == theirs.dtype.kind == "f":
        # A mean of the rows in another order differs by rounding.
        size = np.mean(abs(ours), where=np.isfinite(ours)) if np.isfinite(ours).any() else 0
        return np.allclose(ours, theirs, 1e-12, 1e-12 * size, equal_nan=True)
    known = pd.notna(ours)
    return np.array_equal(known, pd.notna(theirs)) and np.array_equal(ours[known], theirs[known])
