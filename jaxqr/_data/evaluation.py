"""The values of a formula's factors: what its names stand for, and its Python run on the data.

A lag or a group's mean reads other rows, so it must see the rows as the user gave them, and not
only those that the fit keeps. `C()`, and transforms that remember their knots or means, go by the
rows of the fit alone.
"""

import ast
import builtins
import copy
import inspect
import numbers
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxqr._data.arguments import BASIS_COLUMNS, check_limit
from jaxqr._data.frames import NUMBER_KINDS, as_codes, as_labels, has_codes, like, plain
from jaxqr._data.messages import quoted
from jaxqr._data.parsing import Computed, factors_of, free_names, name_uses, syntax_tree
from jaxqr._runtime.modules import Module

_FOR_MISSING_VALUES = {
    *("fillna", "combine_first", "isna", "isnull", "notna", "notnull"),
    *("isnan", "isfinite", "nan_to_num"),
}
_R_FUNCTIONS = {
    "factor": "C(g)",
    "i": "C(g)",
    "relevel": "C(g, Treatment(base))",
    "ifelse": "np.where(test, a, b)",
    "ns": "cr(x, df=4)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "ln": "np.log(x)",
}
_BASES = "bs", "cc", "cr", "cs", "poly", "hashed"
_TIMES = "date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"
_POWER_ADVICE = "In Python '^' is not a power. Write '**', as in I(x**2)."


def _exp10(x: Any) -> Any:
    return 10.0**x


# formulaic's own exp10 gives x**10.
BUILT_IN = {**TRANSFORMS, "exp10": _exp10}


class Scope(NamedTuple):
    """What the names in a formula stand for.

    Attributes:
        columns: Columns of the data.
        labels: Those of them that appear only as `C(column)`, and so keep their type.
        logical: Those that meet `&`, `|` or `~`, and so stay boolean.
        optional: Those whose missing values every factor deals with itself, as `x.fillna(0)` does.
        context: The caller's functions, modules and constants.
        coded: Those that appear only within expressions, where value labels stand for codes.
    """

    columns: tuple[str, ...]
    labels: frozenset[str]
    logical: frozenset[str]
    optional: frozenset[str]
    context: dict[str, Any]
    coded: frozenset[str]

    def typed(self, column: pd.Series) -> pd.Series:
        """One of the columns, in the dtype that the formula needs."""
        name = column.name
        column = as_codes(column) if name in self.coded else column
        return plain(column, name in self.labels, name in self.logical)


def callers_names() -> Mapping[str, Any]:
    """The names in scope where the public function was called."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxqr."):
        frame = frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def resolve_names(
    factors: Iterable[Factor], data: pd.DataFrame, caller: Mapping[str, Any]
) -> Scope:
    """Look each name up in the data, then where the caller would, and then among formulaic's."""
    columns: dict[str, None] = {}
    computed, logical, required, context = set(), set(), set(), {}
    as_levels: set[str] = set()
    for factor in factors:
        tree = syntax_tree(factor)
        for node, role in name_uses(tree):
            name, is_called = node.id, role == "function"
            if not isinstance(factor, Computed) or (not is_called and name in data.columns):
                columns[name] = None
                computed.update([name] * (role != "label"))
            elif name in caller and _takes_precedence(name, caller[name], is_called):
                context[name] = _kept(name, caller[name], len(data))
            elif name in BUILT_IN or hasattr(builtins, name):
                continue
            elif is_called:
                raise ValueError(_undefined(factor, name))
            else:
                columns[_with_attributes(node, tree)] = None
        as_levels |= {
            node.id
            for node, role in name_uses(tree)
            if role == "label"
            or node is tree
            or (node.id in data.columns and reads_labels(tree, data[node.id], context))
        }
        if any(isinstance(node, ast.BitAnd | ast.BitOr | ast.Invert) for node in ast.walk(tree)):
            logical.update(free_names(tree))
        handled = {name for call in missing_value_calls(tree) for name in free_names(call)}
        required |= set(free_names(tree)) - handled
    named = frozenset(columns)
    labels, optional = named - computed, named - required
    return Scope(tuple(columns), labels, frozenset(logical), optional, context, named - as_levels)


