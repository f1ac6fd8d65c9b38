"""The weighted average derivative estimator (Chesher, 2003; Ma and Koenker, 2006)."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._estimators.quantreg import quantreg
from jaxqr._estimators.triangular import (
    Row,
    Surface,
    System,
    average_effects,
    effect_influence,
    fit_first_stage,
    resolved_by_first,
    select,
)
from jaxqr._inference.density import Density
from jaxqr._inference.influence import Influence


@dataclass(frozen=True)
class Hybrid:
    """The outcome's quantile given `d`, `x` and `z`.

    The second shock is a combination of `d` and the first stage's columns, so these enter as it
    does. Many then repeat a regressor: `kept` lists the columns to use, if not all.
    """

    system: System
    kept: tuple[int, ...] | None = None

    def columns(self, d: Array, x: Array, z: Array) -> Array:
        """The hybrid's columns at one row."""
        shock = jnp.concatenate([d[None], self.system.first_columns(x, z)])
        added = self.system.shock_columns(d, shock)
        columns = jnp.concatenate([self.system.regressors(d, x), added])
        return columns if self.kept is None else select(columns, self.kept)


def _unit_shift(covariance: Array, slope: Array) -> Array:
    """A move of the instruments that raises `d` by one, and divides by no single weak slope."""
    direction = covariance @ slope
    return direction / (slope @ direction)


def effect_sum(
    hybrid: Hybrid, covariance: Array, theta: Array, beta: Array, at: Row, weights: Array
) -> Array:
    """Chesher's formula, summed over rows."""
    outcome = jax.grad(lambda d, x, z: theta @ hybrid.columns(d, x, z), argnums=(0, 1, 2))
    first = jax.grad(lambda x, z: beta @ hybrid.system.first_columns(x, z), argnums=(0, 1))

    def gradients(d: Array, x: Array, z: Array) -> tuple[Array, ...]:
        (by_d, by_x, by_z), (first_x, first_z) = outcome(d, x, z), first(x, z)
        return by_d, by_x, first_x, by_z @ _unit_shift(covariance, first_z)

    by_d, by_x, first_x, ratio = jax.vmap(gradients, out_axes=-1)(at.d, at.x, at.z)
    return jnp.hstack([(by_d + ratio) @ weights, by_x @ weights - first_x @ (ratio * weights)])


def structural_quantile(
    hybrid: Hybrid, covariance: Array, z: Array, theta: Array, beta: Array, d: Array, x: Array
) -> Array:
    """The hybrid, with the instruments moved from `z` until the first stage gives `d`."""
    shortfall = d - beta @ hybrid.system.first_columns(x, z)
    return theta @ hybrid.columns(d, x, z + shortfall * _unit_shift(covariance, beta[-len(z) :]))


def average_derivative(
    hybrid: Hybrid, rows: Row, tau1: Array, tau2: Array, density: Density
) -> Surface:
    """Fit the hybrid at each tau1 and the first stage at each tau2, and combine their gradients."""
    first = fit_first_stage(hybrid.system, rows, tau2, density)
    X = jax.vmap(hybrid.columns)(rows.d, rows.x, rows.z)
    second, _ = quantreg(X, rows.y, rows.weight, tau1, density)

    def over_grid(per_tau1: Array) -> Array:
        return jnp.broadcast_to(per_tau1, (len(tau2), *per_tau1.shape))

    effect = partial(effect_sum, hybrid, first.instrument_covariance)
    coefs = (over_grid(second.coef), first.stage.coef)
    average = average_effects(hybrid.system, effect, rows, coefs[0], first)
    total_weight = jnp.sum(rows.weight)

    def influence(row: Row) -> tuple[Array, Array]:
        Z = hybrid.system.first_columns(row.x, row.z)
        on_theta = second.influence(hybrid.columns(row.d, row.x, row.z), row.y, row.weight)
        influences = (over_grid(on_theta), first.stage.influence(Z, row.d, row.weight))
        return effect_influence(effect, average, coefs, influences, row, Z, total_weight), on_theta

    return Surface(
        average.effects,
        jax.vmap(second.resolves)(average.by_second) & resolved_by_first(first, average.by_first),
        average.defined,
        first,
        second,
        second.resolves(),
        Influence(rows, influence),
    )
