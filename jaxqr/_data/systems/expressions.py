"""Factors such as `I(d**2)` or `np.log(d)`, rewritten so that JAX can differentiate them."""

import ast
import builtins
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from formulaic.parser.types import Factor
from jax import Array

from jaxqr._data.evaluation import BUILT_IN, Scope, columns_read
from jaxqr._data.parsing import editable_tree, free_names, syntax_tree
from jaxqr._estimators.triangular.polynomials import Transform, Values, Variable
from jaxqr._runtime.modules import Module

_CHECKED_ROWS = 64


@dataclass(frozen=True)
class Expression:
    """Python source in the vector `_x`, with the values of its other names."""

    source: str
    bindings: tuple[tuple[str, Any], ...] = ()

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(eval(self.source, dict(self.bindings, _x=x)), x.dtype).reshape(())


def substitute(
    factor: Factor, known: Mapping[Factor, Variable]
) -> tuple[ast.expr, tuple[Variable, ...]]:
    """The factor with each known one inside it replaced by a member of `_x`, and those members."""
    by_tree = {ast.dump(_without_i(syntax_tree(f))): variable for f, variable in known.items()}
    by_tree |= {ast.dump(syntax_tree(inner)): variable for inner, variable in known.items()}
    inputs: dict[Variable, int] = {}

    class Substitute(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if (variable := by_tree.get(ast.dump(node))) is None:
                return self.generic_visit(node)
            return ast.parse(f"_x[{inputs.setdefault(variable, len(inputs))}]", mode="eval").body

    tree = Substitute().visit(editable_tree(factor))
    assert isinstance(tree, ast.expr)
    return tree, tuple(inputs)


def _without_i(tree: ast.expr) -> ast.expr:
    match tree:
        case ast.Call(ast.Name("I"), [inner], []):
            return inner
    return tree


def rewrite(factor: Factor, known: Mapping[Factor, Variable], scope: Scope) -> Transform | None:
    """The factor as a function of the known ones, if it reads the data through them alone."""
    tree, inputs = substitute(factor, known)
    if columns_read(tree, scope):
        return None
    names = {**vars(builtins), **BUILT_IN, **scope.context}
    used = [name for name in free_names(tree, called=True) if name != "_x"]
    bindings = tuple((name, _for_jax(names[name], name in scope.context)) for name in used)
    return Transform(Expression(ast.unparse(tree), bindings), inputs)


@dataclass(frozen=True, eq=False)
class _CallersFunction:
    """Equal to no other, since what it computes may change between two fits."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def _for_jax(value: Any, is_callers: bool) -> Any:
    if value is np or (isinstance(value, Module) and value in (Module("numpy"), Module.of(jnp))):
        return Module.of(jnp)
    if isinstance(value, np.ufunc):
        return getattr(jnp, value.__name__, value)
    if not is_callers or isinstance(value, numbers.Number):
        return value
    return _CallersFunction(value) if callable(value) else None


def has_slope(function: Transform, d: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether it is more than a step function."""
    at = _checked_rows(d, x, values)[1]
    return any(replace(function, by=(by,)).values(at).any() for by in range(len(function.inputs)))


def _checked_rows(d: Any, x: Any, values: np.ndarray) -> tuple[np.ndarray, Values]:
    """Rows that span a column's values, so that a hinge far in the tail is seen."""
    rows = np.argsort(values.ravel())[np.linspace(0, len(values) - 1, _CHECKED_ROWS).astype(int)]
    return values[rows].ravel(), Values(d[rows], None, x[rows].T, x[:0])


def reproduces(function: Transform, d: np.ndarray, x: np.ndarray, values: np.ndarray) -> bool:
    """Whether JAX, a row at a time, gets the values that formulaic got from whole columns."""
    expected, at = _checked_rows(d, x, values)
    try:
        traced = function.values(at)
    except Exception:  # The expression is the user's, and may fail on a tracer in any way.
        return False
    return np.allclose(traced, expected, 1e-10, 1e-10 * np.max(np.abs(expected), initial=0))
