"""The built-in models: one equation or two, each a combination of a formula's columns.

A column in this file is a design column, unless it is called a grid column or is an axis in a
shape: see `system`.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array

from jaxqr._estimators.triangular.linear_effects import EffectTerms, Means, effect_terms, unit_shift
from jaxqr._estimators.triangular.polynomials import (
    InverseSpread,
    Polynomial,
    S,
    V,
    Values,
    each_of,
    evaluate,
    slopes,
)
from jaxqr._estimators.triangular.system import Average, EffectRule, Grid, Row, Step, System
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import epsilon

Columns = tuple[Polynomial, ...]

# As a divisor, a row's spread is at least this share of the mean one.
_LEAST_DIVISOR = 0.1


def plain_regression(size: int) -> "LinearSystem":
    """A regression on `x` as it is."""
    return LinearSystem((each_of("x", range(size)),), size, 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class LinearSystem(System):
    """Each equation's columns, and the sizes of `x` and `z`. A first stage's last ones are `z`.

    If it is `scaled`, the shock is the first stage's residual over its spread s = Z'gamma, where
    gamma = beta(0.75) - beta(0.25). Its `first_coefs` are then beta and the `spread_coefs`.
    With fixed effects, they end with the first stage's.
    """

    columns: tuple[Columns, ...]
    x_size: int
    z_size: int
    effect_rule: EffectRule | None = None
    scaled: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.columns))

    def is_linear(self, index: int) -> bool:
        return True

    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> tuple[Array, Array]:
        variables = self._with_shock(first_coefs, rows) if index == 0 else _variables(rows)
        Xt = evaluate(self.columns[index], variables)
        return Xt.reshape(-1, 1, *Xt.shape[-2:]), rows.y[index][None, None]

    def first_columns(self, rows: Row) -> Array:
        """The first stage's design, (m, n)."""
        return evaluate(self.columns[1], _variables(rows))

    def spread_coefs(self, quartiles: Array, effects: Array, rows: Row) -> Array:
        """gamma, the floor, `Values.centres` and the mean of the spread's effects: (1, 2 m + 3).

        `quartiles` is (1, 2, m), and their `effects` are (1, 2, L). The floor and the centres have
        no influence, since they matter only at the rows on the floor. The levels shift `d` and
        leave its spread, since a level's own would be mostly noise.
        """
        return _spread_coefs(Step(self, 1), quartiles, effects, rows)

    def split(self, first_coefs: Array) -> tuple[Array, Array]:
        """beta, (..., m), and the `spread_coefs`, which all grid columns share."""
        size = self.sizes[1]
        return first_coefs[..., :size], first_coefs.reshape(-1, first_coefs.shape[-1])[0, size:]

    def fitted_first(self, first_coefs: Array, first: Array, groups: Groups) -> Array:
        """The fitted quantile of `d`, in one grid column or in several."""
        effects = first_coefs[..., first_coefs.shape[-1] - groups.size :]
        return groups.added(self.split(first_coefs)[0] @ first, effects)

    def with_spread(self, variables: Values, first_coefs: Array, first: Array) -> Values:
        """The variables with any spread, from the `first` stage's design, (m, n)."""
        if not self.scaled:
            return variables
        coefs, size = self.split(first_coefs)[1], len(first)
        s = coefs[:size] @ first + coefs[2 * size + 2]
        return variables._replace(s=s, least=coefs[size], centres=coefs[size + 1 :])

    def _with_shock(self, first_coefs: Array, rows: Row) -> Values:
        """The variables of the outcome's equation, in one grid column or in several."""
        if not (self.uses_control_variate or self.scaled):
            return _variables(rows)
        first = self.first_columns(rows)
        variables = self.with_spread(_variables(rows), first_coefs, first)
        if not self.uses_control_variate:
            return variables
        own = first_coefs[0] if first_coefs.shape[:-1] == (1,) else first_coefs
        v = variables.d - self.fitted_first(own, first, rows.groups)
        return variables._replace(v=v * InverseSpread().values(variables) if self.scaled else v)

    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> list[tuple[Array, Array]]:
        # Both are taken in minus the control variate, or for a hybrid in minus the spread.
        positions, columns = self._slopes_in_variate
        variables = self._with_shock(first_coefs, rows) if self.scaled else _variables(rows)
        by_first = self._through(self.first_columns(rows), variables)
        return [(-coefs[:, positions] @ evaluate(columns, variables), by_first)]

    def effect_slopes(self, first_coefs: Array, rows: Row) -> Array | None:
        if not rows.groups:
            return None
        ones = namespace(rows).ones_like(rows.weight)[None]
        return self._through(ones, self._with_shock(first_coefs, rows))

    def _through(self, first: Array, variables: Values) -> Array:
        """The variate's slopes in these first-stage columns' beta, and then in any gamma."""
        xp = namespace(first)
        if not self.scaled:
            return first
        if not self.uses_control_variate:
            return xp.concatenate([xp.zeros_like(first), -first])
        first = first * InverseSpread().values(variables)
        return xp.concatenate([first, first * (variables.v * (variables.s > variables.least))])

    @cached_property
    def _slopes_in_variate(self) -> tuple[np.ndarray, Columns]:
        found = [
            (at, (slope,))
            for at, column in enumerate(self.columns[0])
            for variable, slope in slopes(column)
            if variable in (V, S)
        ]
        return np.array([at for at, _ in found]), tuple(slope for _, slope in found)

    def controls(self, rows: Row) -> Array:
        return self.first_columns(rows)[: -self.z_size]

    def instrument_slopes(self, index: int, coefs: Array, rows: Row) -> tuple[Array, Array]:
        xp, (count, size) = namespace(coefs), coefs.shape
        jacobian = xp.eye(size, dtype=coefs.dtype)[-self.z_size :]
        return coefs[:, -self.z_size :], xp.broadcast_to(jacobian, (count, *jacobian.shape))

    @cached_property
    def effect_terms(self) -> EffectTerms:
        assert self.effect_rule is not None
        outcome, first = self.columns
        return effect_terms(outcome, first, self.x_size, self.z_size, self.effect_rule, self.scaled)

    def at_quantiles(self, first_coefs: Array, rows: Row, first: Array) -> Values:
        """The variables with `d` at its fitted quantile, in one grid column or in several."""
        variables = _variables(rows)._replace(d=self.fitted_first(first_coefs, first, rows.groups))
        return self.with_spread(variables, first_coefs, first)

    def average(self, grid: Grid, rows: Row, with_jacobian: bool) -> Average:
        return (_linearised_effects if with_jacobian else _average_effects)(grid, rows)

    def centred_terms(self, first_coefs: Array, mean_terms: Array, rows: Row) -> Array:
        """The terms of the rows' effects, less their mean and times `share`: (..., term, row)."""
        at = self.at_quantiles(first_coefs, rows, self.first_columns(rows))
        terms = self.effect_terms.at(at, rows.share)
        return (terms - mean_terms[..., None]) * rows.share

    def deviations(self, grid: Grid, average: Average, rows: Row) -> Array:
        assert average.loadings is not None
        assert average.mean_terms is not None
        *cells, terms = average.loadings.shape
        loadings = average.loadings.reshape(cells[0], -1, terms)
        return (loadings @ self.centred_terms(grid.first_coefs, average.mean_terms, rows)).reshape(
            *cells, -1
        )

    def structural_quantiles(self, grid: Grid, rows: Row) -> Array:
        return _structural_quantiles(grid, rows)


