"""What the interior point needs of a design X, and the design that is a plain matrix."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver import across
from jaxqr._solver.linalg import gram, positive_solver, with_ridge

_MANY_ROWS = 2048

# From v, (n,), and a further score s to the c that solves X'S X c = X'v + s, and X c.
NormalSolver = Callable[[Array, Array | None], tuple[Array, Array]]


class Columns(Protocol):
    """A design of n rows."""

    def fitted(self, coef: Array) -> Array:
        """X coef, (n,)."""

    def sums(self, values: Array) -> Array:
        """X' values, in the shape of `coef`."""

    def solver(self, scaling: Array, careful: bool) -> NormalSolver:
        """For S = diag(`scaling`). A `careful` one takes longer in float32, for more digits."""


class DenseColumns(NamedTuple):
    """The design `Xt`, (p, n), whose rows may lie on several devices."""

    Xt: Array

    def fitted(self, coef: Array) -> Array:
        return coef @ self.Xt

    def sums(self, values: Array) -> Array:
        return across.total(self.Xt @ values)

    def solver(self, scaling: Array, careful: bool) -> NormalSolver:
        xp, Xt = namespace(scaling), self.Xt
        matrix, basis = across.total(gram(Xt, scaling)), None
        if careful and Xt.dtype.itemsize < 8 and across.count(len(scaling)) > _MANY_ROWS:
            # A mass of ties leaves this matrix no digits in float32 for the directions that it does
            # not span. Formed again from the columns that its own factor whitens, it has them.
            basis = xp.inv(xp.cholesky(with_ridge(matrix, 256)))
            Xt = basis @ Xt
            matrix = across.total(gram(Xt, scaling))
        solve = positive_solver(matrix)

        def step(values: Array, score: Array | None) -> tuple[Array, Array]:
            pull = across.total(Xt @ values)
            if score is not None:
                pull += score if basis is None else basis @ score
            coef = solve(pull)
            return coef if basis is None else coef @ basis, coef @ Xt

        return step
