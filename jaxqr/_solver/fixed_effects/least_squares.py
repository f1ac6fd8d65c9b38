"""Weighted least squares with any sets of fixed effects, differentiable at zero weights too."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import NO_GROUPS, Groups, joined
from jaxqr._solver.core.linalg import (
    epsilon,
    fitted,
    gram,
    gram_function,
    masked,
    positive_solver,
    whitening,
)
from jaxqr._solver.core.problem import StandardDesign, standard_design
from jaxqr._solver.fixed_effects.elimination import effects_solver

_MAX_STEPS, _REFINEMENTS = 10_000, 4
_WIDE_WEIGHTS = 1e6  # the ratio of two, from which conjugate gradients lose the lighter
# Of the mean density. So little decides only what no row near the fit does.
_FAINT = 1e-9
_NEARLY_WHITE = 1e-4  # the least eigenvalue of a draw's products, over its total weight


class Absorbed(NamedTuple):
    """A variable's residual, (n,), and its fixed effects, (L,).

    The residual, `rest`, is NaN if the iterations did not converge.
    """

    rest: Array
    effects: Array


def absorb(values: Array, groups: Groups, weights: Array) -> Absorbed:
    """The weighted least-squares fit of `values`, (n,), on the fixed effects.

    One set takes one pass. Several take conjugate gradients on the normal equations. On the host
    they are factored instead, if the weights span many powers of ten or those steps fail.
    """
    xp = namespace(values)
    if not groups:
        return Absorbed(values, values[..., :0])
    eps, totals = epsilon(values), groups.sums(weights)
    totals = xp.where(totals > 0, totals, 1)

    def normal(effects: Array) -> Array:
        # The sets share a constant, and a ridge at rounding level makes up for that.
        return groups.sums(weights * groups.at_rows(effects)) + 64 * eps * totals * effects

    # The first set takes the level out, which leaves the tolerance to what varies.
    codes, count = groups.codes[0], groups.counts[0]
    first = xp.segment_sum(weights * values, codes, count) / totals[:count]
    rest = values - first[codes]
    if len(groups.codes) == 1:
        return Absorbed(rest, first)
    size = xp.average(xp.abs(xp.stop_gradient(rest)), weights=weights)
    first = xp.pad(first, (0, groups.size - count))

    def checked(effects: Array) -> Absorbed:
        residual = rest - groups.at_rows(effects)
        left = xp.sum(xp.abs(groups.sums(weights * residual))) / xp.sum(weights)
        return Absorbed(xp.where(left <= eps**0.5 * size, residual, xp.nan), first + effects)

    host, sums = on_host(rest), groups.sums(weights * rest)
    if not host or not ((weights > 0) & (_WIDE_WEIGHTS * weights < weights.max())).any():
        found = checked(
            xp.conjugate_gradients(normal, sums, eps**0.8, _MAX_STEPS, lambda own: own / totals)
        )
        if not host or xp.isfinite(found.rest).all() or not xp.isfinite(sums).all():
            return found
    solve, effects = effects_solver(groups, weights), xp.zeros_like(first)
    for _ in range(_REFINEMENTS):
        effects = effects + solve(groups.sums(weights * (rest - groups.at_rows(effects))))
    return checked(effects)


@portable
def absorb_each(columns: Array, groups: Groups, weights: Array) -> Absorbed:
    """`absorb` for each of the variables in `columns`, (variables, n)."""
    xp = namespace(columns)
    if not groups or not len(columns):
        return Absorbed(columns, xp.zeros((len(columns), groups.size), columns.dtype))
    if len(groups.counts) == 1:
        totals = groups.sums(weights)
        means = groups.sums(weights * columns) / xp.where(totals > 0, totals, 1)
        return Absorbed(groups.removed(columns, means), means)
    return xp.map(lambda column: absorb(column, groups, weights), columns)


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
        if self.weights.ndim == 1 and outcomes.size > self.white.size:
            return outcomes @ (self.white * self.weights).T @ self.white_inverse
        return fitted((self.weights * outcomes) @ self.white.T, self.white_inverse)

    def reweighted(self, multipliers: Array) -> "LeastSquares":
        """One for each row of `multipliers`, (draws, n), on the host and without fixed effects.

        Outcomes are then (..., draws, n). A draw whose design is no longer nearly white is NaN.
        """
        weights = self.weights * multipliers
        inverse = nearly_white_inverse(gram_function(self.white, len(weights))(weights), weights)
        return self._replace(white_inverse=inverse, weights=weights)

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

    def influence(self, residuals: Array | float) -> Array:
        """The rows' on the slopes, (X'W X)^-1 w_i x_i r_i: (p, n)."""
        return self.transform @ self.white_inverse @ self.white * (self.weights * residuals)


def nearly_white_inverse(products: Array, weights: Array) -> Array:
    """The inverse of each draw's `products`, (draws, p, p); NaN if it has all but lost a column."""
    xp = namespace(products)
    inverse = xp.inv(products)
    # The norm is at least one over the least eigenvalue.
    norm = xp.sqrt((inverse * inverse).sum(axis=(1, 2))) * weights.sum(axis=1)
    return xp.where((norm < 1 / _NEARLY_WHITE)[:, None, None], inverse, xp.nan)