def _variables(rows: Row) -> Values:
    return Values(rows.y[-1], None, rows.x.T, rows.z.T)


@portable
def _spread_coefs(step: Step, quartiles: Array, effects: Array, rows: Row) -> Array:
    xp, system = namespace(rows), step.system
    assert isinstance(system, LinearSystem)
    columns = xp.concatenate([rows.y[1][None], system.first_columns(rows)])
    gamma, centres = quartiles[0, 1] - quartiles[0, 0], xp.average(columns, 1, rows.weight)
    of_levels = (effects[0, 1] - effects[0, 0]) @ rows.groups.sums(rows.weight) / rows.weight.sum()
    mean = gamma @ centres[1:] + of_levels
    # Where ties make the quartiles equal, there is nothing to divide by.
    usable = mean > epsilon(mean) ** 0.5 * xp.average(abs(rows.y[1] - centres[0]), 0, rows.weight)
    least = xp.where(usable, _LEAST_DIVISOR * mean, xp.nan)
    return xp.concatenate([gamma, least[None], centres, of_levels[None]])[None]


def _average(grid: Grid, rows: Row, with_jacobian: bool) -> Average:
    system, share = grid.system, rows.share / rows.share.sum()
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def means(first_coefs: Array) -> Means:
        at = system.at_quantiles(first_coefs, rows, first)
        return system.effect_terms.means(at, share, first if with_jacobian else None)

    return system.effect_terms.average(grid, namespace(rows).map(means, grid.first_coefs))


@portable
def _average_effects(grid: Grid, rows: Row) -> Average:
    return _average(grid, rows, with_jacobian=False)


@portable
def _linearised_effects(grid: Grid, rows: Row) -> Average:
    return _average(grid, rows, with_jacobian=True)


@portable
def _structural_quantiles(grid: Grid, rows: Row) -> Array:
    xp, system, variables = namespace(rows), grid.system, _variables(rows)
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def column(coefs: tuple[Array, Array]) -> Array:
        (outcome, first_coefs), at = coefs, variables._replace(v=xp.zeros_like(variables.d))
        beta = system.split(first_coefs)[0]
        if not system.uses_control_variate:
            # Move the instruments until the first stage gives the row's own d.
            shift = unit_shift(grid.covariance, beta[-system.z_size :])[0]
            at = at._replace(z=at.z + shift[:, None] * (at.d - beta @ first))
            if system.scaled:
                at = system.with_spread(at, first_coefs, evaluate(system.columns[1], at))
                at = at._replace(s=xp.where(at.s > at.least, at.s, xp.nan))
        return outcome @ evaluate(system.columns[0], at)

    return xp.map(column, (grid.outcome, grid.first_coefs))
