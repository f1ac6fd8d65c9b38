"""The design [D, X], for the interior point and for Newton's method."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.groups import Groups, joined, rounding_of_sums
from jaxqr._solver.core.interior_point import NormalSolver
from jaxqr._solver.fixed_effects.elimination import effects_solver

_LEAST_SCALE = 0.002  # of the mean weight


class ColumnsWithEffects(NamedTuple):
    """The dummies and `Xt`, (p, n), with any `weights` for the loss and `scales` for the rows."""

    Xt: Array
    groups: Groups
    weights: Array | None = None
    scales: Array | None = None

    def with_weights(self, weights: Array) -> "ColumnsWithEffects":
        """For the interior point, under `weights` of about one. The outcome must be `scaled` too.

        Rows that are scaled by their weights take the fewest steps. But that squares the weights
        in the normal equations, whose rounding would hide the lightest links between levels.
        """
        scales = namespace(weights).maximum(weights, _LEAST_SCALE * (weights > 0))
        return self._replace(weights=weights, scales=scales)

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights

    def scaled(self, values: Array) -> Array:
        return values if self.scales is None else values * self.scales

    def normal_weights(self, scaling: Array) -> Array:
        """The rows' weights in the normal equations."""
        return self._weighted(self.scaled(scaling))

    def fitted(self, coef: Array) -> Array:
        return self.scaled(self.groups.fitted(coef, self.Xt))

    def sums(self, values: Array) -> Array:
        values = self._weighted(values)
        return joined(self.groups.sums(values), self.Xt.dot(values))

    def of(self, fits: Any) -> "ColumnsWithEffects":
        return self

    def solver(self, scaling: Array, careful: bool) -> NormalSolver:
        usual = self.normal_weights(namespace(scaling).ones_like(scaling))
        solve = self.inverse(self.normal_weights(scaling), usual)

        def step(values: Array, score: Array | None) -> tuple[Array, Array]:
            coef = solve(self.sums(values) if score is None else self.sums(values) + score)
            return coef, self.fitted(coef)

        return step

    def inverse(self, weights: Array, usual: Array | None = None) -> Callable[[Array], Array]:
        """From s to ([D, X]'W [D, X])^-1 s, for these `weights` alone: see `effects_solver`.

        The slopes are those of X less its own effects under these weights, at a cost of n p^2.
        """
        xp, p, weighted = namespace(weights), len(self.Xt), self.Xt * weights
        of_effects = effects_solver(self.groups, weights, usual)
        sums = self.groups.sums(weighted)
        own_effects = of_effects(sums)
        matrix, whole = self._slopes_matrix(weights, weighted, sums, own_effects)
        # The ridge must cover the rounding of the matrix's parts.
        ridge = rounding_of_sums(weights) * (whole.diagonal() + whole.trace() / p)
        of_slopes = xp.cholesky_solver(matrix + xp.diag(ridge))

        def solve(score: Array) -> Array:
            by_level = self.groups.effects(score)
            slopes = of_slopes(self.groups.slopes(score) - own_effects.dot(by_level))
            return joined(of_effects(by_level) - slopes.dot(own_effects), slopes)

        return solve

    def _slopes_matrix(
        self, weights: Array, weighted: Array, sums: Array, own_effects: Array
    ) -> tuple[Array, Array]:
        """X'W X for X less its `own_effects`, (p, p); and the largest part that went into it."""
        whole = weighted.dot(self.Xt.T)
        return whole - sums.dot(own_effects.T), whole


class PartialledColumns(ColumnsWithEffects):
    """The same, but each step takes the effects out of the columns before it multiplies them.

    That is slower. It spares the slopes a ridge that grows with the number of levels, and that can
    cost the last steps of a large fit their feasible duals.
    """

    def _slopes_matrix(
        self, weights: Array, weighted: Array, sums: Array, own_effects: Array
    ) -> tuple[Array, Array]:
        within = self.groups.removed(self.Xt, own_effects)
        matrix = (within * weights).dot(within.T)
        return matrix, matrix
