"""Effects averaged over the rows, with the delta method's terms. The axes are (column, tau1)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._estimators.system import Row, System
from jaxqr._solver.batching import map_in_chunks
from jaxqr._solver.staging import staged


class Grid(NamedTuple):
    """The coefficients behind each cell, and the covariance of `z` given the controls."""

    system: System
    covariance: Array
    outcome: Array
    later: Array

    def effect_sum(self, coef: Array, later: Array, at: Row, weights: Array) -> Array:
        assert self.system.estimator is not None
        return self.system.estimator.effect_sum(
            self.system, self.covariance, coef, later, at, weights
        )


class Average(NamedTuple):
    """The effects; NaN where a fit behind them failed, or where they are not `defined`.

    Attributes:
        effects: Their values.
        defined: In which columns the outcome and its effects have a value at every row.
        jacobian: In the outcome's coefficients and then the later ones, if asked for.
    """

    effects: Array
    defined: Array
    jacobian: Array | None


def _average(grid: Grid, rows: Row, with_jacobian: bool) -> Average:
    system, share = grid.system, rows.share / jnp.sum(rows.share)
    # A row that is not averaged may have no finite effect, so another stands in for it.
    counted = jnp.where(share > 0, jnp.arange(len(share)), jnp.argmax(share))
    rows = jax.tree.map(lambda leaf: leaf[counted], rows)

    def column(coefs: tuple[Array, Array]) -> Average:
        outcome, later = coefs
        at = jax.vmap(system.at_quantiles, (None, 0))(later, rows)

        def cell(coef: Array) -> tuple[Array, Array, Array | None]:
            # A logarithm has a finite slope even where it has no value.
            values = jax.vmap(partial(system.structural, 0, coef))(at)
            effect = grid.effect_sum(coef, later, at, share)
            defined = jnp.all(jnp.isfinite(values)) & jnp.all(jnp.isfinite(effect))
            jacobian = _jacobian(grid, coef, later, rows, at, share) if with_jacobian else None
            return effect, defined, jacobian

        cell_bytes = 3 * len(share) * len(later) * later.dtype.itemsize
        effects, defined, jacobian = map_in_chunks(cell, outcome, cell_bytes)
        fitted = jnp.all(jnp.isfinite(outcome), axis=1) & jnp.all(jnp.isfinite(later))
        effects = jnp.where((fitted & defined)[:, None], effects, jnp.nan)
        return Average(effects, jnp.all(defined | ~fitted), jacobian)

    return lax.map(column, (grid.outcome, grid.later))


def _jacobian(grid: Grid, coef: Array, later: Array, rows: Row, at: Row, share: Array) -> Array:
    by_outcome = jax.jacrev(grid.effect_sum)(coef, later, at, share)
    by_later = jax.jacfwd(grid.effect_sum, 1)(coef, later, at, share)
    # `later` also moves each row's endogenous variables. Taking that link of the chain as a sum
    # weighted by their slopes makes it a matrix product, and not a pass for each coefficient.
    slopes = jax.vmap(jax.jacrev(grid.system.at_quantiles), (None, 0), -1)(later, rows).y
    for index in range(1, len(slopes)):

        def shifted(shift: Array, index: int = index) -> Array:
            moved = at._replace(y=tuple(y + shift if i == index else y for i, y in enumerate(at.y)))
            weighted = jax.vmap(partial(grid.effect_sum, coef, later, moved), out_axes=1)
            return weighted(share * slopes[index])

        by_later += jax.jacfwd(shifted)(jnp.zeros((), coef.dtype))
    return jnp.concatenate([by_outcome, by_later], axis=1)


@staged
def average_effects(grid: Grid, rows: Row) -> Average:
    """The effects alone."""
    return _average(grid, rows, with_jacobian=False)


@staged
def linearised_effects(grid: Grid, rows: Row) -> Average:
    """The effects and their Jacobian."""
    return _average(grid, rows, with_jacobian=True)


def own_effects(grid: Grid, row: Row) -> Array:
    """One row's effects in every cell."""

    def column(outcome: Array, later: Array) -> Array:
        alone = jax.tree.map(lambda leaf: leaf[None], grid.system.at_quantiles(later, row))
        one = jnp.ones(1, later.dtype)
        return jax.vmap(lambda coef: grid.effect_sum(coef, later, alone, one))(outcome)

    return jax.vmap(column)(grid.outcome, grid.later)


@staged
def structural_quantiles(grid: Grid, rows: Row) -> Array:
    """The outcome at each row, with every shock at its quantile: (column, tau1, row)."""
    system, estimator = grid.system, grid.system.estimator

    def column(coefs: tuple[Array, Array]) -> Array:
        outcome, later = coefs
        at = rows
        if estimator is not None:
            at = jax.vmap(partial(estimator.structural_row, system, grid.covariance, later))(rows)
        return jax.vmap(lambda coef: jax.vmap(partial(system.structural, 0, coef))(at))(outcome)

    return lax.map(column, (grid.outcome, grid.later))
