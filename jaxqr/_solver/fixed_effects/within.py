"""A design's columns less their own fixed effects, which only renames the effects of a fit."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.fixed_effects.absorb import absorb, absorb_each
from jaxqr._solver.fixed_effects.elimination import effects_solver
from jaxqr._solver.groups import Groups
from jaxqr._solver.linalg import epsilon, masked
from jaxqr._solver.problem import Design, standard_design

# Of the mean density. So little decides only what no row near the fit does.
_FAINT = 1e-9


class WithinDesign(NamedTuple):
    """The standard `design` of the columns less their least-squares `column_effects`, (p, L)."""

    design: Design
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
