"""The bread of the sandwich covariance: the inverse of J = X' diag(w f) X.

Here w holds the weights and f the densities of the residual at zero. J is singular if the estimated
density is zero at every row that bears on some coefficient, as can happen to a rare dummy. An
estimate that depends on such a direction is not estimable: it has no standard error.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.linalg import epsilon

# An estimate keeps its standard error if at most this share of it lies in singular directions.
_NEGLIGIBLE_SHARE = 0.01


class Bread(NamedTuple):
    """The pseudo-inverse of J, by its eigenvectors. Any leading axes are a batch of fits.

    It is applied factor by factor. As one matrix it would lose twice as many digits to nearly
    collinear columns, such as the powers of a calendar year.

    Attributes:
        directions: T V, (p, p), where T whitens the design and V holds the eigenvectors of T'J T.
        singular: Which eigenvalues are zero up to rounding, (p,).
        lengths: The eigenvalues to the power -1/2, (p,). A singular direction takes the largest of
            the other lengths.
    """

    directions: Array
    singular: Array
    lengths: Array

    @property
    def root(self) -> Array:
        """A full-rank R, (p, p), for which R R' is J^-1 if no direction is singular."""
        return self.directions * self.lengths[..., None, :]

    @property
    def scaled(self) -> Array:
        """J^-1 is this times the transposed `directions`."""
        return self.directions * (~self.singular * self.lengths**2)[..., None, :]

    @property
    def inverse(self) -> Array:
        """J^-1, (..., p, p): only for the coefficients themselves, and no combination of them."""
        return self.scaled @ self.directions.mT

    def loadings(self, gradient: Array) -> Array:
        """`gradient @ J^-1`, (..., m, p): how m estimates move with the score."""
        return gradient @ self.scaled @ self.directions.mT

    def solve(self, scores: Array) -> Array:
        """`J^-1 @ scores`, (..., p, m)."""
        return self.scaled @ (self.directions.mT @ scores)

    def is_estimable(self, gradient: Array) -> Array:
        """Whether each of m estimates has a standard error, (..., m).

        `gradient`, (..., m, p), holds their gradients in the coefficients.
        """
        xp = namespace(gradient, self.directions)
        loading = (gradient @ self.directions) ** 2
        lost = xp.sum(xp.where(self.singular[..., None, :], loading, 0), axis=-1)
        return lost <= _NEGLIGIBLE_SHARE * xp.sum(loading, axis=-1)


def invert(white_gram: Array, transform: Array) -> Bread:
    """The bread, from `white_gram` = T'J T, (..., p, p), and `transform` = T, (p, p)."""
    return invert_and_solve(white_gram, transform, white_gram[..., :0])[0]


def invert_and_solve(white_gram: Array, transform: Array, scores: Array) -> tuple[Bread, Array]:
    """`invert`, and also J^-1 S, (..., p, m), from `scores` = T'S, (..., p, m)."""
    xp = namespace(white_gram)
    values, vectors = xp.eigh(xp.nan_to_num(white_gram))
    singular = ~(values > epsilon(values) ** 0.75 * values[..., -1:])
    directions = transform @ vectors
    least = xp.min(values, -1, keepdims=True, where=~singular, initial=xp.inf)
    least = xp.where(xp.isfinite(least), least, 1)
    bread = Bread(directions, singular, xp.maximum(values, least) ** -0.5)
    return bread, bread.scaled @ (vectors.mT @ scores)
