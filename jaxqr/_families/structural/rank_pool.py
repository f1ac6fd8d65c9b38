"""The pool of the rank control, over the rows, tau1 and tau2.

At each tau2 the control is at its quantile, and `d` is the first stage's fit with the policy
applied to it. All tau2 share the outcome's coefficients.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqr._families.quantreg.standard_errors import combination_rows, on_few_combinations
from jaxqr._families.structural.estimator import RankControl
from jaxqr._families.structural.polynomials import evaluate
from jaxqr._families.structural.pool import (
    ControlVariatePlan,
    ControlVariatePooled,
    StructuralScenario,
    TreatmentAt,
)
from jaxqr._families.structural.rank_fit import RankFit
from jaxqr._families.structural.rank_standard_errors import (
    Block,
    Moves,
    OffsetLoadings,
    moves_of,
    offset_loadings,
    through_control,
)
from jaxqr._families.structural.ranks import in_d, with_constant
from jaxqr._inference.rows import Rows
from jaxqr._policies.estimator import Slopes, side_by_side
from jaxqr._policies.pool import QuantileProcess, shift_numbers
from jaxqr._policies.standard_errors import LevelEffects
from jaxqr._runtime.loops import in_batches
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import joined


class _Columns(NamedTuple):
    """The outcome's design at one tau2 or at several, as a function of the rows' numbers.

    `splines` are the A and B of the `control`. With `shifts` they have a first axis of those, and
    the rows that are asked for share theirs.
    """

    plain: RankControl
    means: Any
    scenario: StructuralScenario
    d: TreatmentAt
    control: Any
    splines: tuple[Any, Any]
    shifts: Any = None

    @staticmethod
    def at(plain: RankControl, means: Any, scenario: Any, d: Any, control: Any) -> "_Columns":
        splines = plain.model.splines(means, control[..., None])
        return _Columns(plain, means, scenario, d, control, splines)

    def _variables(self, rows: Any) -> Any:
        return self.plain.variables(
            self.scenario.x[:, rows], self.scenario.z[:, rows], self.d(rows)
        )

    def __call__(self, rows: Any) -> Any:
        shift = ... if self.shifts is None else self.shifts[rows][0]
        (shifts, scales), variables = (own[shift] for own in self.splines), self._variables(rows)
        given, d = evaluate(self.plain.model.outcome, variables), variables.d[..., None, :]
        Xt = np.empty((*d.shape[:-2], self.plain.model.size, d.shape[-1]))
        first, second = given.shape[-2], given.shape[-2] + shifts.shape[-2]
        Xt[..., :first, :], Xt[..., first:second, :] = given, shifts
        np.multiply(scales, d, out=Xt[..., second:, :])
        return Xt

    def slopes(self, rows: Any) -> tuple[Any, Any]:
        """At one tau2, the columns' slopes in `d` and in the control."""
        model, variables, control = self.plain.model, self._variables(rows), self.control[None]
        given = evaluate(in_d(model.outcome), variables)
        own = np.pad(self.splines[1], ((model.shifts, 0), (0, 0)))
        by_d = np.vstack([given, own.repeat(given.shape[1], axis=1)])
        return by_d, model.control_columns(self.means, variables.d, control, slope=True)


class _Gradient(NamedTuple):
    """That of m quantiles, along a first axis, in the parts of the fit; the effects' influence."""

    slopes: Any
    anchors: Any
    control: Any
    offsets: Any
    through_levels: Any


