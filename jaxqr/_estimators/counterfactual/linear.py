"""The pools of the models with one axis of quantiles: `quantreg`, `ivqr` and `mmqr`."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqr._estimators.counterfactual.estimator import Pooled, PooledFit, Slopes, flat_root
from jaxqr._estimators.counterfactual.levels import Levels
from jaxqr._estimators.counterfactual.pool import Sheet
from jaxqr._estimators.mmqr.estimator import LinearisedMMQR
from jaxqr._estimators.split_panel import SplitFit, SplitPanel
from jaxqr._estimators.triangular.combinations import on_combinations
from jaxqr._estimators.triangular.estimator import by_equation
from jaxqr._inference.influence import on_combined_estimates
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._solver.core.groups import Groups, joined

_LEAST_DENSITY = 0.25  # of the one that the neighbouring quantiles on the grid imply


class Regressors(NamedTuple):
    """A scenario: the columns, (p, n), in the order of `Rows.regressors`, and the rows' levels."""

    Xt: Any
    groups: Groups

    def columns(self, rows: Any) -> Any:
        return self.Xt[:, rows]


class _Gradient(NamedTuple):
    """That of both pools' quantiles in each fit's slopes, (K, m, p); the effects' influence."""

    slopes: Any
    through_levels: Any


class LinearPooled(Pooled):
    """Its scenarios are `Regressors`."""

    @abstractmethod
    def coefs(self, fit: Any) -> Any:
        """The fits, (K, L + p)."""

    def sheets(self, rows: Rows, fit: Any, scenario: Regressors) -> list[Sheet]:
        coef = self.coefs(fit)
        good = np.isfinite(coef).all(axis=1)
        return [Sheet(scenario.columns, coef, scenario.groups, good)]

    def shifted_columns(
        self, rows: Rows, fit: Any, scenario: Regressors, outer: Any, members: list[Any]
    ) -> Any:
        return scenario.columns

    def _errors(self, rows: Rows, fit: Any, levels: Levels) -> Callable[[int], Any]:
        coefs, (taus,) = self.coefs(fit), self.plain.quantiles.values()
        errors = levels.errors(rows.y, coefs, taus)
        return lambda at: errors(coefs[at], taus[at])

    def _gradient(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> _Gradient:
        levels = Levels(rows, rows.regressors if rows.groups else None)
        errors, gradients, through = self._errors(rows, fit, levels), [], []
        for _, pool, at, by_sheet in slopes:
            (sheet,), (by_fit,), own = pool.sheets, by_sheet, list[Any]()
            Xt, total = (
                sheet.columns(at),
                np.zeros((len(self.taus), len(rows.y) * bool(rows.groups))),
            )
            for index, in_values in enumerate(by_fit):
                in_slopes, in_errors = levels.split(in_values, Xt, sheet.groups)
                own.append(in_slopes)
                if rows.groups and sheet.weights[index]:
                    total += in_errors * errors(index)
            gradients.append(own)
            through.append(total)
        return _Gradient(np.hstack(gradients), np.vstack(through) if rows.groups else 0)


class QuantilePooled(LinearPooled):
    """For a `TriangularSystem` of one equation."""

    def coefs(self, fit: Any) -> Any:
        return joined(fit.stages[0].effects[0], fit.stages[0].solution.coef[0])

    def through_fits(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> Any:
        gradient, through_levels = self._gradient(rows, fit, slopes)
        own = on_combinations(by_equation(rows), fit, self.plain.taus, [gradient[None]])
        return own + through_levels


class IVQRPooled(LinearPooled):
    """For an `IVQR`."""

    def coefs(self, fit: Any) -> Any:
        return fit.coef

    def through_fits(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> Any:
        gradient, through_levels = self._gradient(rows, fit, slopes)
        influence = self.plain.influence(rows, fit, False)
        return on_combined_estimates(influence, _flat(gradient)) + through_levels


@dataclass(frozen=True)
class MMQRPooled(LinearPooled):
    """For an `MMQR`, whose slopes are the last of its estimates.

    Its split-panel jackknife is no fixed combination of three fits, so it must come before the
    pools. For that, `later` is that of `SplitPanel`.
    """

    later: Any = None

    def _in_halves(self, rows: Rows, fit: Any) -> tuple[SplitPanel, SplitFit]:
        split = SplitPanel(self.plain, self.later)
        return split, split.beside(rows, Sampling(np.arange(len(rows.y))), fit)

    def slope_changes(self, rows: Rows, fit: Any) -> Any:
        if self.later is not None:
            split, fits = self._in_halves(rows, fit)
            return split.estimates(rows, fits).coef - fit.moments.estimates.coef
        found = None if self.panel is None else self.plain.panel_correction(rows, fit, self.panel)
        return None if found is None else found.change.coef

    def coefs(self, fit: Any) -> Any:
        (location, scale), (*_, q, coef) = fit.moments.effects, fit.moments.estimates
        return joined(location + q[:, None] * scale, coef)

    def _errors(self, rows: Rows, fit: Any, levels: Levels) -> Callable[[int], Any]:
        (location, scale), own = fit.moments.effects, fit.moments.estimates
        both: Any = np.stack([joined(location, own.location), joined(scale, own.scale)])
        fitted, sigma = rows.groups.fitted(both, rows.regressors) if rows.groups else (0, 0)
        residual = rows.y - fitted
        above = np.average(residual > 0, weights=rows.weight)
        scale_error = 2 * residual * ((residual > 0) - above) - sigma
        return lambda at: residual + own.q[at] * scale_error

    def _in_estimates(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> tuple[Any, Any]:
        """The gradient in all the estimates, (m, estimates); and the effects' influence."""
        in_q, scale = [], fit.moments.effects[1]
        if rows.groups:
            # The scale's effects are multiplied by q too.
            scale = (
                scale + fit.moments.estimates.scale @ Levels(rows, rows.regressors).column_effects
            )

        def noting(own: Slopes) -> Any:
            in_q.append(noted := list[Any]())
            for in_values in next(own.by_sheet):
                at_rows = own.scenario.groups.at_rows(scale) if rows.groups else 0 * in_values[0]
                noted.append(in_values @ at_rows)
                yield in_values

        noted = [own._replace(by_sheet=[noting(own)]) for own in slopes]
        gradient, through_levels = self._gradient(rows, fit, noted)
        _, count, size = gradient.shape
        parts = np.zeros((count, 2 * size)), np.hstack(in_q).T, _flat(gradient)
        return np.hstack(parts), through_levels

    def through_fits(self, rows: Rows, fit: Any, slopes: list[Slopes]) -> Any:
        gradient, through_levels = self._in_estimates(rows, fit, slopes)
        influence = self.plain.influence(rows, _with_least_density(fit), False)
        if self.later is not None:
            split, fits = self._in_halves(rows, fit)
            influence = split.influence(rows, SplitFit(*map(_with_least_density, fits)), False)
        return on_combined_estimates(influence, gradient) + through_levels

    def covariance_root(self, fit: PooledFit) -> Any:
        if (root := self.plain.covariance_root(_with_least_density(fit.fit))) is None:
            return None
        with np.errstate(all="ignore"):
            through_rows, slopes = self.linearised(fit.rows, fit)
            gradient, through_levels = self._in_estimates(fit.rows, fit.fit, slopes)
        return flat_root(np.hstack([gradient @ root, through_rows + through_levels]))


def _with_least_density(fit: Any) -> Any:
    """The outermost densities rest on the largest errors, which a scale near zero makes huge."""
    if not isinstance(fit, LinearisedMMQR):
        return fit  # With instruments, the scale has a floor.
    _, taus, density, _ = fit.linearisation
    sparsity = np.gradient(fit.moments.estimates.q, taus)
    least = _LEAST_DENSITY / np.where(sparsity > 0, sparsity, np.inf)
    floored: Any = np.fmax(density, least)
    return fit._replace(linearisation=fit.linearisation._replace(density=floored))


def _flat(gradient: Any) -> Any:
    """From (K, m, p) to (m, K p)."""
    return gradient.swapaxes(0, 1).reshape(gradient.shape[1], -1)
