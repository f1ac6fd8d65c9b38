"""Many refits of a formula's two stages at once: shortcuts for `resampling`.

Each stage's fits are one batch for the solver. The steps between them take the draws in turn.
"""

from typing import Any

from jaxqr._families.structural.fit import SystemFit, stack_first_stage
from jaxqr._families.structural.linear_system import LinearSystem
from jaxqr._families.structural.rank_fit import (
    RankFit,
    RankOptions,
    outcome_regression,
    through_formula,
    through_splines,
)
from jaxqr._families.structural.ranks import Ranks, at_quantiles, bandwidth_of, carried, trust
from jaxqr._families.structural.system import CellCoefs, Step, by_equation, relevance
from jaxqr._inference.regression import QUARTILES
from jaxqr._inference.rows import Rows, reweighted
from jaxqr._runtime.arrays import namespace
from jaxqr._solver.fits import Regression, fit_draws
from jaxqr._solver.fixed_effects.least_squares import least_squares


def rank_draws(options: RankOptions, rows: Rows, original: RankFit, multipliers: Any) -> list[Any]:
    """The estimates of `RankControl` under each row of `multipliers`."""
    (tau1, tau2), ranks, d, to_fine = options.taus, original.ranks, rows.d[:, 0], options.to_fine
    xp, anchors = namespace(rows), Regression(ranks.columns, d, rows.weight)
    squares = least_squares(ranks.columns, rows.weight).reweighted(multipliers)
    shares = squares.weights / squares.weights.sum(axis=1, keepdims=True)
    widths = xp.array([*map(bandwidth_of(d), d - squares.fitted(d), shares)])
    coefs = fit_draws(
        anchors, xp.asarray(options.model.anchors.taus), ranks.anchors, multipliers, widths
    )

    model, parts, factors = options.model, [], xp.empty_like(multipliers)
    generated = xp.empty((len(coefs), model.shifts + model.scales, len(d)))
    for at, (coef, own) in enumerate(zip(coefs, multipliers, strict=True)):
        drawn = reweighted(rows, own)
        means, _, *places = carried(anchors._replace(weights=drawn.weight), to_fine, coef)
        found = Ranks(*ranks[:3], coef, widths[at], means, None, *places)
        first = at_quantiles(found, to_fine, tau2, drawn.weight, rows.groups, None)
        generated[at] = model.control_columns(means, d, found.control)
        factors[at] = own * trust(model.anchors, found.places)
        mean_d, given, *_ = through_formula(options, drawn, found, first.coefs)
        parts.append((first.coefs, given, means, first.control, mean_d))
    firsts, given, means, control, mean_d = map(xp.array, zip(*parts, strict=True))
    matrix = xp.concatenate([given, through_splines(model, means, control, mean_d)], axis=-1)
    outcome = outcome_regression(options, rows, ranks)._replace(weights=rows.weight)
    slopes = fit_draws(outcome, tau1, original.slopes, factors, last_columns=generated)
    instruments = firsts @ ranks.transform[-rows.z.shape[1] :].T
    return [slopes, instruments, control[..., None], slopes[:, None] @ matrix.mT]


def system_draws(rows: Rows, taus: Any, original: SystemFit, multipliers: Any) -> list[Any]:
    """The `estimates` of a `LinearSystem` under each row of `multipliers`."""
    system, xp, (tau1, tau2), count = original.grid.system, namespace(rows), taus, rows.z.shape[1]
    assert isinstance(system, LinearSystem)
    seen = system.prepared(by_equation(rows))
    draws = [seen._replace(weight=seen.weight * own, share=seen.share * own) for own in multipliers]
    Zt, (outcome, *stages) = system.first_columns(seen), original.all_stages
    # As `instrument_covariance`.
    squares = least_squares(Zt, rows.weight).reweighted(multipliers)
    root = xp.solve_triangular(squares.transform[-count:, -count:], xp.eye(count))
    covariances = root.T @ xp.inv(squares.white_inverse[:, -count:, -count:]) @ root
    covariances /= squares.weights.sum(axis=1)[:, None, None]
    regression = Regression(Zt, rows.d[:, 0], rows.weight).standardised()
    firsts = [
        fit_draws(regression, own, stage.coef[0], multipliers)[:, None]
        for own, stage in zip((tau2, xp.array(QUARTILES)), stages, strict=False)
    ]

    def stacked(at: int) -> Any:
        spread = system.spread_coefs(firsts[-1][at], xp.zeros((1, 2, 0)), draws[at])
        moves = relevance(Step(system, 1), draws[at], firsts[0][at], covariances[at]).moves
        return stack_first_stage(firsts[0][at], xp.zeros(0), moves, spread)

    first_coefs, seconds = xp.array([*map(stacked, range(len(draws)))]), []
    for at, starts in enumerate(outcome.coef):
        Xt, generated = Step(system, 0).tangent(starts[0], outcome.first_coefs[at], seen)[0], None
        if system.scaled:
            generated = xp.map(lambda own: system.generated_columns(own, seen), first_coefs[:, at])
        elif system.uses_control_variate:
            # Draws go together as the values of tau2 do.
            generated = system.generated_columns(first_coefs[:, at], seen)
            generated = generated.reshape(len(draws), -1, len(rows.y))
        regression = Regression(Xt, rows.y, rows.weight)
        seconds.append(fit_draws(regression, tau1, starts, multipliers, last_columns=generated))
    coefs = xp.stack(seconds, axis=1)
    cells = xp.broadcast_to(coefs, (len(coefs), len(tau2), *coefs.shape[2:]))
    grids = (CellCoefs(system, *own) for own in zip(covariances, cells, first_coefs, strict=True))
    effects = [system.average(*own, False).effects for own in zip(grids, draws, strict=True)]
    return [coefs, *firsts, xp.array(effects)]
