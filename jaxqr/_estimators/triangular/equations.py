"""A system of any functions of one row. JAX differentiates them, in programs of the model's own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._estimators.triangular import equation_effects
from jaxqr._estimators.triangular.system import Average, EffectRule, Grid, Row, System
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import compiled
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.nonlinear.fit import fit_nonlinear

# (coefficients, row, each equation's control variate) -> a number
RowFunction = Callable[[Array, Row, tuple[Array, ...]], Array]


@dataclass(frozen=True)
class RowEquation:
    """One equation.

    Attributes:
        quantile: The conditional quantile of its left-hand side.
        size: The number of coefficients.
        linear: Whether `quantile` is affine in them.
        control: Its shock, less the shock's quantile; by default the residual.
    """

    quantile: RowFunction
    size: int
    linear: bool = True
    control: RowFunction | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Equations(System):
    """The equations, and the estimator if there are several."""

    equations: tuple[RowEquation, ...]
    effect_rule: EffectRule | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(equation.size for equation in self.equations)

    def is_linear(self, index: int) -> bool:
        return self.equations[index].linear

    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> tuple[Array, Array]:
        if self.is_linear(index):
            coefs = namespace(coefs).zeros_like(coefs[:, :1])
        return _tangents(_Part(self, index), coefs, first_coefs, rows)

    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> list[tuple[Array, Array]]:
        return _variate_slopes(_Part(self, index), coefs, first_coefs, rows)

    def controls(self, rows: Row) -> Array:
        xp = namespace(rows)
        return xp.concatenate([xp.ones_like(rows.weight)[None], rows.x.T])

    def instrument_slopes(self, index: int, coefs: Array, rows: Row) -> tuple[Array, Array]:
        return _instrument_slopes(_Part(self, index), coefs, rows)

    def average(self, grid: Grid, rows: Row, with_jacobian: bool) -> Average:
        if with_jacobian:
            return equation_effects.linearised_effects(grid, rows)
        return equation_effects.average_effects(grid, rows)

    def deviations(self, grid: Grid, average: Average, rows: Row) -> Array:
        return equation_effects.deviations(grid, average.effects, rows)

    def structural_quantiles(self, grid: Grid, rows: Row) -> Array:
        return equation_effects.structural_quantiles(grid, rows)

    def solve(
        self, index: int, taus: Array, start: Array, first_coefs: Array, rows: Row, weights: Array
    ) -> Solution:
        """The fits of an equation that is not linear."""
        return _solve(_Part(self, index), taus, start, first_coefs, rows, weights)

    def quantiles(self, index: int, coefs: Any, rows: Row) -> Array:
        """`structural` with the axes (row, fit)."""
        return _quantiles(_Part(self, index), coefs, rows)

    def split(self, first_coefs: Array, index: int = 0) -> list[tuple[int, Array]]:
        """Each equation after `index` with its coefficients, starting from the last."""
        parts, start = [], 0
        for position in range(index + 1, len(self.equations)):
            stop = start + self.equations[position].size
            parts.append((position, first_coefs[start:stop]))
            start = stop
        return parts[::-1]

    def structural(self, index: int, coef: Array, row: Row) -> Array:
        """An equation's quantile at one row, with every first-stage shock at its own quantile."""
        return self.equations[index].quantile(coef, row, tuple(map(jnp.zeros_like, row.y)))

    def at_quantiles(self, first_coefs: Array, row: Row) -> Row:
        """The row with each endogenous variable at its fitted quantile."""
        for index, coef in self.split(first_coefs):
            row = row._replace(y=_replaced(row.y, index, self.structural(index, coef, row)))
        return row


def _replaced(values: tuple[Array, ...], index: int, value: Array) -> tuple[Array, ...]:
    return (*values[:index], value, *values[index + 1 :])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Part:
    """One equation in its system, at one row."""

    system: Equations
    index: int

    @property
    def equation(self) -> RowEquation:
        return self.system.equations[self.index]

    def variates(self, first_coefs: Array, row: Row) -> tuple[Array, ...]:
        """The control variates of the equations after this one, and zero for the others."""
        v = tuple(map(jnp.zeros_like, row.y))
        for index, coef in (
            self.system.split(first_coefs, self.index) if self.system.uses_control_variate else []
        ):
            equation = self.system.equations[index]
            if equation.control is None:
                v = _replaced(v, index, row.y[index] - equation.quantile(coef, row, v))
            else:
                v = _replaced(v, index, equation.control(coef, row, v))
        return v

    def fitted(self, coef: Array, first_coefs: Array, row: Row) -> Array:
        """The fitted quantile."""
        return self.equation.quantile(coef, row, self.variates(first_coefs, row))


@compiled
def _tangents(part: _Part, coefs: Array, first_coefs: Array, rows: Row) -> tuple[Array, Array]:
    def at_row(coef: Array, first_coefs: Array, row: Row) -> tuple[Array, Array]:
        value, columns = jax.value_and_grad(part.fitted)(coef, first_coefs, row)
        return columns, row.y[part.index] - value + (0 if part.equation.linear else coef @ columns)

    in_column = jax.vmap(jax.vmap(at_row, (None, None, 0), -1), (0, None, None))
    return jax.vmap(in_column, (0, 0, None))(coefs, first_coefs, rows)


@compiled
def _variate_slopes(
    part: _Part, coefs: Array, first_coefs: Array, rows: Row
) -> list[tuple[Array, Array]]:
    variates = jax.vmap(part.variates, (None, 0))(first_coefs, rows)
    moves = jax.vmap(jax.jacrev(part.variates), (None, 0), -1)(first_coefs, rows)
    of_fit = jax.vmap(jax.grad(part.equation.quantile, 2), (None, 0, 0))
    slopes = jax.vmap(of_fit, (0, None, None))(coefs, rows, variates)
    return list(zip(slopes, moves, strict=True))[part.index + 1 :]


@compiled
def _instrument_slopes(part: _Part, coefs: Array, rows: Row) -> tuple[Array, Array]:
    def mean_slope(coef: Array) -> Array:
        slopes = jax.grad(partial(part.system.structural, part.index, coef))
        return jnp.average(jax.vmap(slopes)(rows).z, 0, rows.weight)

    return lax.map(lambda coef: (mean_slope(coef), jax.jacrev(mean_slope)(coef)), coefs)


@compiled
def _solve(
    part: _Part, taus: Array, start: Array, first_coefs: Array, rows: Row, weights: Array
) -> Solution:
    def residuals(coef: Array) -> Array:
        return rows.y[part.index] - jax.vmap(part.fitted, (None, None, 0))(coef, first_coefs, rows)

    return fit_nonlinear(residuals, weights, taus, start)


@compiled
def _quantiles(part: _Part, coefs: Array, rows: Row) -> Array:
    at_row = jax.vmap(partial(part.system.structural, part.index), (0, None))
    return jax.vmap(at_row, (None, 0))(coefs, rows)
