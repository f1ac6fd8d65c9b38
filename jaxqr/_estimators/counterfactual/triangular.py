"""The pool of the control variate, over the rows, tau1 and tau2.

At each tau2, `d` is the first stage's fit with the policy applied to it, and v is zero. So the
first stage moves the pool through that `d`, as well as through the outcome's coefficients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqr._estimators.counterfactual.estimator import Pooled, PooledFit, Slopes, side_by_side
from jaxqr._estimators.counterfactual.levels import Levels
from jaxqr._estimators.counterfactual.pool import Sheet, groups_at
from jaxqr._estimators.triangular import polynomials
from jaxqr._estimators.triangular.combinations import on_combinations
from jaxqr._estimators.triangular.estimator import by_equation
from jaxqr._estimators.triangular.stage import Stage
from jaxqr._estimators.triangular.system import Step
from jaxqr._inference.regression import QUARTILES
from jaxqr._inference.rows import Rows
from jaxqr._solver.core.groups import Groups, joined

_STEP = 0.05  # of the spread of d; so long a one also sees the jumps of a policy, on average
_RESOLUTION = 0.01  # Two axes together resolve more than a step of either.


class Exogenous(NamedTuple):
    """A scenario: `x` and `z`, with the rows last, and the rows' levels.

    `treat` takes values of `d`, (tau2, n), to those under the policy, in place; None leaves them.
    """

    x: Any
    z: Any
    groups: Groups
    treat: Callable[[Any], Any] | None

    def at(self, d: Any, rows: Any) -> polynomials.Values:
        d = d[..., rows]
        return polynomials.Values(d, 0 * d, self.x[:, rows], self.z[:, rows])


def _coefs(stage: Stage, column: int = 0) -> Any:
    return joined(stage.effects[column], stage.solution.coef[column])


class TriangularPooled(Pooled):
    """For a `TriangularSystem` of two equations, with a control variate. See `Exogenous`."""

    @property
    def step(self) -> float:
        return _RESOLUTION

    def first_coefs(self, fit: Any) -> Any:
        """The first stage's, (tau2, L + m)."""
        return _coefs(fit.stages[1])

    def own_columns(self, rows: Rows, fit: Any, sheet: int) -> Any:
        stage = fit.stages[0]
        coefs = stage.solution.coef[sheet, 0], stage.given.first_coefs[sheet]
        return Step(self.plain.system, 0).tangent(*coefs, by_equation(rows))[0]

    def first_columns(self, scenario: Exogenous, rows: Any) -> Any:
        d = np.broadcast_to(0.0, scenario.z.shape[1])
        return polynomials.evaluate(self.plain.system.columns[1], scenario.at(d, rows))

    def _fitted(self, fit: Any, scenario: Exogenous) -> Any:
        """`d` before the policy. A fit that failed takes another's, which has no weight."""
        coefs = self.first_coefs(fit)
        good = np.isfinite(coefs).all(axis=1)
        coefs = np.where(good[:, None], coefs, coefs[good.argmax()])
        return scenario.groups.fitted(coefs, self.first_columns(scenario, slice(None)))

    def treated(self, fit: Any, scenario: Exogenous) -> Any:
        """`d` under the policy, (tau2, n)."""
        fitted = self._fitted(fit, scenario)
        return scenario.treat(fitted) if scenario.treat and np.isfinite(fitted).all() else fitted

    def sheets(self, rows: Rows, fit: Any, scenario: Exogenous) -> list[Sheet]:
        treated = self.treated(fit, scenario)
        coefs = [_coefs(fit.stages[0], column) for column in range(len(treated))]
        return [
            Sheet(
                _Columns(self.plain.system, scenario, d),
                own,
                scenario.groups,
                np.isfinite(own).all(1),
            )
            for d, own in zip(treated, coefs, strict=True)
        ]

    def shifted_columns(
        self, rows: Rows, fit: Any, scenario: Exogenous, outer: Any, members: list[Any]
    ) -> Any:
        d = self.shifted_treated(rows, fit, scenario, outer, members)
        return _Columns(self.plain.system, scenario, d)

    def shifted_treated(
        self, rows: Rows, fit: Any, scenario: Exogenous, outer: Any, members: list[Any]
    ) -> Any:
        """`treated`, at each row's shifted tau2."""
        # The formula and the policy may have no value beyond both the data and the fits.
        ends = [(own.min(), own.max()) for own in (self._fitted(fit, scenario), rows.d)]
        coefs, d = np.nan_to_num(self.first_coefs(fit)), np.empty((outer.shape[1], len(rows.y)))
        for interpolation, own in zip(outer, members, strict=True):
            groups, columns = groups_at(scenario.groups, own), self.first_columns(scenario, own)
            d[:, own] = groups.fitted(interpolation @ coefs, columns).clip(
                np.min(ends), np.max(ends)
            )
        return scenario.treat(d) if scenario.treat else d

    def mean_change(self, fit: PooledFit, index: int) -> float:
        """How far the policy of one scenario moves the fitted `d`, on average over its pool."""
        pool, fitted = fit.pools[index], self._fitted(fit.fit, self.scenarios[index])
        pairs = zip(pool.sheets, fitted, strict=True)
        return sum(own.weights.sum() * (pool.share @ abs(own.columns.d - d)) for own, d in pairs)

    def more_outside(self, fit: PooledFit, index: int, as_they_are: Exogenous) -> float:
        """How much more of one pool has a `d` beyond the sample's, than of that of the data."""
        pool, low, high = fit.pools[index], fit.rows.d.min(), fit.rows.d.max()

        def outside(d: Any) -> float:
            return pool.share @ ((d < low) | (d > high))

        pairs = zip(pool.sheets, self._fitted(fit.fit, as_they_are), strict=True)
        return sum(own.weights.sum() * (outside(own.columns.d) - outside(d)) for own, d in pairs)

    def through_fits(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> Any:
        parts = side_by_side(partial(self._gradients, rows, fit), slopes, rows)
        *gradients, through_levels = (
            np.concatenate(own, axis=-2) for own in zip(*parts, strict=True)
        )
        own = on_combinations(
            by_equation(rows), fit, self.plain.taus, gradients[: len(fit.all_stages)]
        )
        return own + through_levels if rows.groups else own

    def _gradients(self, rows: Rows, fit: Any, slopes: Slopes) -> tuple[Any, ...]:
        """Those in the coefficients of the three stages; and the influence through any effects."""
        (scenario, pool, at, by_sheet), system, own_rows = (
            slopes,
            self.plain.system,
            by_equation(rows),
        )
        count, (taus, first_taus), absorbed = len(self.taus), self.plain.taus, bool(rows.groups)
        own_first: Any = system.first_columns(own_rows) if absorbed else None
        first_levels, first = Levels(rows, own_first), self.first_columns(scenario, at)
        first_errors = first_levels.errors(own_rows.y[1], _coefs(fit.stages[1]), first_taus)
        in_outcome = np.zeros((len(first_taus), len(taus), count, system.sizes[0]))
        in_first, in_quartiles = (np.zeros((1, k, count, len(first))) for k in (len(first_taus), 2))
        through = np.zeros((count, len(rows.y) * absorbed))
        responses, in_spread = self.responses(fit, slopes), np.zeros(())

        def add(total: Any, in_fitted: Any, Xt: Any, groups: Groups, coef: Any, tau: float) -> None:
            nonlocal through
            in_slopes, in_errors = first_levels.split(in_fitted, Xt, groups)
            total += in_slopes
            if absorbed:
                through += in_errors * first_errors(coef, tau)

        for column, (sheet, by_fit) in enumerate(zip(pool.sheets, by_sheet, strict=True)):
            if not sheet.weights.any():
                continue
            own = _OwnRows(rows, fit, column, taus)
            Xt, by_d, in_d = sheet.columns(at), sheet.columns.slopes(at), 0
            for index, in_values in enumerate(by_fit):
                in_outcome[column, index], in_errors = own.levels.split(in_values, Xt, sheet.groups)
                in_d += in_values * (sheet.groups.slopes(sheet.coef[index]) @ by_d)
                if absorbed and sheet.weights[index]:
                    through += own.take(index, in_errors)
            fitted = partial(
                add, in_first[0, column], coef=_coefs(fit.stages[1])[column], tau=first_taus[column]
            )
            fitted(in_d * responses[column], first, sheet.groups)
            if absorbed:
                fitted(own.in_first_stage[0], own_first, rows.groups)
                in_spread = in_spread + own.in_first_stage[-1]
        for place, sign in enumerate((-1, 1) * (absorbed and system.scaled)):
            coef, tau = _coefs(fit.quartiles)[place], QUARTILES[place]
            # The spread has the quartiles' slopes, and the mean of their effects.
            evenly = np.outer(in_spread.sum(axis=-1), rows.weight / rows.weight.sum())
            add(in_quartiles[0, place], sign * evenly, own_first, rows.groups, coef, tau)
            in_quartiles[0, place] += sign * (in_spread - evenly) @ own_first.T
        return in_outcome, in_first, in_quartiles, through

    def responses(self, fit: Any, slopes: Slopes) -> Any:
        """The slope of the policy's `d` in the fitted one, (tau2, rows)."""
        scenario, pool, at, _ = slopes
        if scenario.treat is None:
            return np.ones(len(pool.sheets))
        fitted = self._fitted(fit, scenario)
        # Steps of both signs leave the column's mean, which a policy may read, as it is.
        steps = (
            _STEP * fitted[:, at].std() * np.random.default_rng(0).choice([-1, 1], fitted.shape[1])
        )
        fitted += steps
        moved = scenario.treat(fitted)[:, at]
        return (moved - [sheet.columns.d[at] for sheet in pool.sheets]) / steps[at]


class _Columns(NamedTuple):
    """The outcome's design at one tau2, as a function of the rows' numbers."""

    system: Any
    scenario: Exogenous
    d: Any

    def __call__(self, rows: Any) -> Any:
        return polynomials.evaluate(self.system.columns[0], self.scenario.at(self.d, rows))

    def slopes(self, rows: Any) -> Any:
        """The columns' slopes in `d`."""
        by_d = tuple(
            tuple(
                slope for variable, slope in polynomials.slopes(column) if variable == polynomials.D
            )
            for column in self.system.columns[0]
        )
        return polynomials.evaluate(by_d, self.scenario.at(self.d, rows))


class _OwnRows:
    """The outcome's fixed effects at one tau2, which also make up for the first stage's errors.

    Attributes:
        in_first_stage: The gradient so far in its fitted values, and in any spread: (k, m, n).
    """

    def __init__(self, rows: Rows, fit: Any, column: int, taus: Any) -> None:
        self.levels = Levels(rows._replace(groups=Groups()), None)
        self.in_first_stage: Any = 0
        if not rows.groups:
            return
        system, own, stage = fit.grid.system, by_equation(rows), fit.stages[0]
        slopes, first_coefs = stage.solution.coef[column], stage.given.first_coefs[column]
        self.levels = Levels(rows, Step(system, 0).tangent(slopes[0], first_coefs, own)[0])
        self._coefs, self._taus = _coefs(stage, column), taus
        self._errors = self.levels.errors(rows.y, self._coefs, taus)
        ((self._by_variate, _),) = system.variate_slopes(0, slopes, first_coefs, own)
        self._factors = system.effect_slopes(first_coefs, own)

    def take(self, index: int, in_errors: Any) -> Any:
        """The influence through one fit's effects, from the gradient in its errors."""
        self.in_first_stage -= in_errors * self._by_variate[index] * self._factors[:, None]
        return in_errors * self._errors(self._coefs[index], self._taus[index])