def least_squares(Xt: Array, weights: Array, groups: Groups = NO_GROUPS) -> LeastSquares:
    """Factor the design `Xt`, (p, n), under `weights`, (n,)."""
    xp = namespace(Xt)
    Xt, effects = absorb_each(Xt, groups, weights) if groups else (Xt, Xt[:, :0])
    transform, full_rank = whitening(Xt, weights)
    transform = xp.where(full_rank, transform, xp.nan)
    white = transform.T @ Xt
    inverse = positive_solver(gram(white, weights))(xp.eye(len(Xt), dtype=Xt.dtype))
    return LeastSquares(white, transform, inverse, weights, groups, effects)


class WithinDesign(NamedTuple):
    """The standard `design` of the columns less their least-squares `column_effects`, (p, L)."""

    design: StandardDesign
    groups: Groups
    column_effects: Array

    def informative(self, weights: Array) -> Array:
        """The weights, but zero for a row of leverage one: every fit passes through it."""
        xp, white, share = namespace(weights), self.design.Xt, weights / weights.sum()
        if not self.groups:
            leverage = len(white) * self.design.root_leverage**2 * share
            return masked(weights, leverage < 1 - epsilon(weights) ** 0.5)
        # Only such a row has no residual, whatever the outcome.
        probe = xp.sin(xp.arange(len(share), dtype=share.dtype) ** 1.5)
        rest = absorb(probe, self.groups, share).rest
        return masked(weights, abs(rest - white.dot(share * rest) @ white) > epsilon(rest) ** 0.5)

    def under(self, densities: Array) -> tuple[Array, Array]:
        """Under these weights: the white columns less their effects, and the raw ones' effects."""
        (design, groups, column_effects), xp = self, namespace(densities)
        if not groups:
            return design.Xt, column_effects
        weights = with_faint_rows(densities, design.weights)
        effects = effects_solver(groups, weights)(groups.sums(design.Xt * weights))
        to_raw = xp.solve_triangular(design.transform, xp.eye(len(effects), dtype=effects.dtype))
        return groups.removed(design.Xt, effects), column_effects + to_raw.T @ effects


def with_faint_rows(densities: Array, weights: Array) -> Array:
    """The rows' `densities`, (n,), raised so that every level that has `weights` has some."""
    return densities + _FAINT * densities.sum() / weights.sum() * weights


def within_design(Xt: Array, weights: Array, groups: Groups) -> WithinDesign:
    """`standard_design`, after any fixed effects."""
    if not groups:
        return WithinDesign(standard_design(Xt, weights), groups, Xt[:, :0])
    Xt = masked(Xt, weights > 0)
    within, effects = absorb_each(Xt, groups, weights)
    # What is left of a column that the effects explain is rounding, which whitening would magnify.
    explained = within**2 @ weights <= epsilon(Xt) ** 1.5 * (Xt**2 @ weights)
    within = namespace(Xt).where(explained[:, None], 0, within)
    return WithinDesign(standard_design(within, weights), groups, effects)
