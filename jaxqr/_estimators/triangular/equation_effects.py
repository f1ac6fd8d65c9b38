"""The effects of `Equations`, and the delta method's terms, by automatic differentiation.

"Column" means a grid column here: see `system`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._estimators.triangular.system import Average, Grid, Row
from jaxqr._runtime.batching import map_in_chunks
from jaxqr._runtime.programs import compiled


def _effect_sum(grid: Grid, coef: Array, first_coefs: Array, at: Row, weights: Array) -> Array:
    assert grid.system.effect_rule is not None
    return grid.system.effect_rule.effect_sum(
        grid.system, grid.covariance, coef, first_coefs, at, weights
    )


def _equations(grid: Grid) -> Any:
    """The `Equations`, whose module imports this one."""
    return grid.system


def _average(grid: Grid, rows: Row, with_jacobian: bool) -> Average:
    system, share = _equations(grid), rows.share / jnp.sum(rows.share)
    # A row that is not averaged may have no finite effect, so another row replaces it.
    counted = jnp.where(share > 0, jnp.arange(len(share)), jnp.argmax(share))
    rows = jax.tree.map(lambda leaf: leaf[counted], rows)

    def column(coefs: tuple[Array, Array]) -> Average:
        outcome, first_coefs = coefs
        at = jax.vmap(system.at_quantiles, (None, 0))(first_coefs, rows)

        def cell(coef: Array) -> tuple[Array, Array, Array | None]:
            # A logarithm has a finite slope even where it has no value.
            values = jax.vmap(partial(system.structural, 0, coef))(at)
            effect = _effect_sum(grid, coef, first_coefs, at, share)
            defined = jnp.all(jnp.isfinite(values)) & jnp.all(jnp.isfinite(effect))
            jacobian = (
                _jacobian(grid, coef, first_coefs, rows, at, share) if with_jacobian else None
            )
            return effect, defined, jacobian

        cell_bytes = 3 * len(share) * len(first_coefs) * first_coefs.dtype.itemsize
        effects, defined, jacobian = map_in_chunks(cell, outcome, cell_bytes)
        fitted = jnp.all(jnp.isfinite(outcome), axis=1) & jnp.all(jnp.isfinite(first_coefs))
        effects = jnp.where((fitted & defined)[:, None], effects, jnp.nan)
        return Average(effects, jnp.all(defined | ~fitted), jacobian)

    return lax.map(column, (grid.outcome, grid.first_coefs))


def _jacobian(
    grid: Grid, coef: Array, first_coefs: Array, rows: Row, at: Row, share: Array
) -> Array:
    by_outcome = jax.jacrev(partial(_effect_sum, grid))(coef, first_coefs, at, share)
    by_first = jax.jacfwd(partial(_effect_sum, grid), 1)(coef, first_coefs, at, share)
    # `first_coefs` also moves each row's endogenous variables. As a sum weighted by their slopes,
    # that term of the chain rule is one matrix product, and not a pass for each coefficient.
    slopes = jax.vmap(jax.jacrev(_equations(grid).at_quantiles), (None, 0), -1)(first_coefs, rows).y
    for index in range(1, len(slopes)):

        def shifted(shift: Array, index: int = index) -> Array:
            moved = at._replace(y=tuple(y + shift if i == index else y for i, y in enumerate(at.y)))
            weighted = jax.vmap(partial(_effect_sum, grid, coef, first_coefs, moved), out_axes=1)
            return weighted(share * slopes[index])

        by_first += jax.jacfwd(shifted)(jnp.zeros((), coef.dtype))
    return jnp.concatenate([by_outcome, by_first], axis=1)


@compiled
def average_effects(grid: Grid, rows: Row) -> Average:
    """The effects alone."""
    return _average(grid, rows, with_jacobian=False)


@compiled
def linearised_effects(grid: Grid, rows: Row) -> Average:
    """The effects and their Jacobian."""
    return _average(grid, rows, with_jacobian=True)


@compiled
def deviations(grid: Grid, effects: Array, rows: Row) -> Array:
    """See `System.deviations`."""

    def of_row(row: Row) -> Array:
        def column(outcome: Array, first_coefs: Array) -> Array:
            alone = jax.tree.map(
                lambda leaf: leaf[None], _equations(grid).at_quantiles(first_coefs, row)
            )
            one = jnp.ones(1, first_coefs.dtype)
            return jax.vmap(lambda coef: _effect_sum(grid, coef, first_coefs, alone, one))(outcome)

        own = jax.vmap(column)(grid.outcome, grid.first_coefs)
        return jnp.where(row.share > 0, row.share * (own - effects), 0)

    return jax.vmap(of_row, out_axes=-1)(rows)


@compiled
def structural_quantiles(grid: Grid, rows: Row) -> Array:
    """The outcome at each row, with every shock at its quantile: (column, tau1, row)."""
    system, effect_rule = _equations(grid), grid.system.effect_rule

    def column(coefs: tuple[Array, Array]) -> Array:
        outcome, first_coefs = coefs
        at = rows
        if effect_rule is not None:
            at = jax.vmap(
                partial(effect_rule.structural_row, system, grid.covariance, first_coefs)
            )(rows)
        return jax.vmap(lambda coef: jax.vmap(partial(system.structural, 0, coef))(at))(outcome)

    return lax.map(column, (grid.outcome, grid.first_coefs))
