"""What the fits and their influence need of a recursive system of quantile equations.

Equation 0 is the outcome's, and the others are first stages. An equation may depend on the
left-hand sides of the equations after it, and its `first_coefs` are their m coefficients,
concatenated. Its own number of coefficients is p.

In a longer system, "tau2" stands for a choice of quantile for each of those equations. A cell is a
tau2 and a quantile tau1 of the outcome.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.censored import Censoring
from jaxqr._solver.core.groups import NO_GROUPS, Groups
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fixed_effects.least_squares import least_squares


class Observations(NamedTuple):
    """One row of the data, or n rows along a first axis.

    Attributes:
        y: Each equation's left-hand side, a scalar.
        x: The exogenous variables of the outcome's equation, a vector.
        z: The instruments, (l,).
        weight: The row's weight in the fits.
        share: Its weight in the average of the effects.
        groups: Its level in each set of fixed effects, which only a `LinearSystem` takes.
        censoring: The bounds of its outcome, likewise.
        first: Its columns in the first stage, if a `LinearSystem` has `prepared` them.
    """

    y: tuple[Array, ...]
    x: Array
    z: Array
    weight: Array
    share: Array
    groups: Groups = NO_GROUPS
    censoring: Censoring | None = None
    first: Array | None = None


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
    structural_row: Callable[..., Observations]


class CellCoefs(NamedTuple):
    """The coefficients behind each cell.

    Attributes:
        covariance: The covariance of `z` given the controls, (l, l).
        outcome: The outcome's coefficients, (tau2, tau1, p).
        first_coefs: The first-stage coefficients, (tau2, m).
    """

    system: "System"
    covariance: Array
    outcome: Array
    first_coefs: Array


class Average(NamedTuple):
    """The structural effects, averaged over the rows.

    Attributes:
        effects: The averages, (tau2, tau1, effect); NaN where a fit behind them failed, or where
            they are not defined.
        defined: Whether the outcome and its effects have a value at every row, (tau2,).
        jacobian: The effects' Jacobian in the outcome's and then the first-stage coefficients,
            (tau2, tau1, effect, p + m), if it was asked for.
        loadings: With a `jacobian`, in a linear system, (tau2, tau1, effect, term). A row's
            effects are these times its terms: see `linear_system`.
        mean_terms: The mean of those terms, (tau2, term).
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

    effect_rule: EffectRule
    scaled: bool = False

    def with_effect_rule(self, effect_rule: EffectRule) -> "System":
        """The same equations, for other effects."""
        system: Any = self
        return replace(system, effect_rule=effect_rule)

    @property
    def uses_control_variate(self) -> bool:
        return self.effect_rule.uses_control_variate

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """The number of coefficients in each equation."""

    @abstractmethod
    def is_linear(self, index: int) -> bool:
        """Whether an equation is affine in its coefficients."""

    @abstractmethod
    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        """The design and the outcome of equation `index`, linearised at `coefs`.

        `coefs` is (tau2, tau, p) and `first_coefs` is (tau2, m). The design is
        (tau2, tau, p, n), and the outcome (tau2, tau, n). An axis along which they do not vary,
        such as tau in a linear equation, may have length one.
        """

    @abstractmethod
    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> list[tuple[Array, Array]]:
        """The argument `generated` of `score_jacobian`, at one tau2.

        `coefs` is (tau, p) and `first_coefs` is (m,).
        """

    def prepared(self, rows: Observations) -> Observations:
        """The rows, with whatever every tau2 would otherwise compute again."""
        return rows

    def solve(
        self,
        index: int,
        taus: Array,
        start: Array,
        first: Array,
        rows: Observations,
        weights: Array,
    ) -> Solution:
        """The fits of an equation that is not linear, under the `first` stages' coefficients."""
        raise NotImplementedError

    def spread_coefs(self, quartiles: Array, effects: Array, rows: Observations) -> Array:
        """The last equation's `first_coefs`, from its quartile fits, if it is `scaled`."""
        return namespace(rows).asarray(np.zeros((1, 0), quartiles.dtype))

    def effect_slopes(self, first_coefs: Array, rows: Observations) -> Array | None:
        """The argument `by_effects` of `score_jacobian`, likewise."""
        return None

    @abstractmethod
    def controls(self, rows: Observations) -> Array:
        """The first stage's design columns other than the instruments, (controls, n)."""

    @abstractmethod
    def instrument_slopes(
        self, index: int, coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        """An equation's mean slope in `z`, (fits, l), and its Jacobian in `coefs`, (fits, l, p)."""

    @abstractmethod
    def average(self, grid: CellCoefs, rows: Observations, with_jacobian: bool) -> Average:
        """The effects, averaged over the rows."""

    @abstractmethod
    def deviations(self, grid: CellCoefs, average: Average, rows: Observations) -> Array:
        """`share` times each row's effects less their average: (tau2, tau1, effect, row)."""

    @abstractmethod
    def structural_quantiles(self, grid: CellCoefs, rows: Observations) -> Array:
        """The outcome with every shock at its quantile: (tau2, tau1, row)."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Step:
    """One equation in its system."""

    system: System
    index: int

    @property
    def linear(self) -> bool:
        return self.system.is_linear(self.index)

    def tangent(self, coef: Array, first_coefs: Array, rows: Observations) -> tuple[Array, Array]:
        """`System.tangents` for one fit."""
        Xt, y = self.system.tangents(self.index, coef[None, None], first_coefs[None], rows)
        return Xt[0, 0], y[0, 0]


def join(own: Array, first_coefs: Array) -> Array:
    """The `first_coefs` of the equation before this one, (tau2 * tau, p + m).

    `own` is (tau2, tau, p) and `first_coefs` is (tau2, m). Any further axes are kept.
    """
    xp, shape = namespace(own, first_coefs), (len(first_coefs), own.shape[1])
    parts = [xp.broadcast_to(a, shape + a.shape[2:]) for a in (own, first_coefs[:, None])]
    return xp.concatenate(parts, axis=2).reshape(shape[0] * shape[1], -1, *own.shape[3:])


def by_equation(rows: Rows) -> Observations:
    """The rows with a left-hand side for each equation: `y`, and then each column of `d`."""
    share = rows.weight if rows.share is None else rows.share
    return Observations(
        (rows.y, *_columns(rows.d)), rows.x, rows.z, rows.weight, share, rows.groups, rows.censoring
    )


@portable
def _columns(d: Array) -> tuple[Array, ...]:
    return tuple(d.T)


class Relevance(NamedTuple):
    """A first stage's mean slope in the instruments, at each tau2 and at each quantile.

    Attributes:
        slope: The slope, (tau2, tau, l).
        jacobian: Its Jacobian in the equation's p coefficients, (tau2, tau, l, p).
        moves: Whether it differs from zero by more than rounding, (tau2, tau).
    """

    slope: Array
    jacobian: Array
    moves: Array


@portable
def instrument_covariance(system: System, rows: Observations) -> Array:
    """The weighted covariance of the least-squares residuals of `z` on the controls, (l, l)."""
    xp = namespace(rows)
    count = rows.z.shape[1]
    columns = xp.concatenate([system.controls(rows), rows.z.T])
    share = rows.weight / xp.sum(rows.weight)
    fit = least_squares(xp.where(rows.weight == 0, 0, columns), share, rows.groups)
    # The last block of `fit.inverse`, inverted by its factors so that no digits are lost.
    root = xp.solve_triangular(fit.transform[-count:, -count:], xp.eye(count, dtype=columns.dtype))
    return root.T @ xp.solve(fit.white_inverse[-count:, -count:], root)


@portable
def relevance(step: Step, rows: Observations, coefs: Array, covariance: Array) -> Relevance:
    """The instruments' relevance in each of an equation's fits, `coefs`, (tau2, tau, p)."""
    y, share = rows.y[step.index], rows.weight / rows.weight.sum()
    spread = abs(y - y @ share) @ share
    slope, jacobian = step.system.instrument_slopes(
        step.index, coefs.reshape(-1, coefs.shape[-1]), rows
    )
    moves = (slope @ covariance * slope).sum(axis=1) > epsilon(y) * spread**2
    return Relevance(*(a.reshape(coefs.shape[:2] + a.shape[1:]) for a in (slope, jacobian, moves)))
