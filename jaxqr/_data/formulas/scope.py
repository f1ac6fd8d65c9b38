"""What the names in a formula stand for: columns of the data, or the caller's own objects."""

import ast
import builtins
import inspect
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from jaxqr._data.formulas.factors import Computed, factors_of, free_names, name_uses, syntax_tree
from jaxqr._data.frames import plain
from jaxqr._data.labels import as_codes, has_codes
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
