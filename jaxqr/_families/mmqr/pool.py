"""A policy after `mmqr`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from jaxqr._families.mmqr.estimator import LinearisedMMQR, QuantilesViaMoments
from jaxqr._families.mmqr.standard_errors import LinearisedInstrumented
from jaxqr._inference.influence import on_combined_estimates
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import KnownCovariance, SplitFit, SplitPanel
from jaxqr._model.panels import halves
from jaxqr._policies.estimator import (
    LinearPooled,
    Pooled,
    PooledFit,
    Slopes,
    flat_gradient,
    flat_root,
)
from jaxqr._policies.plan import LinearPlan
from jaxqr._policies.standard_errors import LevelEffects
from jaxqr._solver.core.groups import joined

_LEAST_DENSITY = 0.25  # of the one that the neighbouring quantiles on the grid imply


_Fit = LinearisedMMQR | LinearisedInstrumented


@dataclass(frozen=True)
class MMQRPooled(LinearPooled[QuantilesViaMoments[Any], _Fit]):
    """For an `MMQR`, whose slopes are the last of its estimates.

    Its split-panel jackknife is no fixed combination of three fits, so it must come before the
    pools. For that, `second_half` is that of `SplitPanel`.
    """

    second_half: Any = None

    def _in_halves(self, rows: Rows, fit: _Fit) -> tuple[SplitPanel[_Fit], SplitFit[_Fit]]:
        split = SplitPanel(self.plain, self.second_half)
        return split, split.beside(rows, Sampling(np.arange(len(rows.y))), fit)

    def slope_changes(self, rows: Rows, fit: _Fit) -> Any:
        if self.second_half is not None:
            split, fits = self._in_halves(rows, fit)
            return split.estimates(rows, fits).coef - fit.moments.estimates.coef
        found = None if self.panel is None else self.plain.panel_correction(rows, fit, self.panel)
        return None if found is None else found.change.coef

    def coefs(self, fit: _Fit) -> Any:
        (location, scale), (*_, q, coef) = fit.moments.effects, fit.moments.estimates
        return joined(location + q[:, None] * scale, coef)

    def _errors(self, rows: Rows, fit: _Fit, levels: LevelEffects) -> Callable[[int], Any]:
        (location, scale), own = fit.moments.effects, fit.moments.estimates
        both: Any = np.stack([joined(location, own.location), joined(scale, own.scale)])
        fitted, sigma = rows.groups.fitted(both, rows.regressors) if rows.groups else (0, 0)
        residual = rows.y - fitted
        above = np.average(residual > 0, weights=rows.weight)
        scale_error = 2 * residual * ((residual > 0) - above) - sigma
        return lambda at: residual + own.q[at] * scale_error

    def _in_estimates(self, rows: Rows, fit: _Fit, slopes: list[Slopes]) -> tuple[Any, Any]:
        """The gradient in all the estimates, (m, estimates); and the effects' influence."""
        in_q, scale = [], fit.moments.effects[1]
        if rows.groups:
            # The scale's effects are multiplied by q too.
            scale = (
                scale
                + fit.moments.estimates.scale @ LevelEffects(rows, rows.regressors).column_effects
            )

        def noting(own: Slopes) -> Any:
            in_q.append(noted := list[Any]())
            for in_values in next(own.by_process):
                at_rows = own.scenario.groups.at_rows(scale) if rows.groups else 0 * in_values[0]
                noted.append(in_values @ at_rows)
                yield in_values

        noted = [own._replace(by_process=[noting(own)]) for own in slopes]
        gradient, through_levels = self._gradient(rows, fit, noted)
        _, count, size = gradient.shape
        parts = np.zeros((count, 2 * size)), np.hstack(in_q).T, flat_gradient(gradient)
        return np.hstack(parts), through_levels

    def through_fits(self, rows: Rows, fit: _Fit, slopes: list[Slopes]) -> Any:
        gradient, through_levels = self._in_estimates(rows, fit, slopes)
        influence = self.plain.influence(rows, _with_least_density(fit), False)
        if self.second_half is not None:
            split, fits = self._in_halves(rows, fit)
            influence = split.influence(rows, SplitFit(*map(_with_least_density, fits)), False)
        return on_combined_estimates(influence, gradient) + through_levels

    def known_covariance(
        self, rows: Rows, fit: PooledFit[_Fit], independent: bool
    ) -> KnownCovariance:
        root = self.plain.known_covariance(rows, _with_least_density(fit.fit), False).root
        if root is None:
            return KnownCovariance()
        with np.errstate(all="ignore"):
            through_rows, slopes = self.linearised(fit.rows, fit)
            gradient, through_levels = self._in_estimates(fit.rows, fit.fit, slopes)
        return KnownCovariance(
            flat_root(np.hstack([gradient @ root, through_rows + through_levels]))
        )


class MMQRPlan(LinearPlan):
    pools = MMQRPooled

    def halved(self, pooled: Pooled[Any, Any]) -> MMQRPooled:
        return replace(cast(MMQRPooled, pooled), second_half=halves(self.fitted.sample))


def _with_least_density(fit: _Fit) -> _Fit:
    """The outermost densities rest on the largest errors, which a scale near zero makes huge."""
    if not isinstance(fit, LinearisedMMQR):
        return fit  # With instruments, the scale has a floor.
    _, taus, density, _ = fit.linearisation
    sparsity = np.gradient(fit.moments.estimates.q, taus)
    least = _LEAST_DENSITY / np.where(sparsity > 0, sparsity, np.inf)
    floored: Any = np.fmax(density, least)
    return fit._replace(linearisation=fit.linearisation._replace(density=floored))
