"""The control variate estimator (Ma and Koenker, 2006)."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._estimators.regression import Regression, Stage
from jaxqr._estimators.triangular import (
    Row,
    Surface,
    System,
    average_effects,
    effect_influence,
    fit_first_stage,
    resolved_by_first,
)
from jaxqr._inference.density import Density
from jaxqr._inference.influence import Influence
from jaxqr._solver.robust import clean_residuals


def outcome_columns(system: System, d: Array, x: Array, v: Array) -> Array:
    """The second stage's columns, given the control variate `v`."""
    return jnp.concatenate([system.regressors(d, x), system.shock_columns(d, v[None])])


def structural_quantile(system: System, alpha: Array, d: Array, x: Array) -> Array:
    """The outcome with both shocks at the quantiles of the cell that `alpha` belongs to."""
    return alpha @ outcome_columns(system, d, x, jnp.zeros_like(d))


def effect_sum(system: System, alpha: Array, beta: Array, at: Row, weights: Array) -> Array:
    """The structural quantile's gradient, summed over rows; `beta` enters only through `at.d`."""
    gradient = jax.grad(partial(structural_quantile, system, alpha), argnums=(0, 1))
    by_d, by_x = jax.vmap(gradient, out_axes=-1)(at.d, at.x)
    return jnp.hstack([by_d @ weights, by_x @ weights])


def control_variate(
    system: System, rows: Row, tau1: Array, tau2: Array, density: Density
) -> Surface:
    """Fit `y` on its regressors and the first stage's residual, in every cell."""
    first = fit_first_stage(system, rows, tau2, density)
    columns = partial(outcome_columns, system)
    Zt = jax.vmap(system.first_columns, out_axes=1)(rows.x, rows.z)

    def fit_column(first_fit: tuple[Array, Array, Array]) -> tuple[Stage, Array]:
        beta, resolution, identified = first_fit
        v = clean_residuals(Zt, rows.d, beta, resolution)
        Xt = jax.vmap(columns, out_axes=1)(rows.d, rows.x, v)

        def cross_jacobian(alpha: Array, density: Array) -> Array:
            """The score's Jacobian in the first stage's coefficients, which move `v` by -Z."""
            slope = jax.grad(lambda v, d, x: alpha @ columns(d, x, v))
            return (Xt * (density * jax.vmap(slope)(v, rows.d, rows.x))) @ Zt.T

        regression = Regression(Xt, rows.y, rows.weight, density)
        return regression.fit_and_summarise(jnp.where(identified, tau1, jnp.nan), cross_jacobian)

    first_fits = (first.stage.coef, first.stage.resolution, first.identified)
    second, cross = lax.map(fit_column, first_fits)
    alpha_by_first = second.bread.inverse @ cross
    effect = partial(effect_sum, system)
    average = average_effects(system, effect, rows, second.coef, first)
    total_weight = jnp.sum(rows.weight)

    def influence(row: Row) -> tuple[Array, Array]:
        Z = system.first_columns(row.x, row.z)
        on_beta = first.stage.influence(Z, row.d, row.weight)
        X = jax.vmap(partial(columns, row.d, row.x))(first.stage.residuals(Z, row.d))
        own = jax.vmap(Stage.influence, in_axes=(0, 0, None, None))(second, X, row.y, row.weight)
        on_alpha = own + jnp.einsum("abpq,aq->abp", alpha_by_first, on_beta)
        coefs = (second.coef, first.stage.coef)
        on_effects = effect_influence(
            effect, average, coefs, (on_alpha, on_beta), row, Z, total_weight
        )
        return on_effects, on_alpha

    effects_by_first = average.by_first + average.by_second @ alpha_by_first
    return Surface(
        average.effects,
        jax.vmap(Stage.resolves)(second, average.by_second)
        & resolved_by_first(first, effects_by_first),
        average.defined,
        first,
        second,
        jax.vmap(Stage.resolves)(second) & resolved_by_first(first, alpha_by_first),
        Influence(rows, influence),
    )
