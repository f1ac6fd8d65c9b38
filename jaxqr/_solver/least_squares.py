"""Weighted least squares that is differentiable at zero weights too."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.fixed_effects.absorb import absorb, absorb_each
from jaxqr._solver.groups import NO_GROUPS, Groups, joined
from jaxqr._solver.linalg import gram, positive_solver, whitening


class LeastSquares(NamedTuple):
    """A factored design, ready for any outcome. The results are NaN if its columns are collinear.

    With fixed effects, X stands for the columns less their own.

    Attributes:
        white: (X T)', (p, n), in which basis the normal equations lose no digits.
        transform: T, (p, p), which maps coefficients in that basis to the caller's.
        white_inverse: (T'X'W X T)^-1, (p, p).
        weights: The diagonal of W, (n,).
        column_effects: The fixed effects that were taken out of the columns, (p, L).
    """

    white: Array
    transform: Array
    white_inverse: Array
    weights: Array
    groups: Groups
    column_effects: Array

    def coef(self, outcomes: Array) -> Array:
        """(X'W X)^-1 X'W y, (..., p), for `outcomes` of the shape (..., n)."""
        return self.groups.slopes(self.with_effects(outcomes))

    def with_effects(self, outcomes: Array) -> Array:
        """The fixed effects and then the `coef`, (..., L + p)."""
        rest, effects = self._absorbed(outcomes)
        coef = self._white_coef(rest) @ self.transform.T
        return joined(effects - coef @ self.column_effects, coef)

    def fitted(self, outcomes: Array) -> Array:
        """The fitted values, with the shape of `outcomes`."""
        rest, effects = self._absorbed(outcomes)
        return self.groups.added(self._white_coef(rest) @ self.white, effects)

    def _white_coef(self, outcomes: Array) -> Array:
        return (self.weights * outcomes) @ self.white.T @ self.white_inverse

    def _absorbed(self, outcomes: Array) -> tuple[Array, Array]:
        if outcomes.ndim == 1 or not self.groups:
            return absorb(outcomes, self.groups, self.weights)
        return absorb_each(outcomes, self.groups, self.weights)

    @property
    def root(self) -> Array:
        """An R with R R' = (X'W X)^-1, (p, p). Products with it keep more digits."""
        return self.transform @ namespace(self.white).cholesky(self.white_inverse)

    @property
    def inverse(self) -> Array:
        """(X'W X)^-1, (p, p)."""
        return self.transform @ self.white_inverse @ self.transform.T


def least_squares(Xt: Array, weights: Array, groups: Groups = NO_GROUPS) -> LeastSquares:
    """Factor the design `Xt`, (p, n), under `weights`, (n,)."""
    xp = namespace(Xt)
    Xt, effects = absorb_each(Xt, groups, weights) if groups else (Xt, Xt[:, :0])
    transform, full_rank = whitening(Xt, weights)
    transform = xp.where(full_rank, transform, xp.nan)
    white = transform.T @ Xt
    inverse = positive_solver(gram(white, weights))(xp.eye(len(Xt), dtype=Xt.dtype))
    return LeastSquares(white, transform, inverse, weights, groups, effects)
