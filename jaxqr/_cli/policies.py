"""A policy on the command line: COLUMN=EXPRESSION, with the expression as in a formula's I()."""

import re
from collections.abc import Callable, Container, Sequence
from typing import Any

import pandas as pd

from jaxqr._data.arguments import nearest_name
from jaxqr._data.formulas.evaluation import Evaluation
from jaxqr._data.formulas.factors import python_factor
from jaxqr._data.formulas.scope import resolve_names
from jaxqr._data.formulas.values import factor_values
from jaxqr._data.sample import formula_columns

_ASSIGNMENT = re.compile(r"\s*(`[^`]*`|[^=`]+?)\s*=(?!=)(.*\S.*)", re.DOTALL)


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
