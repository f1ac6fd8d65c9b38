"""What the fits and their influence need of a recursive system of quantile equations.

Plain quantile regression is a system of one. Equation 0 is the outcome's, and each may depend on
the left-hand sides of later ones. Wherever `first_coefs` appears, it holds the coefficients of all later
equations, end to end. A column is one choice of quantile for each later equation.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqr._runtime.arrays import namespace


class Row(NamedTuple):
    """One row of the data, or several along a first axis.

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


@dataclass(frozen=True)
class EffectRule:
    """How the fits of a system become structural effects.

    Attributes:
        uses_control_variate: Whether an equation takes the control variates of later ones.
        slopes_in: The variables in which the effects are slopes, in order: "d" for `y[1:]`, "x",
            "z", and "v" for each later equation's shock, in which exogeneity leaves no slope.
        effect_sum: For `Equations`: (system, instruments' covariance, outcome's coefficients,
            later, rows, weights) -> the weighted sum of the rows' effects.
        structural_row: For `Equations`: (system, instruments' covariance, later, row) -> the row at
            which the outcome's equation, with control variates of zero, is the structural quantile.
    """

    uses_control_variate: bool
    slopes_in: tuple[str, ...]
    effect_sum: Callable[..., Array]
    structural_row: Callable[..., Row]


class Grid(NamedTuple):
    """The coefficients behind each cell, and the covariance of `z` given the controls.

    `outcome` has the axes (column, tau1, coefficient), and `first_coefs` (column, coefficient).
    """

    system: "System"
    covariance: Array
    outcome: Array
    first_coefs: Array


class Average(NamedTuple):
    """The effects, with the axes (column, tau1, effect).

    Attributes:
        effects: NaN where a fit behind them failed, or where they are not `defined`.
        defined: In which columns the outcome and its effects have a value at every row.
        jacobian: In the outcome's coefficients and then the later ones, if asked for.
        loadings: With a `jacobian`, in a linear system: a row's effects are these times its terms.
        mean_terms: The mean of those terms, in each column.
    """

    effects: Array
    defined: Array
    jacobian: Array | None
    loadings: Array | None = None
    mean_terms: Array | None = None


class System(ABC):
    """A model, which is a static pytree. The arrays that it gives have the rows last."""

    effect_rule: EffectRule | None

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
        """The columns and the outcome of the linear regression that touches an equation at `coefs`.

        All three start with the axes (column, tau). A linear equation gives one for every tau.
        """

    @abstractmethod
    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> list[tuple[Array, Array]]:
        """In one column, the `links` of `score_jacobian` through the control variates."""

    @abstractmethod
    def controls(self, rows: Row) -> Array:
        """The first stage's columns, other than the instruments."""

    @abstractmethod
    def instrument_slopes(self, index: int, coefs: Array, rows: Row) -> tuple[Array, Array]:
        """For each row of `coefs`, an equation's mean slope in `z`, and its Jacobian in them."""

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
    """`first_coefs` for the equation before: (column, tau, own) and (column, later) as (column, both).

    Any further axes are kept.
    """
    xp, shape = namespace(own, first_coefs), (len(first_coefs), own.shape[1])
    parts = [xp.broadcast_to(a, shape + a.shape[2:]) for a in (own, first_coefs[:, None])]
    return xp.concatenate(parts, axis=2).reshape(shape[0] * shape[1], -1, *own.shape[3:])