def reads_labels(tree: ast.expr, column: Any, context: Mapping[str, Any]) -> bool:
    """Whether an expression takes a column's value labels, as `g == 'low'` does, or its codes."""
    if not isinstance(column, pd.Series) or not has_codes(column):
        return False
    words: list[Any] = []
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(attr="cat" | "str") | ast.Name("str"):
                return True
            case ast.Constant(value):
                words.append(value)
            case ast.Name(name) if name in context:
                own = context[name]
                words += own if isinstance(own, list | tuple | set | dict) else [own]
    return any(isinstance(word, str) and word in column.cat.categories for word in words)


def _takes_precedence(name: str, value: Any, is_called: bool) -> bool:
    """Whether the caller's object is meant, even if formulaic has one of that name."""
    if name not in BUILT_IN:
        return True
    if not is_called:
        return name.islower() and name not in ("np", "contr")
    # An imported math.log takes no column, and formulaic cannot read what patsy's functions give.
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    is_function = callable(value) and not isinstance(value, type)
    return is_function and package not in ("math", "cmath", "patsy", "sympy", "formulaic")


def _kept(name: str, value: Any, rows: int) -> Any:
    shape = np.shape(value) if isinstance(value, list) else getattr(value, "shape", None)
    if isinstance(shape, tuple) and shape[:1] == (rows,):
        raise ValueError(
            f"The formula reads {name!r}, which is not in the data, and whose rows may not line up "
            "with it. Add what you need as a column, with data.assign."
        )
    return Module.of(value) if inspect.ismodule(value) else value


def _undefined(factor: Factor, name: str) -> str:
    advice = "NumPy's functions are at hand as np.sqrt, np.log and so on."
    if name in _R_FUNCTIONS:
        advice = f"Write {_R_FUNCTIONS[name]} in its place."
    return f"The term {factor.expr!r} calls {name!r}, which is not defined. {advice}"


def _with_attributes(name: ast.Name, tree: ast.expr) -> str:
    """A name that is nowhere to be found, with the rest of what may be a misspelt `a.b`."""
    nodes = list(ast.walk(tree))
    methods = [node.func for node in nodes if isinstance(node, ast.Call)]
    chains = [node for node in nodes if isinstance(node, ast.Attribute) and node not in methods]
    texts = [ast.unparse(chain) for chain in chains if name in ast.walk(chain)]
    return next((t for t in texts if all(map(str.isidentifier, t.split(".")))), name.id)


def missing_value_calls(node: ast.AST) -> Iterator[ast.Call]:
    """The outermost calls that fill in missing values, or test for them."""
    match node:
        case ast.Call(ast.Attribute(attr=name) | ast.Name(name)) if name in _FOR_MISSING_VALUES:
            yield node
        case _:
            for child in ast.iter_child_nodes(node):
                yield from missing_value_calls(child)


def columns_read(tree: ast.expr, scope: Scope) -> list[str]:
    """The columns of the data that an expression reads."""
    return [name for name in free_names(tree) if name in scope.columns]


def columns_of(term: Term, scope: Scope) -> set[str]:
    """The columns of the data that a term reads."""
    return {name for f in factors_of([term]) for name in columns_read(syntax_tree(f), scope)}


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
            check_limit(int(count), BASIS_COLUMNS, subject, "columns", "Use fewer")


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


def is_numbers(values: Any, rows: int) -> bool:
    """Whether a factor's values are one plain column of numbers."""
    is_column = type(values) in (pd.Series, np.ndarray) and values.shape == (rows,)
    return is_column and isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub"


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
        if levels is not None:
            rows |= np.asarray(pd.isna(levels))
    return rows


def with_any_level(by_factor: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with some level in the rows `without_level`, of which formulaic would warn."""
    filled = dict(by_factor)
    for name, values in by_factor.items():
        if (levels := _levels(values)) is not None and levels.hasnans:
            levels = levels.ffill().bfill()
            metadata = getattr(values, "__formulaic_metadata__", None)
            filled[name] = levels if metadata is None else FactorValues(levels, metadata)
        elif type(values) is pd.Series and values.dtype == float:
            filled[name] = values.to_numpy()  # formulaic takes half as long over an array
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
