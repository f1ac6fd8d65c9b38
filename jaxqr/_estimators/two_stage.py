"""Two-stage quantile regression (Kim and Muller, 2004, 2018).

The first stage fits `y` and each of `d` on the exogenous columns. The second fits
`q y + (1 - q) fitted y` on `x` and the fitted `d`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._estimators.first_stages import (
    FirstStage,
    MeanFit,
    QuantileFit,
    fit_first_stage,
    fit_quantiles,
    outcomes_of,
)
from jaxqr._estimators.instrumented import Rows
from jaxqr._estimators.regression import DensityRule, Regression, fit_linear
from jaxqr._inference.influence import Sampling, covariance_of
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.linalg import epsilon
from jaxqr._solver.staging import each, staged

LEAST_Q = 0.01


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """The first stage, and the density if errors or the best `q` need one."""

    first_stage: FirstStage = "ols"
    trim: float = 0.25
    density: DensityRule | None = None


class Problem(NamedTuple):
    """A model on data.

    Attributes:
        q: One number, one for each quantile, or None for the one of least variance.
        sampling: For that variance.
        bandwidths: To smooth the fits: that of `y`, and then those of `d`.
    """

    method: Method
    rows: Rows
    taus: Array
    q: Array | None
    sampling: Sampling
    bandwidths: Array | None = None


class Fit(NamedTuple):
    """The estimates, and the fits behind them. The outcomes are `y` and then each of `d`.

    Attributes:
        coef: Those of `x` and then of `d`, at each quantile.
        q: At each quantile.
        first: The first stage.
        reduced: The outcomes' quantile regressions on the exogenous columns, if there is a density.
    """

    coef: Array
    q: Array
    first: MeanFit | QuantileFit
    reduced: QuantileFit | None


def fit_two_stage(problem: Problem) -> Fit:
    """Estimate at every quantile."""
    method, rows, taus, q = problem[:4]
    outcomes = outcomes_of(rows, problem.bandwidths)
    first = fit_first_stage(method.first_stage, outcomes, taus, method.trim, method.density)
    reduced = None
    if method.first_stage == "quantile" and isinstance(first, QuantileFit):
        reduced = first
    elif method.density is not None:
        reduced = fit_quantiles(outcomes, taus, method.density)
    if q is None:
        assert reduced is not None
        q = _best_q(*lax.stop_gradient((rows, first, reduced)), problem.sampling)
    # Quantiles that share their regression are solved together.
    shared = jnp.ndim(q) == 0 and first.coef.shape[1] == 1
    groups = _groups(first.coef, q, taus.reshape(1, -1) if shared else taus.reshape(-1, 1))
    coef = each(_second_stage, groups, rows, problem.bandwidths).reshape(len(taus), -1)
    return Fit(coef, jnp.broadcast_to(q, taus.shape), first, reduced)


def by_quantile(array: Array, count: int) -> Array:
    """A first stage's array, with the axes (outcome, quantile, ...) as (quantile, outcome, ...)."""
    return jnp.broadcast_to(array.swapaxes(0, 1), (count, len(array), *array.shape[2:]))


@staged
def _groups(first: Array, q: Array, taus: Array) -> tuple[Array, Array, Array]:
    return by_quantile(first, len(taus)), jnp.broadcast_to(q, len(taus)), taus


def _second_stage(group: tuple[Array, Array, Array], rows: Rows, bandwidths: Array | None) -> Array:
    first, q, taus = group
    regression, bandwidth = _second_regression(rows, first, q, bandwidths)
    return fit_linear(regression, taus, bandwidth).coef


@staged
def _second_regression(
    rows: Rows, first: Array, q: Array, bandwidths: Array | None
) -> tuple[Regression, Array | None]:
    fitted = first @ rows.exogenous
    Xt = jnp.concatenate([rows.x.T, fitted[1:]])
    # The residuals are q times those of y.
    bandwidth = None if bandwidths is None else jnp.abs(q) * bandwidths[0]
    return Regression(Xt, q * rows.y + (1 - q) * fitted[0], rows.weight), bandwidth


def _mixing(rows: Rows, first: Array) -> Array:
    """The matrix that turns the exogenous columns into the second stage's."""
    p, size = rows.x.shape[-1], first.shape[-1]
    return jnp.concatenate([jnp.eye(p, size, dtype=first.dtype), first[1:]])


def projection(rows: Rows, first: Array, directions: Array) -> Array:
    """From a change in the reduced form of `y` to the change in the second stage's coefficients.

    The columns of `directions` are white in the metric of the density-weighted Gram matrix.
    """
    root = jnp.linalg.inv(directions)
    columns = _mixing(rows, first) @ root.T
    return least_squares(columns, jnp.ones(len(root), root.dtype)).coef(root.T).T


def white_directions(reduced: QuantileFit) -> Array:
    """For each quantile, a square root of the bread of `y`."""
    assert reduced.curvature is not None
    return reduced.curvature.bread.root[0]


@staged
def _best_q(
    rows: Rows, first: MeanFit | QuantileFit, reduced: QuantileFit, sampling: Sampling
) -> Array:
    """The influence on the first effect is `fixed + q * moving`, so its variance is a quadratic."""
    Zt, ys, p, count = rows.exogenous, rows.outcomes, rows.x.shape[1], reduced.coef.shape[1]
    firsts = by_quantile(first.coef, count)
    maps = jax.vmap(projection, (None, 0, 0))(rows, firsts, white_directions(reduced))
    # The first stages alone give the effects well enough, and far more steadily than a tail does.
    effects = jnp.einsum("tkm,tm->tk", maps[:, p:], firsts[:, 0])

    def parts(z: Array, ys: Array) -> Array:
        if sampling.independent:
            early, own = (by_quantile(fit.errors(z, ys), count) for fit in (first, reduced))
        else:
            early, own = (
                jnp.einsum("tm,tom->to", maps[:, p], by_quantile(fit.influence(z, ys), count))
                for fit in (first, reduced)
            )
        fixed = early[:, 0] - jnp.sum(early[:, 1:] * effects, axis=1)
        return jnp.stack([fixed, own[:, 0] - early[:, 0]], axis=1)

    values = jax.vmap(parts, 1, -1)(Zt, ys) * rows.weight
    moments = jax.vmap(covariance_of, (0, None))(values, sampling)
    # If the first stage is the quantile regression itself, q changes nothing.
    matters = moments[:, 1, 1] > epsilon(values) ** 0.5 * moments[:, 0, 0]
    best = jnp.where(matters, -moments[:, 0, 1] / moments[:, 1, 1], 1)
    return jnp.maximum(best, LEAST_Q)
