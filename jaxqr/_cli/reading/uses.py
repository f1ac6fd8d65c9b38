"""Which columns a command uses, and how. No other column is interpreted, so none can stop it."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from jaxqr._cli.reading.request import Use, Uses

COLUMN_OPTIONS = {
    "weights": Use.COMPUTED,
    "average_weights": Use.COMPUTED,
    "time": Use.TIME,
}


def uses_of(formula: str, options: Mapping[str, Any]) -> Uses:
    """Every name that may be a column. The estimator reports those that should be, and are not."""
    try:
        found = list(_in_formula(formula))
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0].rstrip('.')}. "
            "A name with spaces or signs in it goes in `backticks`."
        ) from error
    if not found or "~" not in formula:
        raise ValueError(f"The formula must look like 'y ~ x1 + x2'; got {formula!r}.")
    found += [(options[name], use) for name, use in COLUMN_OPTIONS.items() if name in options]
    for text in options.get("cluster", ()):
        found += [(name, Use.LABEL) for name in (text, *between_commas(text))]
    uses: Uses = {}
    for name, use in found:
        uses[name] = uses.get(name, use) | use
    return uses


def between_commas(text: str) -> list[str]:
    """The names in `firm,year`, unless a column has the whole as its name."""
    return [name.strip() for name in text.split(",")]


def _in_formula(formula: str) -> Iterator[tuple[str, Use]]:
    bare = Use.TERM
    for token in tokenize(formula):
        if token.kind == Token.Kind.NAME:
            yield token.token, bare
        elif token.kind == Token.Kind.PYTHON:
            source = re.sub("`([^`]*)`", lambda match: f"Q({match[1]!r})", token.token)
            yield from _in_python(ast.parse(source.strip(), mode="eval"), Use.COMPUTED)
        elif token.kind == Token.Kind.OPERATOR and "|" in token.token:
            bare = Use.LABEL


def _in_python(node: ast.AST, use: Use) -> Iterator[tuple[str, Use]]:
    match node:
        case ast.Attribute(ast.Name("np" | "contr")):
            return
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            yield name, use
        case ast.Call(ast.Name(function), arguments, keywords):
            for place, argument in enumerate([*arguments, *keywords]):
                is_label = function == "C" and place == 0
                yield from _in_python(argument, Use.LABEL if is_label else Use.COMPUTED)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from _in_python(child, Use.COMPUTED)
