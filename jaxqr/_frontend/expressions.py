"""Factors such as `I(d**2)` or `np.log(d)`, rewritten so that JAX can differentiate them."""

import ast
import builtins
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from jaxqr._frontend.columns import Expression
from jaxqr._frontend.formula import free_names, syntax_tree
from jaxqr._frontend.sample import Scope

TREATMENT = Expression("_d")

_CHECKED_ROWS = 64


def exogenous(index: int) -> Expression:
    """One member of `x`."""
    return Expression(f"_x[{index}]", frozenset([index]))


def substitute(
    factor: Factor, known: Mapping[Factor, Expression]
) -> tuple[ast.expr, frozenset[int]]:
    """The factor with each known one inside it replaced, and the members of `x` brought in."""
    by_tree = {ast.dump(syntax_tree(inner)): value for inner, value in known.items()}
    inputs: set[int] = set()

    class Substitute(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if (value := by_tree.get(ast.dump(node))) is None:
                return self.generic_visit(node)
            inputs.update(value.inputs)
            return ast.parse(value.source, mode="eval").body

    tree = Substitute().visit(syntax_tree(factor))
    assert isinstance(tree, ast.expr)
    return tree, frozenset(inputs)


def columns_read(tree: ast.expr, scope: Scope) -> list[str]:
    """The columns of the data that an expression reads."""
    return [name for name in free_names(tree) if name in scope.columns]


def rewrite(factor: Factor, known: Mapping[Factor, Expression], scope: Scope) -> Expression | None:
    """The factor as a function of the known ones, if it reads the data through them alone."""
    tree, inputs = substitute(factor, known)
    if columns_read(tree, scope):
        return None
    names = {**vars(builtins), **TRANSFORMS, **scope.context}
    used = [name for name in free_names(tree, called=True) if name not in ("_d", "_x")]
    bindings = tuple((name, _for_jax(names[name], name in scope.context)) for name in used)
    return Expression(ast.unparse(tree), inputs, bindings)


@dataclass(frozen=True, eq=False)
class _CallersFunction:
    """Equal to no other, since what it computes may change between two fits."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def _for_jax(value: Any, is_callers: bool) -> Any:
    if value is np:
        return jnp
    if isinstance(value, np.ufunc):
        return getattr(jnp, value.__name__, value)
    if not is_callers or isinstance(value, numbers.Number):
        return value
    return _CallersFunction(value) if callable(value) else None


def has_slope(expression: Expression, d: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether it is more than a step function."""
    rows = _checked_rows(values)
    slopes = jax.vmap(jax.grad(lambda d, x: expression(d, x)[0], (0, 1)))(d[rows], x[rows])
    return any(np.any(slope) for slope in jax.device_get(slopes))


def _checked_rows(values: np.ndarray) -> np.ndarray:
    """Rows that span a column's values, so that a hinge far in the tail is seen."""
    return np.argsort(values.ravel())[np.linspace(0, len(values) - 1, _CHECKED_ROWS).astype(int)]


def reproduces(expression: Expression, d: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether JAX, a row at a time, gets the values that formulaic got from whole columns."""
    rows = _checked_rows(values)
    try:
        traced = np.asarray(jax.vmap(expression)(d[rows], x[rows]))
    except Exception:  # The expression is the user's, and may fail on a tracer in any way.
        return False
    expected = values[rows]
    tolerance = 1e-10 * np.max(np.abs(expected), initial=0)
    return traced.shape == expected.shape and np.allclose(traced, expected, 1e-10, tolerance)
