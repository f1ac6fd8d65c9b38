"""Which columns a command's formula and policies use, and how. No other column is interpreted."""

import ast
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from formulaic.parser.types import Token

from jaxqr._data.evaluation import Evaluation, factor_values, resolve_names
from jaxqr._data.messages import nearest_name
from jaxqr._data.parsing import (
    NAME_CHARACTER,
    name_uses,
    pieces,
    python_factor,
    reading,
    syntax_tree,
)
from jaxqr._data.sample import formula_columns
from jaxqr._reading.request import Use, Uses, written

_MODULES = "np", "contr"
# Beyond so many values, dummies must be asked for; sooner if the values start like numbers.
_MOST_LEVELS, _MOST_NUMERIC_LEVELS = 100, 20
_ASSIGNMENT = re.compile(r"\s*(`[^`]*`|[^=`]+?)\s*=(?!=)(.*\S.*)", re.DOTALL)

COLUMN_OPTIONS = {
    "weights": Use.COMPUTED,
    "average_weights": Use.COMPUTED,
    "time": Use.TIME,
    "by": Use.LABEL,
    "policy_by": Use.LABEL,
    "treatment": Use.LABEL,
    "censor_below": Use.COMPUTED,
    "censor_above": Use.COMPUTED,
}


def named_columns(options: Mapping[str, Any]) -> dict[str, str]:
    """The options that name one column. A bound may be a number instead."""
    return {name: options[name] for name in COLUMN_OPTIONS if isinstance(options.get(name), str)}


def uses_of(
    formula: str, options: Mapping[str, Any], policies: Iterable[str] = (), also: Iterable[str] = ()
) -> Uses:
    """Every name that may be a column. The estimator reports those that should be, and are not."""
    found: list[tuple[str, Use]] = []
    for text in (formula, *also):
        with reading(text):
            found += (own := list(_in_formula(text)))
        if not own or "~" not in text:
            raise ValueError(f"The formula must look like 'y ~ x1 + x2'; got {text!r}.")
    found += [(column, COLUMN_OPTIONS[name]) for name, column in named_columns(options).items()]
    for text in options.get("cluster", ()):
        found += [(name, Use.LABEL) for name in (text, *between_commas(text))]
    in_formula = {name for name, _ in found}
    for text in policies:
        column, code = assignment(text)
        with reading(text):
            read = [(column, Use.COMPUTED), *_in_python(code)]
        found += [(name, use) for name, use in read if name not in in_formula]
    uses: Uses = {}
    for name, use in found:
        uses[name] = uses.get(name, use) | use
    return uses


def check_bare_terms(data: pd.DataFrame, uses: Uses) -> None:
    """Raise if a column of text would make very many dummies that were not asked for."""
    for name in (name for name, use in uses.items() if Use.TERM in use and name in data):
        levels = pd.Series(data[name].dropna().unique(), dtype=object)
        if data[name].dtype.kind == "O" and pd.api.types.infer_dtype(levels) == "string":
            like_numbers = levels.str.match(r"\W*\d").mean() > 0.5
            if len(levels) > (_MOST_NUMERIC_LEVELS if like_numbers else _MOST_LEVELS):
                raise ValueError(
                    f"The column {name!r} holds {len(levels):,} different texts, such as "
                    f"{levels[0]!r}. Make them plain numbers, or write C({written(name)}) for one "
                    "dummy for each."
                )


def between_commas(text: str) -> list[str]:
    """The names in `firm,year`, unless a column has the whole as its name."""
    return [name.strip() for name in text.split(",")]


def _in_formula(formula: str) -> Iterator[tuple[str, Use]]:
    bare = Use.TERM
    for piece in pieces(formula):
        if piece.kind == Token.Kind.NAME:
            yield piece.text, bare
        elif piece.kind == Token.Kind.PYTHON:
            yield from _in_python(piece.text)
        elif piece.kind == Token.Kind.OPERATOR and "|" in piece.text:
            bare = Use.LABEL


def _in_python(code: str) -> Iterator[tuple[str, Use]]:
    """In `a.b.c`, any of `a`, `a.b` and `a.b.c` may be the column."""
    words = [word.split(".") for word in re.findall(f"(?:{NAME_CHARACTER})+", code)]
    words = [parts for parts in words if parts[0] not in _MODULES]
    for count in range(1, max(map(len, words), default=1) + 1):
        columns = {".".join(parts[:length]) for parts in words for length in range(1, count + 1)}
        tree = syntax_tree(python_factor(code, columns))
        labels = set(_compared_with_text(tree))
        for name, role in name_uses(tree):
            if role != "function" and name.id not in _MODULES:
                yield name.id, Use.LABEL if role == "label" or name.id in labels else Use.COMPUTED


def _compared_with_text(tree: ast.AST) -> Iterator[str]:
    """As in `g == 'north'` and `g.isin(['north'])`."""
    for node in ast.walk(tree):
        match node:
            case (
                ast.Compare(ast.Name(name), _, [ast.Constant(str())])
                | ast.Compare(ast.Constant(str()), _, [ast.Name(name)])
                | ast.Call(ast.Attribute(ast.Name(name)), [ast.List([ast.Constant(str()), *_])])
            ):
                yield name


def assignment(text: str) -> tuple[str, str]:
    """The column and the expression."""
    if not (match := _ASSIGNMENT.fullmatch(text)):
        raise ValueError(f"A policy must look like 'd = d + 1' or 'd = 10'; got {text!r}.")
    if match[1][-1] in "+-*/":
        column, sign = match[1][:-1].strip(), match[1][-1]
        raise ValueError(f"Write the policy {text!r} as '{column} = {column} {sign} ...'.")
    return match[1].strip("`"), match[2].strip()


def as_policy(texts: Sequence[str], columns: Container[str]) -> dict[str, Callable[..., Any]]:
    """The assignments, which are made in turn."""
    parts = list(map(assignment, texts))
    if len(policy := {name: _function(code, columns) for name, code in parts}) < len(parts):
        raise ValueError("A policy sets one column twice. Write it as one expression.")
    return policy


def _function(code: str, columns: Container[str]) -> Callable[[pd.DataFrame], Any]:
    factor = python_factor(code, columns)

    def values(data: pd.DataFrame) -> Any:
        scope = resolve_names([factor], data, {})
        for name in (name for name in scope.columns if name not in data):
            raise ValueError(
                f"The policy reads {name!r}, which is not in the data. "
                f"{nearest_name(name, data.columns)} If it is a label, put it in quotes."
            )
        frame = formula_columns(data, scope).set_axis(data.index)
        return factor_values([factor], Evaluation(frame, scope, {}))[factor.expr]

    return values
