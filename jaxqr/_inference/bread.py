"""The inverse of a fit's density-weighted Gram matrix, and what it cannot resolve."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.linalg import epsilon

# An estimate that owes less of its variance than this to unresolved directions keeps its error.
_NEGLIGIBLE_SHARE = 0.01


class Bread(NamedTuple):
    """The inverse, on the directions in which the data say something about the density.

    Attributes:
        inverse: The pseudo-inverse, in the coordinates of the coefficients.
        directions: Its eigenvectors as columns, each of equal weight in the design.
        singular: Which of them have no density behind them.
        lengths: What they are multiplied by in `root`; an unresolved one gets the longest.
    """

    inverse: Array
    directions: Array
    singular: Array
    lengths: Array

    @property
    def root(self) -> Array:
        """A square root of the inverse that has full rank."""
        return self.directions * self.lengths[..., None, :]

    def is_estimable(self, gradient: Array) -> Array:
        """Whether the estimates with these gradients in the coefficients can have an error.

        The axes are those of a batch of breads, then the estimates, then the coefficients.
        """
        xp = namespace(gradient, self.directions)
        loading = (gradient @ self.directions) ** 2
        lost = xp.sum(xp.where(self.singular[..., None, :], loading, 0), axis=-1)
        return lost <= _NEGLIGIBLE_SHARE * xp.sum(loading, axis=-1)


def invert(white_gram: Array, transform: Array) -> Bread:
    """The bread, from the Gram matrix of the white columns that `transform` makes."""
    return invert_and_solve(white_gram, transform, white_gram[..., :0])[0]


def invert_and_solve(white_gram: Array, transform: Array, scores: Array) -> tuple[Bread, Array]:
    """The bread, and the coefficients' move for each column of the white columns' `scores`."""
    xp = namespace(white_gram)
    values, vectors = xp.eigh(xp.nan_to_num(white_gram))
    singular = ~(values > epsilon(values) ** 0.75 * values[..., -1:])
    directions = transform @ vectors
    scaled = directions * xp.where(singular, 0, 1 / values)[..., None, :]
    least = xp.min(values, -1, keepdims=True, where=~singular, initial=xp.inf)
    least = xp.where(xp.isfinite(least), least, 1)
    bread = Bread(scaled @ directions.mT, directions, singular, xp.maximum(values, least) ** -0.5)
    return bread, scaled @ (vectors.mT @ scores)
