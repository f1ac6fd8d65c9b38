"""Weighted least squares that is differentiable at zero weights too."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.linalg import gram, positive_solver, whitening


class LeastSquares(NamedTuple):
    """A factored design, ready for any outcome. The results are NaN if its columns are collinear.

    Attributes:
        white: (X T)', (p, n), in which basis the normal equations lose no digits.
        transform: T, (p, p), which maps coefficients in that basis to the caller's.
        white_inverse: (T'X'W X T)^-1, (p, p).
        weights: The diagonal of W, (n,).
    """

    white: Array
    transform: Array
    white_inverse: Array
    weights: Array

    def coef(self, outcomes: Array) -> Array:
        """(X'W X)^-1 X'W y, (..., p), for `outcomes` of the shape (..., n)."""
        return (self.weights * outcomes) @ self.white.T @ self.white_inverse @ self.transform.T

    def fitted(self, outcomes: Array) -> Array:
        """The fitted values, with the shape of `outcomes`."""
        return (self.weights * outcomes) @ self.white.T @ self.white_inverse @ self.white

    @property
    def root(self) -> Array:
        """An R with R R' = (X'W X)^-1, (p, p). Products with it keep more digits."""
        return self.transform @ namespace(self.white).cholesky(self.white_inverse)

    @property
    def inverse(self) -> Array:
        """(X'W X)^-1, (p, p)."""
        return self.transform @ self.white_inverse @ self.transform.T


def least_squares(Xt: Array, weights: Array) -> LeastSquares:
    """Factor the design `Xt`, (p, n), under `weights`, (n,)."""
    xp = namespace(Xt)
    transform, full_rank = whitening(Xt, weights)
    transform = xp.where(full_rank, transform, xp.nan)
    white = transform.T @ Xt
    inverse = positive_solver(gram(white, weights))(xp.eye(len(Xt), dtype=Xt.dtype))
    return LeastSquares(white, transform, inverse, weights)
