"""How the rows move a linear system's estimates through its first stage's fixed effects, alpha.

The influence on alpha is as large as rows times levels, so it is never formed. For an estimate with
the gradient A in alpha, where M holds the columns' effects and F the rows' w f,

    A infl_i(alpha) = w_i psi_i (b[levels of i] - A M' J^-1 x_i),  b = (D'F D)^+ A'.

x and J are as in `regression`. "Column" means a grid column: see `system`.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._estimators.triangular.linear_system import LinearSystem
from jaxqr._estimators.triangular.stage import Stage
from jaxqr._estimators.triangular.system import Average, Grid, Row
from jaxqr._inference.regression import ScoreJacobian
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import each
from jaxqr._runtime.programs import portable
from jaxqr._solver.fixed_effects.elimination import effects_solver
from jaxqr._solver.fixed_effects.least_squares import with_faint_rows


class Loadings(NamedTuple):
    """-A M' J^-1, (column, tau1, estimate, m), and b, (column, tau1, estimate, L)."""

    on_columns: Array
    on_levels: Array


class ThroughEffects(NamedTuple):
    """The `Loadings` of the outcome's coefficients, and of the structural effects.

    Each has those on the first stage's fit, and in a scaled system then those on its two quartiles.
    A hybrid's coefficients have none.
    """

    coefs: list[Loadings]
    effects: list[Loadings]


def through_effects(
    stages: tuple[Stage, ...], grid: Grid, average: Average, rows: Row
) -> ThroughEffects:
    """`stages` are the outcome's, the first stage's and any quartiles'."""
    columns = namespace(rows).arange(len(grid.first_coefs))
    return each(_in_column, columns, stages, grid, average, rows)


@portable
def _in_column(
    column: Array, stages: tuple[Stage, ...], grid: Grid, average: Average, rows: Row
) -> ThroughEffects:
    xp, system, average = namespace(rows), grid.system, namespace(rows).take_items(average, column)
    assert isinstance(system, LinearSystem)
    assert average.loadings is not None
    assert average.jacobian is not None
    moving, first_coefs = system.effect_terms.moving[0], grid.first_coefs[column]
    at = system.at_quantiles(first_coefs, rows, system.first_columns(rows))
    of_means = rows.groups.sums(moving.by_row(at, rows.share / rows.share.sum()))
    directly = average.loadings[..., moving.positions] @ of_means
    first = xp.take_items(stages[1].score_jacobian, (0, column))
    if not system.uses_control_variate:
        return ThroughEffects([], _loadings([directly], first, rows))

    assert stages[0].score_jacobian.levels is not None
    by_first = stages[0].score_jacobian.levels.by_first[column]
    by_coefs = average.jacobian[..., : system.sizes[0]]
    parts = [_loadings([by_first[:, :, 0], by_coefs @ by_first[:, :, 0] + directly], first, rows)]
    for place, sign in enumerate((-1, 1) * system.scaled):
        # The spread takes only the mean of the quartiles' effects.
        total = by_first[:, :, 1, : rows.groups.counts[0]].sum(axis=-1, keepdims=True)
        gradient = sign * total * rows.groups.sums(rows.weight / rows.weight.sum())
        fit = xp.take_items(stages[2].score_jacobian, (0, place))
        parts.append(_loadings([gradient, by_coefs @ gradient], fit, rows))
    return ThroughEffects(*map(list, zip(*parts, strict=True)))


def _loadings(gradients: list[Array], fit: ScoreJacobian, rows: Row) -> list[Loadings]:
    assert fit.levels is not None
    xp, groups, densities = namespace(rows), rows.groups, fit.densities
    column_effects = fit.levels.column_effects
    solve = effects_solver(groups, with_faint_rows(densities, rows.weight))

    def pseudo_inverse(gradient: Array) -> Array:
        # The product between the two solutions removes the levels that have no density.
        return solve(groups.sums(densities * groups.at_rows(solve(gradient))))

    return [
        Loadings(fit.bread.loadings(-own @ column_effects.T), xp.map(pseudo_inverse, own))
        for own in gradients
    ]
