"""Linear restrictions written as text, such as "x@0.1 = x@0.9", turned into a matrix."""

import ast
import re
from typing import Any

import numpy as np

from jaxqr._data.arguments import nearest_name
from jaxqr._results.table import Table, position_of

_CELL = r"(?:\s*@\s*(\([^)]*\)|[\d.]+(?:e-\d+)?))?"


def restriction_matrix(
    table: Table, restrictions: Any, value: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`R` and `r` in `R @ estimates = r`, from text or from the matrix itself."""
    size = table.estimate.size
    texts = [restrictions] if isinstance(restrictions, str) else restrictions
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if np.any(value):
            raise ValueError("With restrictions as text, write the value in the text: 'x = 1'.")
        rows = np.vstack([_rows(table, text) for text in texts])
        return rows[:, :-1], -rows[:, -1]
    try:
        matrix = np.array(restrictions, float, ndmin=2)
        values = np.broadcast_to(np.array(value, float), len(matrix))
        if matrix.shape[1:] == (size,) and np.isfinite(matrix).all() and np.isfinite(values).all():
            return matrix, values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"restrictions must be text such as 'x = 0', a list of such, or a finite matrix with a "
        f"column for each of the {size} rows of tidy(), and value one number for each of its rows."
    )


def _rows(table: Table, text: str) -> np.ndarray:
    """The rows of one equation or chain of equations; the last column is the constant."""
    positions = np.arange(table.estimate.size).reshape(table.estimate.shape)
    terms = sorted(table.terms, key=len, reverse=True)
    spellings = [re.escape(term).replace(r"\ ", r"\s*") for term in terms]
    named: dict[str, np.ndarray] = {}

    def name_of(match: re.Match[str]) -> str:
        term = next(term for term, found in zip(terms, match.groups(), strict=False) if found)
        cells = positions[..., table.terms.index(term)]
        if (cell := match.groups()[-1]) is not None:
            cells = cells[_cell(table, cell)]
        rows = np.zeros((cells.size, positions.size + 1))
        rows[np.arange(cells.size), cells.ravel()] = 1
        named[f"_{len(named)}"] = rows
        return f"_{len(named) - 1}"

    pattern = rf"(?<![\w.])(?:{'|'.join(f'({s})' for s in spellings)})(?![\w(]){_CELL}"
    sides = re.split("=+", re.sub(pattern, name_of, text))
    try:
        trees = [
            ast.parse(side.strip(), mode="eval").body for side in sides + ["0"] * (len(sides) < 2)
        ]
        first, *others = (_evaluate(tree, named, table) for tree in trees)
    except SyntaxError:
        raise ValueError(
            f"The restriction {text!r} cannot be read. Write a linear equation in the terms of "
            "tidy(), such as 'x@0.1 = x@0.9'; for several, give a list."
        ) from None
    return np.vstack([first - other for other in others])


def _cell(table: Table, text: str) -> tuple[int, ...]:
    try:
        taus = [float(part) for part in text.strip("()").split(",")]
        pairs = list(zip(table.grid.items(), taus, strict=True))
    except ValueError:
        raise ValueError(f"After @ comes ({', '.join(table.grid)}); got {text!r}.") from None
    return tuple(int(position_of(name, tau, grid)[0]) for (name, grid), tau in pairs)


def _evaluate(node: ast.expr, named: dict[str, np.ndarray], table: Table) -> np.ndarray:
    match node:
        case ast.Constant(int(number) | float(number)):
            return number * np.eye(1, table.estimate.size + 1, table.estimate.size)
        case ast.Name(name) if name in named:
            return named[name]
        case ast.Name(name):
            raise ValueError(f"The fit has no term {name!r}. {nearest_name(name, table.terms)}")
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _evaluate(operand, named, table)
        case ast.BinOp(left, operator, right):
            a, b = _evaluate(left, named, table), _evaluate(right, named, table)
            match operator, a[:, :-1].any(), b[:, :-1].any():
                case ast.Add(), _, _:
                    return a + b
                case ast.Sub(), _, _:
                    return a - b
                case ast.Mult(), in_a, in_b if not (in_a and in_b):
                    return a * b[0, -1] if in_a else b * a[0, -1]
                case ast.Div(), _, in_b if not in_b and b[0, -1] != 0:
                    return a / b[0, -1]
    raise SyntaxError