class RankPooled(ControlVariatePooled[RankControl, RankFit]):
    def first_coefs(self, fit: RankFit) -> Any:
        coefs, offsets = fit.first.coefs @ fit.ranks.transform.T, fit.ranks.offsets
        effects: Any = np.tile(offsets, (len(coefs), 1))
        return joined(effects, coefs)

    def first_columns(self, scenario: StructuralScenario, rows: Any) -> Any:
        at = scenario.at(0 * scenario.z[0, rows], rows)
        return with_constant(evaluate(self.plain.model.first, at), scenario.groups)

    def processes(
        self, rows: Rows, fit: RankFit, scenario: StructuralScenario
    ) -> list[QuantileProcess]:
        coef, columns = (
            fit.solution.coef,
            partial(_Columns.at, self.plain, fit.ranks.means, scenario),
        )
        pairs = zip(self.treated(fit, scenario), fit.first.control, strict=True)
        return [
            QuantileProcess(columns(*pair), coef, scenario.groups, np.isfinite(coef).all(1))
            for pair in pairs
        ]

    def shifted_columns(
        self, rows: Rows, fit: RankFit, scenario: StructuralScenario, outer: Any, members: list[Any]
    ) -> Any:
        d = self.shifted_treated(rows, fit, scenario, outer, members)
        columns = _Columns.at(self.plain, fit.ranks.means, scenario, d, outer @ fit.first.control)
        return columns._replace(shifts=shift_numbers(members))

    def own_columns(self, rows: Rows, fit: RankFit, process: int) -> Any:
        return fit.regression.Xt

    def through_fits(self, rows: Rows, fit: RankFit, slopes: list[Slopes]) -> Any:
        moves, block = moves_of(self.plain, rows, fit)
        parts = side_by_side(partial(self._gradient, rows, fit, moves), slopes, rows)
        gradient = _Gradient(*map(np.concatenate, zip(*parts, strict=True)))
        offsets = offset_loadings(self.plain, rows, gradient.offsets) if rows.groups else None
        size = combination_rows(gradient.slopes.swapaxes(0, 1), rows.groups)
        own = in_batches(_influence, block, size, moves, gradient[:3], offsets).T
        return own + gradient.through_levels if rows.groups else own

    def _gradient(self, rows: Rows, fit: RankFit, moves: Moves, slopes: Slopes) -> _Gradient:
        (scenario, pool, at, by_process), ranks, model = slopes, fit.ranks, self.plain.model
        count, coefs, taus, absorbed = (
            len(self.taus),
            fit.solution.coef,
            self.plain.taus[0],
            bool(rows.groups),
        )
        levels, first = (
            LevelEffects(rows, fit.regression.Xt),
            ranks.transform.T @ self.first_columns(scenario, at),
        )
        responses, known = self.responses(fit, slopes), np.nan_to_num(fit.slopes)
        in_slopes, in_offsets = np.zeros((count, *known.shape)), np.zeros((count, rows.groups.size))
        in_first, in_control = (
            np.zeros((count, *fit.first.coefs.shape)),
            np.zeros((count, len(pool.processes))),
        )
        in_effects = np.zeros((len(taus), count, rows.groups.size))
        for tau2, (process, by_fit) in enumerate(zip(pool.processes, by_process, strict=True)):
            Xt, (by_d, by_control), in_d_ = process.columns(at), process.columns.slopes(at), 0
            for index, in_values in enumerate(by_fit):
                in_columns = in_values.dot(Xt.T)
                in_slopes[:, index] += in_columns
                in_d_ += in_values * (known[index] @ by_d)
                in_control[:, tau2] += in_values @ (known[index, len(model.outcome) :] @ by_control)
                if absorbed:
                    in_effects[index] += process.groups.sums(in_values)
            in_fitted = in_d_ * responses[tau2]
            in_first[:, tau2] = in_fitted.dot(first.T)
            in_offsets += scenario.groups.sums(in_fitted) if absorbed else 0
        in_anchors, through_first = moves.from_first(in_first)
        in_anchors, through = in_anchors.sum(axis=1), np.zeros((count, len(rows.y) * absorbed))
        if absorbed:
            # The outcome's effects also make up for the errors in the control.
            errors, in_own = levels.errors(rows.y, coefs, taus), 0
            by_control = model.control_columns(ranks.means, rows.d[:, 0], ranks.control, slope=True)
            for index in np.flatnonzero(np.isfinite(coefs).all(axis=1)).tolist():
                less, in_errors = levels.through_effects(in_effects[index])
                in_slopes[:, index] -= less
                through += in_errors * errors(coefs[index], taus[index])
                in_own -= in_errors * (known[index, len(model.outcome) :] @ by_control)
            in_anchors += through_control(self.plain, ranks, moves.linearisation.centre, in_own)
            in_offsets -= rows.groups.sums(in_own * ranks.slopes)
        return _Gradient(in_slopes, in_anchors, in_control + through_first, in_offsets, through)


class RankPlan(ControlVariatePlan):
    pools = RankPooled


@portable
def _influence(block: Block, moves: Moves, gradient: Any, offsets: OffsetLoadings | None) -> Any:
    """That on m quantiles, (rows, m). A failed fit has no weight in them."""
    (in_slopes, in_anchors, in_control), fitted = gradient, moves.linearisation
    outcome, in_slopes = fitted.outcome, in_slopes.swapaxes(0, 1)
    Xt = outcome.within(block.design.T[None], block.rows.groups) * block.weights
    loadings = np.nan_to_num(outcome.bread.loadings(in_slopes))
    own = on_few_combinations(Xt, outcome.sides(block.numbers), moves.options.taus[0], loadings).T
    in_anchors = in_anchors + (in_slopes @ np.nan_to_num(outcome.by_first)).sum(axis=0)
    own += (in_anchors + in_control @ fitted.control) @ moves.on_anchors(block)
    own += in_control @ moves.on_own_control(block)
    if offsets is not None and fitted.offsets is not None:
        through = ((in_slopes @ np.nan_to_num(part)).sum(axis=0) for part in fitted.offsets[1])
        own += offsets.at(block) + OffsetLoadings(*through).at(block)
    return own.T
