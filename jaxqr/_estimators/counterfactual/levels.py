"""How a pool's quantiles move with a fit's fixed effects.

Write a fitted value as x'beta + alpha = (x less its effects)'beta + a. To first order `a` is free
of the slopes, and errs by the least-squares effects of the rows' errors: psi / f in an exact fit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._inference.rows import Rows
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.losses import symmetric_score
from jaxqr._solver.core.solution import clean_residuals, residual_resolution
from jaxqr._solver.fixed_effects.elimination import effects_solver

_LEAST_SPREAD = 0.1  # of the mean one
_STEPS = 0.02, 0.12


class Levels:
    """The fixed effects of a regression on `Xt`, (p, n). There may be none."""

    def __init__(self, rows: Rows, Xt: Any) -> None:
        self._groups, self._weights, self._Xt = rows.groups, rows.weight, Xt
        if rows.groups:
            self._solve = effects_solver(rows.groups, rows.weight)
            self.column_effects = self._solve(rows.groups.sums(Xt * rows.weight))

    def split(self, slopes: Any, Xt: Any, groups: Groups) -> tuple[Any, Any]:
        """From `slopes`, (m, rows), in the fitted values at rows with these columns and levels.

        Returns:
            The gradient in beta, (m, p); and that in each of the sample's errors, (m, n), or zero.
        """
        if not groups:
            return slopes.dot(Xt.T), 0
        less, by_errors = self.through_effects(groups.sums(slopes))
        return slopes.dot(Xt.T) - less, by_errors

    def through_effects(self, sums: Any) -> tuple[Any, Any]:
        """From a gradient in the effects, (m, L), to minus that in beta, and that in the errors."""
        return sums @ self.column_effects.T, self._groups.at_rows(self._solve(sums)) * self._weights

    def keeping_means(self, change: Any) -> Any:
        """A change of beta, (..., p), with that of the effects that leaves each level's mean."""
        return joined(-change @ self.column_effects, change)

    def errors(self, y: Any, coefs: Any, taus: Any) -> Callable[[Any, float], Any]:
        """From one exact fit and its quantile to psi / f, (n,).

        A kernel cannot find a level's density from its few rows. So 1 / f is the slope of the mean
        fitted quantile over the `coefs` at `taus`, times the level's relative spread.
        """
        groups, weights = self._groups, self._weights
        if not groups:
            return lambda *_: 0
        good = np.isfinite(coefs).all(axis=1)
        coefs, taus, total = coefs[good], taus[good], weights.sum()
        if len(taus) < 2:
            return lambda *_: np.nan
        means = coefs @ np.append(groups.sums(weights), self._Xt @ weights) / total
        low, high = coefs[[len(taus) // 5, -1 - len(taus) // 5]]
        spread: Any = groups.at_rows(
            self._solve(groups.sums(groups.fitted(high - low, self._Xt) * weights))
        )
        spread = np.maximum(spread * total / (spread @ weights), _LEAST_SPREAD)
        # A level's fitted quantile rises in steps of one row.
        step = np.clip(groups.rank(weights) / np.sum(weights > 0), *_STEPS)
        resolution = residual_resolution(y, weights)

        def of_fit(coef: Any, tau: Any) -> Any:
            ends = np.clip([tau - step, tau + step], taus[0], taus[-1])
            sparsity = np.diff(np.interp(ends, taus, means)) / np.diff(ends)
            residual = clean_residuals(self._Xt, y, coef, resolution, groups)
            return symmetric_score(residual, tau) * spread * sparsity

        return of_fit
