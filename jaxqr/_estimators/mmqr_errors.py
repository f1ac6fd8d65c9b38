"""The influence of MM-QR's estimates, and their covariance if the model is trusted (GLS)."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxqr._estimators.absorb import absorb
from jaxqr._estimators.mmqr import Estimates, Fit, Problem
from jaxqr._inference.bread import invert
from jaxqr._inference.density import Density, hall_sheather, kernel_density
from jaxqr._inference.influence import Influence
from jaxqr._inference.order_statistics import order_statistics
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.linalg import gram
from jaxqr._solver.staging import staged

InfluenceForm = Literal["exact", "rowwise", "mmqreg"]

_LEAST_SCALE = 0.1  # of the mean one


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """How the two equations' errors reach the quantile of `e`, and how to estimate its density."""

    form: InfluenceForm = "exact"
    density: Density = "nid"


class _Rows(NamedTuple):
    """One row, or all of them along a first axis.

    Attributes:
        direction: How a row of unit weight moves the coefficients, for each unit of its error.
        scale_error: Its error in the scale's equation, allowing for the location's.
        leverage: How much those two errors move the quantile of `e`.
        share: Its weight over the sum of all.
    """

    direction: Array
    residual: Array
    scale_error: Array
    sigma: Array
    e: Array
    leverage: Array
    share: Array


class Linearisation(NamedTuple):
    """The rows' parts, the density of `e` at each quantile, and which estimates can have errors."""

    rows: _Rows
    taus: Array
    density: Array
    resolved: Estimates


@staged
def linearise(problem: Problem, fit: Fit, method: Method) -> Linearisation:
    """Prepare the errors."""
    residual, sigma, e = fit.residual, fit.sigma, fit.standardised
    share = fit.weights / jnp.sum(fit.weights)
    weights = problem.weights / jnp.sum(fit.weights)
    design = least_squares(fit.within, weights)
    above = (residual >= 0).astype(share.dtype)
    scale_error = 2 * residual * (above - above @ share) - sigma

    if method.form == "exact":
        inverse = jnp.where(share > 0, 1 / jnp.maximum(sigma, _LEAST_SCALE * (sigma @ share)), 0)
        rest = absorb(inverse, problem.groups, weights).rest
        leverage = inverse - rest + design.fitted(rest)
    elif method.form == "rowwise":
        leverage = 1 / jnp.where(sigma == 0, 1, sigma)
    else:
        leverage = jnp.full_like(sigma, 1 / (sigma @ share))

    direction = design.white.T @ (design.white_inverse @ design.transform.T)
    density = _density(method.density, e, share, problem.taus, fit.estimates.q)
    varies = invert(gram(design.white, share * (sigma != 0)), design.transform)
    slopes = varies.resolves(jnp.eye(len(fit.within), dtype=share.dtype))
    known = (density > 0) & jnp.isfinite(density)
    return Linearisation(
        _Rows(direction, residual, scale_error, sigma, e, leverage, share),
        problem.taus,
        jnp.where(known, density, jnp.inf),
        Estimates(slopes, slopes, known, known[:, None] & slopes),
    )


def _density(kind: Density, e: Array, share: Array, taus: Array, q: Array) -> Array:
    if kind == "nid":
        step = hall_sheather(taus, share)
        lower, upper = order_statistics(e, share, jnp.stack([taus - step, taus + step]))
        return 2 * step / (upper - lower)
    return lax.map(lambda at: kernel_density(kind, e - at[0], share, at[1]) @ share, (q, taus))


def _quantile_error(q: Array, taus: Array, density: Array, row: _Rows) -> Array:
    below = jnp.where(row.sigma < 0, row.e >= q, row.e <= q)
    return (taus - below) / density - row.leverage * (row.residual + q * row.scale_error)


def _chained(estimates: Estimates, location: Array, scale: Array, q: Array) -> Estimates:
    """Changes in the three parts, with the change that they make in the quantiles' coefficients."""
    coef = location + estimates.q[:, None] * scale + q[:, None] * estimates.scale
    return Estimates(location, scale, q, coef)


def influence(estimates: Estimates, linearisation: Linearisation) -> Influence:
    """Each row's influence."""
    rows, taus, density, _ = linearisation
    return Influence(rows, Partial(_influence, estimates, taus, density))


def _influence(estimates: Estimates, taus: Array, density: Array, row: _Rows) -> Estimates:
    return _chained(
        estimates,
        row.share * row.residual * row.direction,
        row.share * row.scale_error * row.direction,
        row.share * _quantile_error(estimates.q, taus, density, row),
    )


@staged
def gls_root(estimates: Estimates, linearisation: Linearisation, method: Method) -> Array:
    """A matrix whose product with its transpose is the GLS covariance of the flattened estimates.

    Each influence is a loading, which depends on `x`, times an error that does not. A block is the
    mean product of two errors, times the summed product of their loadings.
    """
    (rows, taus, density, _), p = linearisation, len(estimates.scale)
    sigma = jnp.where(rows.sigma == 0, 1, rows.sigma)
    third = sigma if method.form == "mmqreg" else jnp.ones_like(sigma)
    of_q = jax.vmap(_quantile_error, (None, None, None, 0), 1)(estimates.q, taus, density, rows)
    errors = jnp.concatenate([jnp.stack([rows.e, rows.scale_error / sigma]), of_q / third])
    loadings = rows.share * jnp.concatenate([rows.direction.T * rows.sigma, third[None]])
    error = jnp.concatenate([jnp.repeat(jnp.arange(2), p), 2 + jnp.arange(len(taus))])
    loading = jnp.concatenate([jnp.tile(jnp.arange(p), 2), jnp.full(len(taus), p)])
    covariance = (
        gram(errors, rows.share)[error][:, error] * (loadings @ loadings.T)[loading][:, loading]
    )

    size = jnp.sqrt(jnp.diagonal(covariance))
    size = jnp.where(size > 0, size, 1)
    values, vectors = jnp.linalg.eigh(covariance / jnp.outer(size, size))
    root = size[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))

    def flattened(column: Array) -> Array:
        chained = _chained(estimates, *jnp.split(column, [p, 2 * p]))
        return jnp.concatenate([part.ravel() for part in chained])

    return jax.vmap(flattened, 1, 1)(root)
