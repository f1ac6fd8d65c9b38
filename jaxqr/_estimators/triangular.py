"""What the two structural estimators share: the model, its first stage, and the delta method.

The model is `y = f(d, x, shock 1, shock 2)` and `d = g(x, z, shock 2)`. An effect is a vector:
the derivative of `y` in `d`, and then in each `x`. Arrays over the grid have the axes (tau2, tau1).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._estimators.quantreg import quantreg
from jaxqr._estimators.regression import Stage
from jaxqr._inference.density import Density
from jaxqr._inference.influence import Influence
from jaxqr._solver.batching import map_in_chunks
from jaxqr._solver.linalg import epsilon, whitening

Model = Literal["location", "scale", "location-scale"]


class Row(NamedTuple):
    """One row of the data, or all of them along a first axis."""

    y: Array
    d: Array
    x: Array
    z: Array
    weight: Array


def select(columns: Array, kept: tuple[int, ...]) -> Array:
    """`columns[kept]` by slices, since a gather differentiates into a slow scatter."""
    runs = np.split(np.array(kept), np.flatnonzero(np.diff(kept) != 1) + 1)
    return jnp.concatenate([columns[run[0] : run[-1] + 1] for run in runs])


@dataclass(frozen=True)
class System:
    """The two equations' columns, as differentiable functions of one row.

    Attributes:
        regressors: The outcome's columns, from `d` and `x`.
        controls: The first stage's columns other than the instruments, from `x`.
        model: Whether the shocks shift the outcome, scale with `d`, or both.
    """

    regressors: Callable[[Array, Array], Array]
    controls: Callable[[Array], Array]
    model: Model

    def first_columns(self, x: Array, z: Array) -> Array:
        """The first stage's columns."""
        return jnp.concatenate([self.controls(x), z])

    def shock_columns(self, d: Array, shock: Array) -> Array:
        """The columns through which a vector that stands for the second shock moves `y`."""
        parts = {"location": [shock], "scale": [d * shock], "location-scale": [shock, d * shock]}
        return jnp.concatenate(parts[self.model])


class FirstStage(NamedTuple):
    """The fits of `d`.

    Attributes:
        stage: The fits.
        influence: Each row's influence on their coefficients.
        instrument_covariance: The covariance of `z` given the controls.
        identified: At which quantiles the instruments move `d` at all.
    """

    stage: Stage
    influence: Influence
    instrument_covariance: Array
    identified: Array


class Surface(NamedTuple):
    """The structural effects over the grid, and the fits behind them.

    Attributes:
        effects: Axes (tau2, tau1, variable); NaN where not identified.
        resolved: Which of them can have a standard error.
        defined: At which tau2 every term has a value at each row's fitted `d`.
        first: The first stage.
        second: The outcome's fits; an axis for tau2 comes first if they depend on it.
        second_resolved: Which of their coefficients can have a standard error.
        influence: On the pair (effects, the outcome's coefficients).
    """

    effects: Array
    resolved: Array
    defined: Array
    first: FirstStage
    second: Stage
    second_resolved: Array
    influence: Influence


# (outcome's coefficients, first stage's, rows, row weights) -> the weighted sum of the rows'
# effects. The rows hold the first stage's fitted quantile in place of d.
EffectSum = Callable[[Array, Array, Row, Array], Array]


def fit_first_stage(system: System, rows: Row, taus: Array, density: Density) -> FirstStage:
    """Fit `d` on the controls and instruments."""
    Z = jax.vmap(system.first_columns)(rows.x, rows.z)
    stage, influence = quantreg(Z, rows.d, rows.weight, taus, density)
    count = rows.z.shape[1]
    # Whitening is triangular, so its last block whitens what the controls leave of z.
    block = whitening(Z.T, rows.weight)[0][-count:, -count:]
    root = jax.scipy.linalg.solve_triangular(block, jnp.eye(count, dtype=Z.dtype))
    shift = jnp.linalg.norm(stage.coef[:, -count:] @ root.T, axis=1)
    centred = rows.d - jnp.average(rows.d, weights=rows.weight)
    spread = jnp.average(jnp.abs(centred), weights=rows.weight)
    return FirstStage(stage, influence, root.T @ root, shift > epsilon(Z) ** 0.5 * spread)


class Average(NamedTuple):
    """Effects averaged over the rows, and their Jacobians in each stage's coefficients."""

    effects: Array
    by_second: Array
    by_first: Array
    defined: Array


def average_effects(
    system: System, effect_sum: EffectSum, rows: Row, second_coefs: Array, first: FirstStage
) -> Average:
    """Average over rows in each cell; `second_coefs` has the axes (tau2, tau1, column)."""
    share = rows.weight / jnp.sum(rows.weight)
    Zt = jax.vmap(system.first_columns, out_axes=1)(rows.x, rows.z)
    q, n = Zt.shape

    def column(coefs: tuple[Array, Array]) -> Average:
        thetas, beta = coefs
        at = rows._replace(d=beta @ Zt)

        def cell(theta: Array) -> tuple[Array, Array, Array]:
            # beta also moves each row's d by its Z. Taking that link of the chain as a sum
            # weighted by Z makes it a matrix product, and not q passes over every row's effects.
            def through_d(shift: Array) -> Array:
                moved = at._replace(d=at.d + shift)
                return jax.vmap(effect_sum, (None, None, None, 0), 1)(
                    theta, beta, moved, share * Zt
                )

            by_second = jax.jacobian(effect_sum)(theta, beta, at, share)
            by_first = jax.jacfwd(effect_sum, argnums=1)(theta, beta, at, share)
            by_first += jax.jacfwd(through_d)(jnp.zeros_like(beta[0]))
            return effect_sum(theta, beta, at, share), by_second, by_first

        # A logarithm has a finite slope even where it has no value.
        defined = jnp.all(jnp.isfinite(jax.vmap(system.regressors)(at.d, at.x)))
        return Average(*map_in_chunks(cell, thetas, 3 * n * q * beta.dtype.itemsize), defined)

    result = lax.map(column, (second_coefs, first.stage.coef))
    usable = (first.identified & result.defined)[:, None, None] & jnp.isfinite(
        second_coefs[..., :1]
    )
    return result._replace(effects=jnp.where(usable, result.effects, jnp.nan))


def effect_influence(
    effect_sum: EffectSum,
    average: Average,
    coefs: tuple[Array, Array],
    influences: tuple[Array, Array],
    row: Row,
    Z: Array,
    total_weight: Array,
) -> Array:
    """One row's influence on the effects: through both stages, and through the averaging.

    `coefs` and `influences` are those of the outcome, over the grid, and of the first stage.
    """

    def own_effects(thetas: Array, beta: Array) -> Array:
        alone = jax.tree.map(lambda leaf: leaf[None], row._replace(d=beta @ Z))
        return jax.vmap(lambda theta: effect_sum(theta, beta, alone, jnp.ones_like(alone.d)))(
            thetas
        )

    return (
        jnp.einsum("abkp,abp->abk", average.by_second, influences[0])
        + jnp.einsum("abkq,aq->abk", average.by_first, influences[1])
        + row.weight / total_weight * (jax.vmap(own_effects)(*coefs) - average.effects)
    )


def resolved_by_first(first: FirstStage, gradient: Array) -> Array:
    """`Stage.resolves` for gradients with the axes (tau2, tau1, estimate, column)."""
    return jax.vmap(first.stage.resolves, in_axes=1, out_axes=1)(gradient)
