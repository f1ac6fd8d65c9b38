"""Weighted least squares that is differentiable at zero weights too."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.linalg import gram, positive_solver, whitening


class LeastSquares(NamedTuple):
    """A design, ready for any outcome. Everything is NaN if its columns are collinear.

    Attributes:
        white: The columns in a basis in which the normal equations lose no digits.
        transform: From coefficients in that basis to the caller's.
        white_inverse: The inverse of the white columns' weighted Gram matrix.
    """

    white: Array
    transform: Array
    white_inverse: Array
    weights: Array

    def coef(self, outcomes: Array) -> Array:
        """The coefficients of one outcome, or of several along a first axis."""
        return (self.weights * outcomes) @ self.white.T @ self.white_inverse @ self.transform.T

    def fitted(self, outcomes: Array) -> Array:
        return (self.weights * outcomes) @ self.white.T @ self.white_inverse @ self.white

    @property
    def inverse(self) -> Array:
        """The inverse of the caller's weighted Gram matrix."""
        return self.transform @ self.white_inverse @ self.transform.T


def least_squares(Xt: Array, weights: Array) -> LeastSquares:
    """Factor a transposed design."""
    xp = namespace(Xt)
    transform, full_rank = whitening(Xt, weights)
    transform = xp.where(full_rank, transform, xp.nan)
    white = transform.T @ Xt
    inverse = positive_solver(gram(white, weights))(xp.eye(len(Xt), dtype=Xt.dtype))
    return LeastSquares(white, transform, inverse, weights)
