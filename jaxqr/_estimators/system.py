"""A recursive system of quantile equations. Plain quantile regression is a system of one.

Equation 0 is the outcome's, and each may depend on the left-hand sides of later ones. Wherever
`later` appears, it holds the coefficients of all later equations, end to end.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Row(NamedTuple):
    """One row of the data, or all of them along a first axis.

    Attributes:
        y: Each equation's left-hand side.
        x: The exogenous variables of the outcome's equation.
        z: The instruments.
        weight: The row's weight in the fits.
        share: Its weight in the average of the effects.
    """

    y: tuple[Array, ...]
    x: Array
    z: Array
    weight: Array
    share: Array


# (coefficients, row, each equation's control variate) -> a number
RowFunction = Callable[[Array, Row, tuple[Array, ...]], Array]


@dataclass(frozen=True)
class Equation:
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


@dataclass(frozen=True)
class Estimator:
    """How the fits of a system become structural effects.

    Attributes:
        coupled: Whether an equation takes the control variates of later ones.
        effect_sum: (system, instruments' covariance, outcome's coefficients, later, rows, weights)
            -> the weighted sum of the rows' effects: in `y[1:]`, and then in `x`. Last comes, for
            each later equation, the outcome's slope in its shock, which exogeneity makes zero.
        structural_row: (system, instruments' covariance, later, row) -> the row at which the
            outcome's equation, with control variates of zero, gives the structural quantile.
    """

    coupled: bool
    effect_sum: Callable[..., Array]
    structural_row: Callable[..., Row]


def with_constant(x: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, x.dtype), x])


@jax.tree_util.register_static
@dataclass(frozen=True)
class System:
    """The equations, the estimator if there are several, and the first stage's columns in `x`."""

    equations: tuple[Equation, ...]
    estimator: Estimator | None = None
    controls: Callable[[Array], Array] = with_constant

    @property
    def coupled(self) -> bool:
        return self.estimator is not None and self.estimator.coupled

    def split(self, later: Array, index: int = 0) -> list[tuple[int, Array]]:
        """Each equation after `index` with its coefficients, starting from the last."""
        parts, start = [], 0
        for position in range(index + 1, len(self.equations)):
            stop = start + self.equations[position].size
            parts.append((position, later[start:stop]))
            start = stop
        return parts[::-1]

    def structural(self, index: int, coef: Array, row: Row) -> Array:
        """An equation's quantile, with every later shock at its own quantile."""
        return self.equations[index].quantile(coef, row, tuple(map(jnp.zeros_like, row.y)))

    def at_quantiles(self, later: Array, row: Row) -> Row:
        """The row with each endogenous variable at its fitted quantile."""
        for index, coef in self.split(later):
            row = row._replace(y=_replaced(row.y, index, self.structural(index, coef, row)))
        return row


@jax.tree_util.register_static
@dataclass(frozen=True)
class Step:
    """One equation in its system."""

    system: System
    index: int

    @property
    def equation(self) -> Equation:
        return self.system.equations[self.index]

    def variates(self, later: Array, row: Row) -> tuple[Array, ...]:
        """The control variates of later equations, and zero for the others."""
        v = tuple(map(jnp.zeros_like, row.y))
        for index, coef in self.system.split(later, self.index) if self.system.coupled else []:
            equation = self.system.equations[index]
            if equation.control is None:
                v = _replaced(v, index, row.y[index] - equation.quantile(coef, row, v))
            else:
                v = _replaced(v, index, equation.control(coef, row, v))
        return v

    def fitted(self, coef: Array, later: Array, row: Row) -> Array:
        """The fitted quantile."""
        return self.equation.quantile(coef, row, self.variates(later, row))

    def tangent(self, coef: Array, later: Array, row: Row) -> tuple[Array, Array]:
        """The columns and the outcome of the linear regression that touches the model at `coef`."""
        if self.equation.linear:
            coef = jnp.zeros(coef.shape, coef.dtype)
        value, columns = jax.value_and_grad(self.fitted)(coef, later, row)
        outcome = row.y[self.index]
        return columns, outcome - value + (0 if self.equation.linear else coef @ columns)


def _replaced(values: tuple[Array, ...], index: int, value: Array) -> tuple[Array, ...]:
    return (*values[:index], value, *values[index + 1 :])


def join(own: Array, later: Array) -> Array:
    """`later` for the equation before: (column, tau, own) and (column, later) as (column, both)."""
    columns, taus = len(later), own.shape[1]
    parts = (jnp.broadcast_to(a, (columns, taus, a.shape[-1])) for a in (own, later[:, None]))
    return jnp.concatenate(list(parts), axis=-1).reshape(columns * taus, -1)
