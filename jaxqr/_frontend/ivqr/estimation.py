"""The passage from NumPy to the IVQR estimator and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators import ivqr
from jaxqr._estimators.candidates import Candidate, assess, family_of, fit_candidates
from jaxqr._estimators.first_stages import fit_first_stage, outcomes_of
from jaxqr._estimators.instrument_strength import conditional_walds
from jaxqr._estimators.instrumented import two_stage_least_squares
from jaxqr._estimators.inverse_search import misses
from jaxqr._frontend.estimation import Change
from jaxqr._frontend.formula_models import linear_regression
from jaxqr._frontend.linear_design import LinearDesign
from jaxqr._frontend.linear_estimation import LinearEstimation
from jaxqr._frontend.options import Options
from jaxqr._frontend.system_estimation import SystemEstimation
from jaxqr._frontend.table import Table
from jaxqr._inference.influence import Influence
from jaxqr._runtime.staging import in_float64


class Settings(NamedTuple):
    """See `ivqr.Problem`."""

    method: ivqr.Method
    taus: np.ndarray
    grid: np.ndarray | None
    norm: np.ndarray | None
    bandwidths: np.ndarray | None


class IVQREstimation(LinearEstimation):
    """The coefficients with their errors.

    Attributes:
        fit: The estimator's output, in NumPy.
        linearisation: What the errors rest on.
    """

    def __init__(self, design: LinearDesign, settings: Settings, options: Options) -> None:
        super().__init__(design, settings.taus, options)
        self.settings = settings
        method, taus, *rest = settings
        self._problem = ivqr.Problem._make([method, design.rows(), taus, self.sampling, *rest])
        problem = self.put(self._problem)
        fit = ivqr.fit_ivqr(problem)
        self.fit, self.linearisation = jax.device_get((fit, ivqr.linearise(problem, fit)))
        self._infer(self.fit.coef, self.linearisation.resolved)

    def influence(self, independent: bool) -> Influence:
        return ivqr.influence(self.fit, self.linearisation, independent)

    def _stand_in_taus(self) -> np.ndarray:
        return np.repeat(self.settings.taus, self.fit.coef.shape[1])

    def _resampler(self) -> tuple[Callable[[Array], Any], None]:
        return Partial(ivqr.reweighted_estimates, self._problem), None

    def refit(self, change: Change, cell: tuple[int, ...]) -> Table:
        method, taus, grid, norm, widths = self.settings
        # A grid was chosen for the data as they were.
        grid = grid if len(self.design.endogenous) > 2 else None
        at = list(cell)
        settings = Settings(method, taus[at], grid, norm, None if widths is None else widths[at])
        return IVQREstimation(change.of_design(self.design), settings, self.options).coefficients()

    def first_stage_walds(self) -> np.ndarray:
        """The strength of the least-squares first stage."""
        rows = self.put(self._problem.rows)
        first = fit_first_stage("ols", outcomes_of(rows, None), self._problem.taus, 0, None)
        return np.asarray(conditional_walds(rows, first, self.sampling))

    def misses(self) -> np.ndarray:
        """How far each effect seems to lie from the solution, in its standard errors."""
        if self.fit.found is None:
            return np.zeros((len(self.fit.coef), 1))
        steps = misses(self.fit.found.best, self.linearisation.around, self._problem.norm)
        return np.abs(steps) / self.std_errors(self.positions[:, -steps.shape[1] :])

    def least_squares(self) -> np.ndarray:
        """The coefficients of two-stage least squares."""
        with in_float64():
            return np.asarray(two_stage_least_squares(self.put(self._problem.rows)).coef)

    def wald(self, taus: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        """The statistic that tests each effect, a row of `alphas`, at its own quantile.

        It uses the instruments as they are. A projection on weak ones would carry the very shock
        that makes `d` endogenous.
        """
        if len(taus) == 0:
            return np.zeros(0)
        rows = self._problem.rows._replace(weight=self.fit.rows.weight)
        with in_float64():
            family = family_of(self.put(rows), self.options.rule, self.sampling)
            cold = np.full((len(taus), len(family.design.Xt)), np.nan)
            fits = fit_candidates(family, Candidate._make([taus, alphas, cold]))
            return np.asarray(assess(family, fits).wald)

    def without_instruments(self) -> SystemEstimation:
        """Plain quantile regression on the same columns."""
        design = self.design
        model = linear_regression(
            design.formula, self.sample, design.outcome, design.y, design.columns
        )
        with in_float64():
            return SystemEstimation(model, {"tau": self.settings.taus}, self.options)
