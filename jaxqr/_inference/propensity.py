"""The logit of a binary column, and the weights that make two groups alike.

Row i's influence on its coefficients is H^-1 w_i x_i (z_i - p_i), with H = sum w p (1 - p) x x'.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.binary import fit_binary, logit
from jaxqr._solver.core.linalg import gram, positive_solver, whitening


def is_upper(column: Array) -> Array:
    """Which rows have the higher of two values."""
    return 2 * column > column.min() + column.max()


class Propensity(NamedTuple):
    """The log odds, (n,); and the `white` columns, (p, n), in whose basis the coefficients are."""

    log_odds: Array
    white: Array
    outcome: Array
    weights: Array

    @property
    def chance(self) -> Array:
        return logit(-self.log_odds)[0]

    def influence(self) -> Array:
        """That of the rows on the coefficients, (p, n)."""
        solve = positive_solver(gram(self.white, self.weights * logit(self.log_odds)[1]))
        moves = solve(namespace(self.white).eye(len(self.white))) @ self.white
        moves *= self.weights * (self.outcome - self.chance)
        return moves


def fit_propensity(Xt: Array, outcome: Array, weights: Array) -> Propensity:
    """For the columns `Xt`, (p, n), and a boolean `outcome`, (n,)."""
    transform, full_rank = whitening(Xt, weights)
    white = transform.T @ Xt
    index = fit_binary(logit, white, outcome, weights) @ white
    xp = namespace(index)
    return Propensity(xp.where(full_rank, index, xp.nan), white, outcome, weights)


def balancing(own: Propensity, to_upper: bool = False) -> tuple[Array, Array]:
    """Factors on the weights that make each group like all rows, or like the upper group.

    Returns:
        Each row's factor, and its logarithm's slope in the row's index: both (n,).
    """
    xp, signs = namespace(own), 1 - 2 * own.outcome.astype(own.log_odds.dtype)
    odds = xp.exp((signs * own.log_odds).clip(-50, 50))
    if to_upper:
        return xp.where(own.outcome, 1, odds), (signs + 1) / 2
    return 1 + odds, signs * odds / (1 + odds)
