"""Quantile regressions on one design, and what inference needs of them. No model enters here.

In this file p counts all the columns of the design. With J = sum_i w_i f_i x_i x_i', row i's
influence on a fit is J^-1 w_i x_i psi(r_i).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
from jax import Array

from jaxqr._inference.bread import Bread, invert_and_solve
from jaxqr._inference.density import (
    Density,
    difference_density,
    hall_sheather,
    kernel_density,
    nearby_rows,
)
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
    """`Xt`, (p, n), `y` and `weights`, (n,), and the design's standard form if it has been made."""

    Xt: Array
    y: Array
    weights: Array
    design: Design | None = None

    def standardised(self) -> "Regression":
        """On the host, a copy with the standard form, which the fits and their Jacobians share."""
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
        """w_i f_i, each row's weight in J, (..., n). See `informative_weights`."""
        if self.common:
            return weights * namespace(density).average(density, weights=informative)[..., None]
        return (
            density
            if on_host(informative, density) and (informative == 1).all()
            else informative * density
        )


class ScoreJacobian(NamedTuple):
    """The sandwich's bread for one fit, and what else its influence needs.

    Attributes:
        bread: J^-1, the inverse Jacobian of the score.
        ties: How many rows the fit passes through.
        below: Which rows have a negative residual, as packed bits, (ceil(n / 8),).
        basic: Which have a residual of zero, likewise.
        density: The weighted mean of the rows' densities.
        nearby: On how many rows they rest: see `nearby_rows`.
        by_first: The Jacobian of the coefficients in m first-stage coefficients, (p, m): see
            `score_jacobian`. Without generated regressors, m is zero.
        resolution: The size below which a residual is zero.
        transform: The design's `whitening`, (p, p).
    """

    bread: Bread
    ties: Array
    below: Array
    basic: Array
    density: Array
    nearby: Array
    by_first: Array
    resolution: Array
    transform: Array


@staged
def fit_linear(
    regression: Regression, taus: Array, bandwidth: Array | None, neighbour: Neighbour | None = None
) -> Solution:
    """The exact fits at `taus`, or with a `bandwidth` the smoothed ones: (quantiles, p).

    On the host, a `neighbour` is a warm start.
    """
    Xt, y, weights, _ = regression
    width = namespace(y).zeros((), y.dtype) if bandwidth is None else bandwidth
    if on_host(regression):
        return fit_design(_design(regression), y, taus, width, bandwidth is None, neighbour)
    return solve_flat(Inputs(Xt, y, taus, weights, width), bandwidth is None)


@staged
def nid_quantiles(taus: Array, weights: Array) -> Array:
    """The quantiles tau - b and tau + b, (2, quantiles), whose fits the `nid` density needs."""
    xp = namespace(taus, weights)
    step = hall_sheather(taus, weights)
    return xp.stack([taus - step, taus + step])


def fitted_difference(Xt: Array, lower: Array, upper: Array, resolution: Array) -> Array:
    """`(upper - lower) @ Xt`, (..., n), with differences at rounding level set to zero."""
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
    generated: Sequence[tuple[Array, Array]] = (),
) -> ScoreJacobian:
    """The `ScoreJacobian` of each fit in `coefs`, (quantiles, p), along a first axis.

    A generated regressor v, such as a control variate, depends on m first-stage coefficients beta.
    Each such v adds this to `by_first`:

        -J^-1 sum_i w_i f_i x_i (d fitted_i / d v_i) (d v_i / d beta)'

    Args:
        nid_coefs: For the `nid` density, the coefficients at `nid_quantiles`, (2, quantiles, p).
        generated: For each v, the pair d fitted / d v, (quantiles, n), and d v / d beta, (m, n).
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
            difference = fitted_difference(Xt, nid_coefs[0, index], nid_coefs[1, index], resolution)
            density = difference_density(difference, weights, tau)
        else:
            density = kernel_density(rule.kind, residual, weights, tau)
        mean = density.dot(informative) / (informative if rule.common else weights).sum()
        nearby = nearby_rows(rule.kind, density, weights, len(Xt))
        density = rule.weighted(density, weights, informative)
        own = slice(index[0], index[-1] + 1) if on_host(index) else index
        moves = [(by_first, slopes[own]) for slopes, by_first in generated]
        if on_host(density):
            matrix, *scores = cross_products(white, density, [(white, None), *moves])
        else:
            matrix, scores = gram(density), cross_products(white, density, moves)
        bread, by_first = invert_and_solve(
            matrix, transform, -reduce(add, scores) if generated else matrix[..., :0]
        )
        basic = xp.packbits((residual == 0) & used, axis=-1)
        ties = xp.bitwise_count(basic).sum(-1, dtype=xp.int32)
        below = xp.packbits(residual < 0, axis=-1)
        shared = (xp.broadcast_to(a, tau.shape + a.shape) for a in (resolution, transform))
        return ScoreJacobian(bread, ties, below, basic, mean, nearby, by_first, *shared)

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
