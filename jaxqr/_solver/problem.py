"""A regression in standard form: white columns, and an outcome centred on a robust fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqr._solver import across
from jaxqr._solver.linalg import epsilon, invert_factor, triangular_factor
from jaxqr._solver.robust import SAMPLE_SIZE, centre_and_spread, sample_rows
from jaxqr._solver.solution import Status

_CENTRING_ROUNDS = 3
_WINSOR_SPREADS = 6.0


class Design(NamedTuple):
    """The columns and weights of a `Problem`, their part of its `Units`, and a `Status` code."""

    Xt: Array
    weights: Array
    reach: Array
    sample: Array
    transform: Array
    weight_scale: Array
    status: Array


class Problem(NamedTuple):
    """The data as the algorithms see them.

    Attributes:
        Xt: Columns whose weighted mean square is the identity.
        y: Residuals of a robust fit, in units of their spread. Or one such vector for each fit.
        weights: Weights whose positive members have mean one. Or, if `y` is shared, a vector for
            each fit.
        reach: How far each row's fitted value moves with the coefficients: the root of its
            leverage, about one for a typical row.
        noise: The rounding error in a typical `y`.
        sample: Rows drawn in proportion to their weights.
    """

    Xt: Array
    y: Array
    weights: Array
    reach: Array
    noise: Array
    sample: Array

    def of_fit(self, index: Array) -> "Problem":
        """The problem with that fit's outcome or weights alone."""
        if self.weights.ndim > 1:
            return self._replace(weights=self.weights[index])
        if self.y.ndim == 1:
            return self
        return self._replace(y=self.y[index], noise=self.noise[index])


class Units(NamedTuple):
    """The way back from the standard form."""

    transform: Array
    centre: Array
    y_scale: Array
    weight_scale: Array

    def coef(self, standard: Array) -> Array:
        """Coefficients of the caller's columns."""
        return (self.centre + self.y_scale * standard) @ self.transform.T

    def standard(self, coef: Array) -> Array:
        """The inverse of `coef`."""
        return (solve_triangular(self.transform, coef) - self.centre) / self.y_scale

    def loss(self, standard: Array) -> Array:
        """A loss in the caller's units."""
        return standard * self.y_scale * self.weight_scale


def standard_design(Xt: Array, weights: Array) -> Design:
    """The part of the standard form that every outcome shares."""
    n = across.count(len(weights))
    total, used = across.total((jnp.sum(weights), jnp.sum(weights > 0, dtype=Xt.dtype)))
    valid_weights = ~across.anywhere(~(jnp.isfinite(weights) & (weights >= 0))) & (used > 0)
    weight_scale = total / used
    weights = weights / weight_scale
    factor = across.joint_factor(triangular_factor(Xt, weights / used))
    transform, full_rank = invert_factor(factor, n)
    status = jnp.select(
        [~valid_weights, ~jnp.all(jnp.isfinite(factor)), ~full_rank],
        [Status.INVALID_WEIGHTS.value, Status.NOT_FINITE.value, Status.RANK_DEFICIENT.value],
        Status.CONVERGED.value,
    )
    Xt = jnp.where(weights > 0, transform.T @ Xt, 0)
    reach = jnp.maximum(jnp.sqrt(jnp.mean(Xt * Xt, axis=0)), 1e-3)
    # In a short problem, sorting a full sample would take longer than the fit.
    sample = sample_rows(weights, min(SAMPLE_SIZE, 24 + n // 8))
    return Design(Xt, weights, reach, sample, transform, weight_scale, status)


def standardise(design: Design, y: Array) -> tuple[Problem, Units, Array]:
    """The standard form, the way back, and a status that says if the data can be fitted."""
    Xt, weights, reach, sample, transform, weight_scale, status = design
    y = jnp.where(weights > 0, y, 0)
    unusable = across.anywhere(~jnp.isfinite(y)) & (status != Status.INVALID_WEIGHTS.value)
    centre, y_scale, noise = _robust_fit(Xt, y, weights, sample)
    return (
        Problem(Xt, (y - centre @ Xt) / y_scale, weights, reach, noise / y_scale, sample),
        Units(transform, centre, y_scale, weight_scale),
        jnp.where(unusable, Status.NOT_FINITE.value, status),
    )


def _robust_fit(Xt: Array, y: Array, weights: Array, sample: Array) -> tuple[Array, Array, Array]:
    """Least squares on winsorised residuals: its coefficients, their spread, and y's rounding."""
    share = weights / across.total(jnp.sum(weights))

    def refit(round_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, _, noise = state
        residual = y - coef @ Xt
        middle, spread = centre_and_spread(across.take(residual, sample), 16 * noise)
        # All of the sample is tied: take the rows that it missed, or else any unit at all.
        spread = jnp.where(spread > 0, spread, across.total(share @ jnp.abs(residual - middle)))
        spread = jnp.maximum(spread, 16 * noise)
        spread = jnp.where(spread > 0, spread, jnp.where(middle != 0, jnp.abs(middle), 1))
        limit = _WINSOR_SPREADS * spread
        step = across.total(Xt @ (share * jnp.clip(residual, middle - limit, middle + limit)))
        coef = coef + jnp.where(round_ < _CENTRING_ROUNDS, step, 0)
        return coef, spread, epsilon(y) * jnp.linalg.norm(coef)

    zero = jnp.zeros((), y.dtype)
    return lax.fori_loop(0, _CENTRING_ROUNDS + 1, refit, (jnp.zeros_like(Xt[:, 0]), zero, zero))


def rough_quantile_fit(problem: Problem, tau: Array) -> tuple[Array, Array]:
    """A start from the sample of `y`: a shift to its quantile, and a bandwidth around it."""
    sorted_y = jnp.sort(across.take(problem.y, problem.sample))
    size = len(sorted_y)

    def quantile(level: Array) -> Array:
        return sorted_y[jnp.clip(level * size, 0, size - 1).astype(jnp.int32)]

    constant = jnp.divide(*across.total((problem.Xt @ problem.weights, jnp.sum(problem.weights))))
    half_width = jnp.clip(jnp.minimum(tau, 1 - tau) / 2, 0.02, 0.125)
    level = jnp.clip(tau, 2 * half_width, 1 - 2 * half_width)
    bandwidth = (quantile(level + half_width) - quantile(level - half_width)) / 2
    return constant * quantile(level), jnp.maximum(bandwidth, 0.25)
