"""The passage from NumPy to the two-stage estimator and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators import two_stage_errors
from jaxqr._estimators.instrument_strength import conditional_walds
from jaxqr._estimators.two_stage import Method, Problem, fit_two_stage
from jaxqr._frontend.estimation import Change
from jaxqr._frontend.linear_design import LinearDesign
from jaxqr._frontend.linear_estimation import LinearEstimation
from jaxqr._frontend.options import Options
from jaxqr._frontend.table import Table
from jaxqr._inference.influence import Influence


class Settings(NamedTuple):
    """See `two_stage.Problem`."""

    method: Method
    taus: np.ndarray
    q: np.ndarray | None


class TwoStageEstimation(LinearEstimation):
    """The coefficients and the corrected intercept, with their errors.

    Attributes:
        fit: The estimator's output, in NumPy.
    """

    def __init__(self, design: LinearDesign, settings: Settings, options: Options) -> None:
        super().__init__(design, settings.taus, options)
        self.settings = settings
        method, taus, q = settings
        self._problem = Problem._make([method, design.rows(), taus, q, self.sampling, None])
        problem = self.put(self._problem)
        fit = fit_two_stage(problem)
        found = fit, two_stage_errors.linearise(problem.rows, fit)
        self.fit, self._linearisation = jax.device_get(found)
        self._infer(
            two_stage_errors.estimates(problem.rows, fit), two_stage_errors.resolved(*found)
        )

    def influence(self, independent: bool) -> Influence:
        return two_stage_errors.influence(self._problem.rows, self.fit, self._linearisation)

    def _resampler(self) -> tuple[Callable[[Array], Any], None]:
        # The choice of q has no effect on the limit, and a draw should not pay for it.
        q = self.fit.q if self._problem.q is None else self._problem.q
        problem = self._problem._replace(q=q)
        return Partial(two_stage_errors.reweighted_estimates, problem, self.fit), None

    def refit(self, change: Change, cell: tuple[int, ...]) -> Table:
        method, taus, q = self.settings
        settings = Settings(
            method, taus[list(cell)], q if q is None else np.asarray(self.fit.q[cell])
        )
        return TwoStageEstimation(
            change.of_design(self.design), settings, self.options
        ).coefficients()

    def first_stage_walds(self) -> np.ndarray:
        """The strength of the first stage that was used."""
        return np.asarray(
            conditional_walds(self.put(self._problem.rows), self.fit.first, self.sampling)
        )
