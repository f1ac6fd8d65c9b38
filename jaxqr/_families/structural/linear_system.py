"""The system of a formula: two equations, each a combination of columns.

The outcome's quantile is `H @ theta`, and the first stage `Z @ beta`. `equations` has the same for
any functions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._families.structural.chesher import mean_slopes, move_count, moved
from jaxqr._families.structural.polynomials import (
    InverseSpread,
    Polynomial,
    S,
    V,
    Values,
    evaluate,
    slopes,
)
from jaxqr._families.structural.product_rule import EffectTerms, Means, effect_terms, unit_shift
from jaxqr._families.structural.system import (
    Average,
    CellCoefs,
    EffectRule,
    Observations,
    Step,
    System,
)
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.batching import map_items
from jaxqr._runtime.loops import sum_blocks
from jaxqr._runtime.programs import Static, portable, with_host_shortcut
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import epsilon

# As a divisor, a row's spread is at least this share of the mean one.
_LEAST_DIVISOR = 0.1


Columns = tuple[Polynomial, ...]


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
    effect_rule: EffectRule
    scaled: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.columns))

    def is_linear(self, index: int) -> bool:
        return True

    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        variables = self._with_shock(first_coefs, rows) if index == 0 else _variables(rows)
        Xt = evaluate(self.columns[index], variables)
        return Xt.reshape(-1, 1, *Xt.shape[-2:]), rows.y[index][None, None]

    def first_columns(self, rows: Observations) -> Array:
        """The first stage's design, (m, n)."""
        return evaluate(self.columns[1], _variables(rows)) if rows.first is None else rows.first.T

    def prepared(self, rows: Observations) -> Observations:
        return rows._replace(first=_first_by_row(self, rows))

    def generated_columns(self, first_coefs: Array, rows: Observations) -> Array:
        """The outcome's columns, from the first that depends on the first stage: (..., k, n)."""
        columns = self.columns[0][self._slopes_in_variate[0].min() :]
        return evaluate(columns, self._with_shock(first_coefs, rows))

    def spread_coefs(self, quartiles: Array, effects: Array, rows: Observations) -> Array:
        """gamma, the floor, `Values.centres` and the mean of the spread's effects: (1, 2 m + 3).

        `quartiles` is (1, 2, m), and their `effects` are (1, 2, L). The floor and the centres have
        no influence, since they matter only at the rows on the floor. The levels shift `d` and
        leave its spread, since a level's own would be mostly noise.
        """
        if not self.scaled:
            return super().spread_coefs(quartiles, effects, rows)
        return _spread_coefs(Step(self, 1), quartiles, effects, rows)

    def split(self, first_coefs: Array) -> tuple[Array, Array]:
        """beta, (..., m), and the `spread_coefs`, which all tau2 share."""
        size = self.sizes[1]
        return first_coefs[..., :size], first_coefs.reshape(-1, first_coefs.shape[-1])[0, size:]

    def fitted_first(self, first_coefs: Array, first: Array, groups: Groups) -> Array:
        """The fitted quantile of `d`, at one tau2 or at several."""
        effects = first_coefs[..., first_coefs.shape[-1] - groups.size :]
        return groups.added(self.split(first_coefs)[0] @ first, effects)

    def with_spread(self, variables: Values, first_coefs: Array, first: Array) -> Values:
        """The variables with any spread, from the `first` stage's design, (m, n)."""
        if not self.scaled:
            return variables
        coefs, size = self.split(first_coefs)[1], len(first)
        s = coefs[:size] @ first + coefs[2 * size + 2]
        return variables._replace(s=s, least=coefs[size], centres=coefs[size + 1 :])

    def _with_shock(self, first_coefs: Array, rows: Observations) -> Values:
        """The variables of the outcome's equation, at one tau2 or at several."""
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
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> list[tuple[Array, Array]]:
        # Both are taken in minus the control variate, or for a hybrid in minus the spread.
        positions, columns = self._slopes_in_variate
        variables = self._with_shock(first_coefs, rows) if self.scaled else _variables(rows)
        by_first = self._through(self.first_columns(rows), variables)
        return [(-coefs[:, positions] @ evaluate(columns, variables), by_first)]

    def effect_slopes(self, first_coefs: Array, rows: Observations) -> Array | None:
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

    def controls(self, rows: Observations) -> Array:
        return self.first_columns(rows)[: -self.z_size]

    def instrument_slopes(
        self, index: int, coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        xp, (count, size) = namespace(coefs), coefs.shape
        jacobian = xp.eye(size, dtype=coefs.dtype)[-self.z_size :]
        return coefs[:, -self.z_size :], xp.broadcast_to(jacobian, (count, *jacobian.shape))

    @cached_property
    def effect_terms(self) -> EffectTerms:
        outcome, first = self.columns
        return effect_terms(outcome, first, self.x_size, self.z_size, self.effect_rule, self.scaled)

    def at_quantiles(self, first_coefs: Array, rows: Observations, first: Array) -> Values:
        """The variables with `d` at its fitted quantile, at one tau2 or at several."""
        variables = _variables(rows)._replace(d=self.fitted_first(first_coefs, first, rows.groups))
        return self.with_spread(variables, first_coefs, first)

    def average(self, grid: CellCoefs, rows: Observations, with_jacobian: bool) -> Average:
        return _average(grid, rows, Static(with_jacobian))

    def effects_by_gradient(
        self, coefs: Array, first_coefs: Array, covariance: Array, rows: Observations
    ) -> Array:
        """In JAX, the sums of `share` times the rows' effects at one tau2: (fits, effect)."""
        beta, kinds = self.split(first_coefs)[0], self.effect_rule.slopes_in
        at = self.at_quantiles(first_coefs, rows, self.first_columns(rows))
        shift = unit_shift(covariance, beta[-self.z_size :])[0][:, None]

        def shock(variables: Values) -> Array:
            return variables.d + variables.v - beta @ evaluate(self.columns[1], variables)

        def move(variables: Values, moves: Array) -> Values:
            new = moved(variables, kinds, moves)
            if self.uses_control_variate:
                return new
            new = new._replace(z=new.z + shift * (shock(new) - shock(variables)))
            return self.with_spread(new, first_coefs, evaluate(self.columns[1], new))

        at = at._replace(v=jnp.zeros_like(at.d))
        return mean_slopes(self.columns[0], coefs, at, rows.share, move, move_count(at, kinds))

    def centred_terms(self, first_coefs: Array, mean_terms: Array, rows: Observations) -> Array:
        """The terms of the rows' effects, less their mean and times `share`: (..., term, row)."""
        at = self.at_quantiles(first_coefs, rows, self.first_columns(rows))
        terms = self.effect_terms.at(at, rows.share)
        return (terms - mean_terms[..., None]) * rows.share

    def deviations(self, grid: CellCoefs, average: Average, rows: Observations) -> Array:
        assert average.loadings is not None
        assert average.mean_terms is not None
        *cells, terms = average.loadings.shape
        loadings = average.loadings.reshape(cells[0], -1, terms)
        return (loadings @ self.centred_terms(grid.first_coefs, average.mean_terms, rows)).reshape(
            *cells, -1
        )

    def structural_quantiles(self, grid: CellCoefs, rows: Observations) -> Array:
        return _structural_quantiles(grid, rows)


def _variables(rows: Observations) -> Values:
    return Values(rows.y[-1], None, rows.x.T, rows.z.T)


@portable
def _first_by_row(system: LinearSystem, rows: Observations) -> Array:
    return system.first_columns(rows).T


@portable
def _spread_coefs(step: Step, quartiles: Array, effects: Array, rows: Observations) -> Array:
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


def _by_product_rule(grid: CellCoefs, rows: Observations, with_jacobian: Static) -> Average:
    system, share = grid.system, rows.share / rows.share.sum()
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def means(first_coefs: Array) -> Means:
        at = system.at_quantiles(first_coefs, rows, first)
        return system.effect_terms.means(at, share, first if with_jacobian.value else None)

    return system.effect_terms.average(grid, namespace(rows).map(means, grid.first_coefs))


def _by_autodiff(grid: CellCoefs, rows: Observations, with_jacobian: Static) -> Average:
    """The product rule still says where the effects are defined, and how the rows' own vary."""
    system, average = grid.system, _by_product_rule(grid, rows, with_jacobian)
    assert isinstance(system, LinearSystem)
    (count, size), moving = grid.outcome.shape[1:], system.sizes[1] * (1 + system.scaled)
    rows = rows._replace(share=rows.share / rows.share.sum())

    def of_block(block: Observations, counted: Array, coefs: Array, first_coefs: Array) -> Any:
        def effects(coefs: Array, beta_and_gamma: Array) -> Array:
            own = first_coefs.at[:moving].set(beta_and_gamma)
            weighted = block._replace(share=block.share * counted)
            return system.effects_by_gradient(coefs, own, grid.covariance, weighted)

        inputs = coefs, first_coefs[:moving]
        if not with_jacobian.value:
            return effects(*inputs), None
        # The effects are linear in the outcome's coefficients, so all tau1 share that Jacobian.
        by_outcome = effects(jnp.eye(size, dtype=coefs.dtype), inputs[1]).T
        parts = jnp.tile(by_outcome, (count, 1, 1)), jax.jacfwd(effects, 1)(*inputs)
        return effects(*inputs), jnp.concatenate(parts, axis=-1)

    def at_tau2(coefs: tuple[Array, Array]) -> Any:
        row_bytes = 8 * size * (size + count * moving)
        return sum_blocks(of_block, rows, *coefs, row_bytes=row_bytes)

    # A failed fit's NaN would reach the other cells' derivatives.
    effects, jacobian = map_items(at_tau2, (jnp.nan_to_num(grid.outcome), grid.first_coefs))
    effects = jnp.where(jnp.isnan(average.effects), jnp.nan, effects)
    return average._replace(effects=effects, jacobian=jacobian)


_average = with_host_shortcut(_by_autodiff, _by_product_rule)


@portable
def _structural_quantiles(grid: CellCoefs, rows: Observations) -> Array:
    xp, system, variables = namespace(rows), grid.system, _variables(rows)
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def at_tau2(coefs: tuple[Array, Array]) -> Array:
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

    return xp.map(at_tau2, (grid.outcome, grid.first_coefs))
