"""Quantile regressions on one design, and what inference needs of them. No model enters here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
from jax import Array

from jaxqr._inference.bread import Bread, invert_and_solve
from jaxqr._inference.density import Density, difference_density, hall_sheather, kernel_density
from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import chunk_size
from jaxqr._runtime.loops import each, map_fits
from jaxqr._runtime.staging import staged
from jaxqr._solver.derivatives import Inputs
from jaxqr._solver.linalg import cross_products, epsilon, gram_function, masked
from jaxqr._solver.problem import Design, Neighbour, standard_design
from jaxqr._solver.robust import clean_residuals, residual_resolution, without_rounding
from jaxqr._solver.solution import Solution
from jaxqr._solver.solve import fit_design, solve_flat

_standard_design = staged(standard_design)


class Regression(NamedTuple):
    """A transposed design, an outcome and weights; and the standard form, if it has been made."""

    Xt: Array
    y: Array
    weights: Array
    design: Design | None = None

    def standardised(self) -> "Regression":
        """Itself; on the host with the standard form, for its fits and curvature to share."""
        return self._replace(design=_design(self)) if on_host(self) else self


def _design(regression: Regression) -> Design:
    return regression.design or _standard_design(regression.Xt, regression.weights)


@jax.tree_util.register_static
@dataclass(frozen=True)
class DensityRule:
    """How to estimate the residual's density, and whether all rows share one value."""

    kind: Density = "silverman"
    common: bool = False

    def weighted(self, density: Array, weights: Array, informative: Array) -> Array:
        """Each row's weight in the Jacobian of the score."""
        if self.common:
            return weights * namespace(density).average(density, weights=informative)[..., None]
        return (
            density
            if on_host(informative, density) and (informative == 1).all()
            else informative * density
        )


class ScoreJacobian(NamedTuple):
    """What surrounds a fit.

    Attributes:
        bread: The inverse Jacobian of its score.
        ties: How many rows the fit passes through.
        below: The rows whose residual is negative, as packed bits.
        density: The mean of the rows' densities.
        by_first: The Jacobian of its coefficients in those behind its columns: see `score_jacobian`.
        resolution: The size below which a residual is zero.
        transform: The design's `whitening`.
    """

    bread: Bread
    ties: Array
    below: Array
    density: Array
    by_first: Array
    resolution: Array
    transform: Array


@staged
def fit_linear(
    regression: Regression, taus: Array, bandwidth: Array | None, neighbour: Neighbour | None = None
) -> Solution:
    """The exact fits, or with a `bandwidth` the smoothed ones. A `neighbour` saves time."""
    Xt, y, weights, _ = regression
    width = namespace(y).zeros((), y.dtype) if bandwidth is None else bandwidth
    if on_host(regression):
        return fit_design(_design(regression), y, taus, width, bandwidth is None, neighbour)
    return solve_flat(Inputs(Xt, y, taus, weights, width), bandwidth is None)


@staged
def nid_quantiles(taus: Array, weights: Array) -> Array:
    """The quantiles just below and just above each, whose fits the `nid` density needs."""
    xp = namespace(taus, weights)
    step = hall_sheather(taus, weights)
    return xp.stack([taus - step, taus + step])


def fitted_difference(Xt: Array, lower: Array, upper: Array, resolution: Array) -> Array:
    """How far one fit lies above another at each row, rounding aside."""
    return without_rounding((upper - lower) @ Xt, Xt, upper, 2 * resolution, 32)


def informative_weights(design: Design, weights: Array) -> Array:
    """The weights, but zero for a row of leverage one: every fit passes through it."""
    leverage = len(design.Xt) * design.root_leverage**2 * weights / weights.sum()
    return masked(weights, leverage < 1 - epsilon(weights) ** 0.5)


@staged
def score_jacobian(
    rule: DensityRule,
    regression: Regression,
    taus: Array,
    coefs: Array,
    nid_coefs: Array | None,
    links: Sequence[tuple[Array, Array]] = (),
) -> ScoreJacobian:
    """That of each fit.

    Args:
        nid_coefs: The coefficients at `nid_quantiles`.
        links: For each variable that was itself estimated, the fitted values' slopes in it
            (fit, row), and its own in the coefficients that made it (coefficient, row).
    """
    xp, (Xt, y, weights, _), design = (
        namespace(coefs, regression.y),
        regression,
        _design(regression),
    )
    resolution, transform, white = residual_resolution(y, weights), design.transform, design.Xt
    informative, used = informative_weights(design, weights), weights > 0
    fit_bytes = len(y) * (4 if on_host(y) else 8 + len(Xt)) * y.dtype.itemsize
    gram = gram_function(white, chunk_size(len(taus), fit_bytes))

    def one(index: Array) -> ScoreJacobian:
        residual, tau = clean_residuals(Xt, y, coefs[index], resolution), taus[index]
        if nid_coefs is not None:
            apart = fitted_difference(Xt, nid_coefs[0, index], nid_coefs[1, index], resolution)
            density = difference_density(apart, weights, tau)
        else:
            density = kernel_density(rule.kind, residual, weights, tau)
        mean = density.dot(informative) / (informative if rule.common else weights).sum()
        density = rule.weighted(density, weights, informative)
        own = slice(index[0], index[-1] + 1) if on_host(index) else index
        moves = [(by_first, slopes[own]) for slopes, by_first in links]
        if on_host(density):
            matrix, *scores = cross_products(white, density, [(white, None), *moves])
        else:
            matrix, scores = gram(density), cross_products(white, density, moves)
        bread, by_first = invert_and_solve(
            matrix, transform, -reduce(add, scores) if links else matrix[..., :0]
        )
        ties = xp.bitwise_count(xp.packbits((residual == 0) & used, axis=-1)).sum(
            -1, dtype=xp.int32
        )
        below = xp.packbits(residual < 0, axis=-1)
        shared = (xp.broadcast_to(a, tau.shape + a.shape) for a in (resolution, transform))
        return ScoreJacobian(bread, ties, below, mean, by_first, *shared)

    return map_fits(one, xp.arange(len(taus)), fit_bytes, together=True)


def fit_with_jacobian(
    regression: Regression,
    taus: Array,
    bandwidth: Array | None,
    rule: DensityRule | None,
    neighbour: Neighbour | None = None,
) -> tuple[Array, ScoreJacobian | None]:
    """The coefficients and, with a `rule`, their `score_jacobian`, which has no derivative."""
    regression = regression.standardised()
    coefs, nid_coefs = fit_linear(regression, taus, bandwidth, neighbour).coef, None
    if rule is None:
        return coefs, None
    if rule.kind == "nid":
        levels = nid_quantiles(taus, regression.weights)
        nid_coefs = each(lambda at, own: fit_linear(own, at, bandwidth), levels, regression).coef
    constants = namespace(coefs).stop_gradient((regression, taus, coefs, nid_coefs))
    return coefs, score_jacobian(rule, *constants)
