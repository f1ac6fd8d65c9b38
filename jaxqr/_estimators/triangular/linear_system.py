"""The built-in models: one equation or two, each a combination of a formula's columns.

A column in this file is a design column, unless it is called a grid column or is an axis in a
shape: see `system`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeVar

import jax
import numpy as np
from jax import Array

from jaxqr._estimators.triangular.linear_effects import EffectTerms, Means, effect_terms, unit_shift
from jaxqr._estimators.triangular.polynomials import (
    D,
    Polynomial,
    V,
    Values,
    alone,
    each_of,
    evaluate,
    product,
    slopes,
)
from jaxqr._estimators.triangular.system import Average, EffectRule, Grid, Row, System
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged

Model = Literal["location", "scale", "location-scale"]
Part = TypeVar("Part")
Columns = tuple[Polynomial, ...]


def by_model(model: Model, shifted: Part, scaled: Part) -> list[Part]:
    """Of a shock's own terms and their products with `d`, those that the model has."""
    return {"location": [shifted], "scale": [scaled], "location-scale": [shifted, scaled]}[model]


def with_shock(regressors: Columns, model: Model, first: Columns | None) -> Columns:
    """The outcome's regressors, and the columns through which the second shock moves it.

    A hybrid takes the `first` stage's columns: the shock is a combination of them and `d`, so these
    enter as it does. Without them, the control variate takes the shock's place.
    """
    shock = (alone(V),) if first is None else (alone(D), *first)
    scaled = tuple(product(alone(D), column) for column in shock)
    return sum(by_model(model, shock, scaled), regressors)


def plain_regression(size: int) -> "LinearSystem":
    """A regression on `x` as it is."""
    return LinearSystem((each_of("x", range(size)),), size, 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class LinearSystem(System):
    """Each equation's columns, and the sizes of `x` and `z`. A first stage's last ones are `z`."""

    columns: tuple[Columns, ...]
    x_size: int
    z_size: int
    effect_rule: EffectRule | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.columns))

    def is_linear(self, index: int) -> bool:
        return True

    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> tuple[Array, Array]:
        variables = _variables(rows)
        if self.uses_control_variate and index == 0:
            first_coefs = first_coefs[0] if len(first_coefs) == 1 else first_coefs
            variables = variables._replace(v=variables.d - first_coefs @ self.first_columns(rows))
        Xt = evaluate(self.columns[index], variables)
        return Xt.reshape(-1, 1, *Xt.shape[-2:]), rows.y[index][None, None]

    def first_columns(self, rows: Row) -> Array:
        """The first stage's design, (m, n)."""
        return evaluate(self.columns[1], _variables(rows))

    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Row
    ) -> list[tuple[Array, Array]]:
        # Both are taken in minus the control variate, whose slopes are the first stage's columns.
        positions, columns = self._slopes_in_variate
        return [
            (-coefs[:, positions] @ evaluate(columns, _variables(rows)), self.first_columns(rows))
        ]

    @cached_property
    def _slopes_in_variate(self) -> tuple[np.ndarray, Columns]:
        found = [
            (at, (slope,))
            for at, column in enumerate(self.columns[0])
            for variable, slope in slopes(column)
            if variable == V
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
        return effect_terms(outcome, first, self.x_size, self.z_size, self.effect_rule)

    def at_quantiles(self, first_coefs: Array, rows: Row) -> Values:
        """The variables with `d` at its fitted quantile, in one grid column or in several."""
        return _variables(rows)._replace(d=first_coefs @ self.first_columns(rows))

    def average(self, grid: Grid, rows: Row, with_jacobian: bool) -> Average:
        return (_linearised_effects if with_jacobian else _average_effects)(grid, rows)

    def centred_terms(self, first_coefs: Array, mean_terms: Array, rows: Row) -> Array:
        """The terms of the rows' effects, less their mean and times `share`: (..., term, row)."""
        terms = self.effect_terms.at(self.at_quantiles(first_coefs, rows), rows.share)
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


def _average(grid: Grid, rows: Row, with_jacobian: bool) -> Average:
    system, share = grid.system, rows.share / rows.share.sum()
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def means(first_coefs: Array) -> Means:
        at = _variables(rows)._replace(d=first_coefs @ first)
        return system.effect_terms.means(at, share, first if with_jacobian else None)

    return system.effect_terms.average(grid, namespace(rows).map(means, grid.first_coefs))


@staged
def _average_effects(grid: Grid, rows: Row) -> Average:
    return _average(grid, rows, with_jacobian=False)


@staged
def _linearised_effects(grid: Grid, rows: Row) -> Average:
    return _average(grid, rows, with_jacobian=True)


@staged
def _structural_quantiles(grid: Grid, rows: Row) -> Array:
    xp, system, variables = namespace(rows), grid.system, _variables(rows)
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def column(coefs: tuple[Array, Array]) -> Array:
        (outcome, first_coefs), at = coefs, variables._replace(v=xp.zeros_like(variables.d))
        if not system.uses_control_variate:
            # Move the instruments until the first stage gives the row's own d.
            shift = unit_shift(grid.covariance, first_coefs[-system.z_size :])[0]
            at = at._replace(z=at.z + shift[:, None] * (at.d - first_coefs @ first))
        return outcome @ evaluate(system.columns[0], at)

    return xp.map(column, (grid.outcome, grid.first_coefs))
