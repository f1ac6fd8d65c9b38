"""Quantile regressions on one design, with what inference needs: the stage of every estimator."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._inference.bread import Bread, invert
from jaxqr._inference.density import (
    Density,
    difference_density,
    gaussian_density,
    hall_sheather,
    silverman_density,
)
from jaxqr._solver.batching import chunk_size, map_in_chunks
from jaxqr._solver.derivatives import Inputs
from jaxqr._solver.linalg import epsilon, gram_function, whitening
from jaxqr._solver.losses import check_score
from jaxqr._solver.robust import clean_residuals, residual_resolution
from jaxqr._solver.solution import Solution
from jaxqr._solver.solve import solve_flat

Summary = TypeVar("Summary")


class Stage(NamedTuple):
    """Fits at several quantiles. Each field but `crossings` has them as its first axis.

    Attributes:
        tau: The quantiles.
        solution: The solver's answers.
        bread: The inverse Jacobian of each score.
        resolution: The size below which a residual is zero.
        ties: How many rows each fit passes through.
        crossings: At how many rows the fitted quantiles are out of order.
    """

    tau: Array
    solution: Solution
    bread: Bread
    resolution: Array
    ties: Array
    crossings: Array

    @property
    def coef(self) -> Array:
        return self.solution.coef

    def residuals(self, columns: Array, y: Array) -> Array:
        """One row's residual at each quantile."""
        return clean_residuals(columns, y, self.coef, self.resolution)

    def score(self, columns: Array, y: Array, weight: Array) -> Array:
        """One row's weighted score at each quantile, to be multiplied by its columns."""
        return weight * check_score(self.residuals(columns, y), self.tau)

    def influence(self, columns: Array, y: Array, weight: Array) -> Array:
        """One row's influence on the coefficients, if its columns are not themselves estimated."""
        return self.score(columns, y, weight)[:, None] * (self.bread.inverse @ columns)

    def typical_influence(self, columns: Array, weight: Array) -> Array:
        """`influence` with the score at its standard deviation, as R and Stata have it."""
        deviation = weight * jnp.sqrt(self.tau * (1 - self.tau))
        return deviation[:, None] * (self.bread.inverse @ columns)

    def resolves(self, gradient: Array | None = None) -> Array:
        """Which coefficients, or which functions of them with this gradient, can have an error."""
        gradient = jnp.eye(self.coef.shape[-1]) if gradient is None else gradient
        shape = (len(self.tau), *gradient.shape[-2:])
        return jax.vmap(Bread.resolves)(self.bread, jnp.broadcast_to(gradient, shape))


class Regression:
    """A design and an outcome, ready to be fitted."""

    def __init__(self, Xt: Array, y: Array, weights: Array, density: Density) -> None:
        self._Xt, self._y, self._weights, self._density = Xt, y, weights, density
        self._resolution = residual_resolution(y, weights)
        self._transform, _ = whitening(Xt, weights)
        self._white = self._transform.T @ Xt
        # Every fit passes through a row of leverage one, which so says nothing of the density.
        leverage = jnp.sum(self._white**2, axis=0) * weights / jnp.sum(weights)
        self._informative = jnp.where(leverage < 1 - epsilon(y) ** 0.5, weights, 0)

    def fit(self, taus: Array, bandwidth: Array | None = None) -> Stage:
        """The exact fits, or with a `bandwidth` the smoothed ones."""
        return self.fit_and_summarise(taus, lambda coef, density: None, bandwidth)[0]

    def fit_and_summarise(
        self,
        taus: Array,
        summarise: Callable[[Array, Array], Summary],
        bandwidth: Array | None = None,
    ) -> tuple[Stage, Summary]:
        """The fits, and `summarise(coef, weighted densities)` of each, too big to keep."""
        solution, flanks = self._solve(taus, bandwidth)
        p, n = self._Xt.shape
        fit_bytes = n * (8 + p) * self._y.dtype.itemsize
        gram = gram_function(self._white, chunk_size(len(taus), fit_bytes))

        def linearise(fit: tuple[Array, Array, Array]) -> tuple[Bread, Array, Summary]:
            tau, coef, flank = fit
            residual = self._residuals(coef)
            density = self._informative * self._density_at(residual, tau, flank)
            ties = jnp.sum((residual == 0) & (self._weights > 0))
            return invert(gram(density), self._transform), ties, summarise(coef, density)

        bread, ties, summary = map_in_chunks(linearise, (taus, solution.coef, flanks), fit_bytes)
        resolution = jnp.full_like(taus, self._resolution)
        crossings = self._crossings(solution.coef[jnp.argsort(taus)])
        return Stage(taus, solution, bread, resolution, ties, crossings), summary

    def _solve(self, taus: Array, bandwidth: Array | None) -> tuple[Solution, Array]:
        """The fits, and for each the coefficients just below and above it, if `nid` needs them."""
        count, levels = len(taus), taus
        if self._density == "nid":
            step = hall_sheather(taus, self._weights)
            levels = jnp.concatenate([taus, taus - step, taus + step])
        width = jnp.zeros((), taus.dtype) if bandwidth is None else bandwidth
        fits = solve_flat(
            Inputs(self._Xt, self._y, levels, self._weights, width), bandwidth is None
        )
        coefs = fits.coef.reshape(-1, count, len(self._Xt))
        return Solution(*(field[:count] for field in fits)), jnp.swapaxes(coefs[1:], 0, 1)

    def _residuals(self, coef: Array) -> Array:
        return clean_residuals(self._Xt, self._y, coef, self._resolution)

    def _rise(self, lower: Array, upper: Array) -> Array:
        """How far one fit lies above another at each row, rounding aside."""
        rise = (upper - lower) @ self._Xt
        rounding = 32 * epsilon(rise) * (jnp.abs(upper) @ jnp.abs(self._Xt))
        return jnp.where(jnp.abs(rise) > 2 * self._resolution + rounding, rise, 0)

    def _density_at(self, residual: Array, tau: Array, flank: Array) -> Array:
        if self._density == "nid":
            return difference_density(self._rise(*flank), self._weights, tau)
        if self._density == "ker":
            return gaussian_density(residual, self._weights, tau)
        return silverman_density(residual, self._weights)

    def _crossings(self, ordered: Array) -> Array:
        def mark(crossed: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return crossed | (self._rise(*pair) < 0), None

        crossed, _ = lax.scan(mark, jnp.zeros(len(self._y), bool), (ordered[:-1], ordered[1:]))
        return jnp.sum(crossed & (self._weights > 0))
