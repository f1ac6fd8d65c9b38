"""What the fits and their influence need of a recursive system of quantile equations.

Equation 0 is the outcome's, and plain quantile regression is a system of that one. The others are
first stages. An equation may depend on the left-hand sides of the equations after it, and its
`first_coefs` are their m coefficients, concatenated.

A grid column is one choice of quantile for each of those equations: with two equations, one tau2. A
cell is a grid column and a quantile tau1 of the outcome. In shapes, "column" is a grid column and p
is an equation's number of coefficients. A matrix's columns are called design columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.groups import NO_GROUPS, Groups


class Row(NamedTuple):
    """One row of the data, or n rows along a first axis.

    Attributes:
        y: Each equation's left-hand side, a scalar.
        x: The exogenous variables of the outcome's equation, a vector.
        z: The instruments, (l,).
        weight: The row's weight in the fits.
        share: Its weight in the average of the effects.
        groups: Its level in each set of fixed effects, which only a `LinearSystem` takes.
    """

    y: tuple[Array, ...]
    x: Array
    z: Array
    weight: Array
    share: Array
    groups: Groups = NO_GROUPS


@dataclass(frozen=True)
class EffectRule:
    """How the fits of a system become structural effects.

    Attributes:
        uses_control_variate: Whether an equation takes the control variates of its first stages.
        slopes_in: The variables in which the effects are derivatives, in order: "d" for `y[1:]`,
            "x", "z", and "v" for each first-stage shock, whose effect is zero under exogeneity.
        effect_sum: For `Equations`, a function of (system, covariance of `z`, outcome's
            coefficients, first_coefs, rows, weights). It gives the weighted sum of the rows'
            effects, (effect,).
        structural_row: For `Equations`, a function of (system, covariance of `z`, first_coefs,
            row). It gives the row at which the outcome's equation, with control variates of zero,
            is the structural quantile.
    """

    uses_control_variate: bool
    slopes_in: tuple[str, ...]
    effect_sum: Callable[..., Array]
    structural_row: Callable[..., Row]


class Grid(NamedTuple):
    """The coefficients behind each cell.

    Attributes:
        covariance: The covariance of `z` given the controls, (l, l).
        outcome: The outcome's coefficients, (column, tau1, p).
        first_coefs: The first-stage coefficients, (column, m).
    """

    system: "System"
    covariance: Array
    outcome: Array
    first_coefs: Array


class Average(NamedTuple):
    """The structural effects, averaged over the rows.

    Attributes:
        effects: The averages, (column, tau1, effect); NaN where a fit behind them failed, or where
            they are not defined.
        defined: Whether the outcome and its effects have a value at every row, (column,).
        jacobian: The effects' Jacobian in the outcome's and then the first-stage coefficients,
            (column, tau1, effect, p + m), if it was asked for.
        loadings: With a `jacobian`, in a linear system, (column, tau1, effect, term). A row's
            effects are these times its terms: see `linear_effects`.
        mean_terms: The mean of those terms, (column, term).
    """

    effects: Array
    defined: Array
    jacobian: Array | None
    loadings: Array | None = None
    mean_terms: Array | None = None


class System(ABC):
    """A model, which is a static pytree. The arrays that it gives have the rows last.

    Only a `LinearSystem` can be `scaled`.
    """

    effect_rule: EffectRule | None
    scaled: bool = False

    def with_effect_rule(self, effect_rule: EffectRule) -> "System":
        """The same equations, for other effects."""
        system: Any = self
        return replace(system, effect_rule=effect_rule)

    @property
    def uses_control_variate(self) -> bool:
        return self.effect_rule is not None and self.effect_rule.uses_control_variate

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of coefficients in each equation."""

    @abstractmethod
    def is_linear(self, index: int) -> bool:
        """Whether an equation is affine in its coefficients."""

    @abstractmethod
    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> tuple[Array, Array]:
        """The design and the outcome of equation `index`, linearised at `coefs`.

        `coefs` is (column, tau, p) and `first_coefs` is (column, m). The design is
        (column, tau, p, n), and the outcome (column, tau, n). An axis along which they do not vary,
        such as tau in a linear equation, may have length one.
        """

    @abstractmethod
    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> list[tuple[Array, Array]]:
        """The argument `generated` of `score_jacobian`, in one grid column.

        `coefs` is (tau, p) and `first_coefs` is (m,).
        """

    def effect_slopes(self, first_coefs: Array, rows: Row) -> Array | None:
        """The argument `by_effects` of `score_jacobian`, likewise."""
        return None

    @abstractmethod
    def controls(self, rows: Row) -> Array:
        """The first stage's design columns other than the instruments, (controls, n)."""

    @abstractmethod
    def instrument_slopes(self, index: int, coefs: Array, rows: Row) -> tuple[Array, Array]:
        """An equation's mean slope in `z`, (fits, l), and its Jacobian in `coefs`, (fits, l, p)."""

    @abstractmethod
    def average(self, grid: Grid, rows: Row, with_jacobian: bool) -> Average:
        """The effects, averaged over the rows."""

    @abstractmethod
    def deviations(self, grid: Grid, average: Average, rows: Row) -> Array:
        """`share` times each row's effects less their average: (column, tau1, effect, row)."""

    @abstractmethod
    def structural_quantiles(self, grid: Grid, rows: Row) -> Array:
        """The outcome with every shock at its quantile: (column, tau1, row)."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Step:
    """One equation in its system."""

    system: System
    index: int

    @property
    def linear(self) -> bool:
        return self.system.is_linear(self.index)

    def tangent(self, coef: Array, first_coefs: Array, rows: Row) -> tuple[Array, Array]:
        """`System.tangents` for one fit."""
        Xt, y = self.system.tangents(self.index, coef[None, None], first_coefs[None], rows)
        return Xt[0, 0], y[0, 0]


def join(own: Array, first_coefs: Array) -> Array:
    """The `first_coefs` of the equation before this one, (column * tau, p + m).

    `own` is (column, tau, p) and `first_coefs` is (column, m). Any further axes are kept.
    """
    xp, shape = namespace(own, first_coefs), (len(first_coefs), own.shape[1])
    parts = [xp.broadcast_to(a, shape + a.shape[2:]) for a in (own, first_coefs[:, None])]
    return xp.concatenate(parts, axis=2).reshape(shape[0] * shape[1], -1, *own.shape[3:])
