"""The passage from NumPy to the two-stage estimator and back."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._estimators import two_stage_errors
from jaxqr._estimators.instrument_strength import conditional_walds
from jaxqr._estimators.two_stage import Method, Problem, fit_two_stage
from jaxqr._frontend.estimation import Estimation
from jaxqr._frontend.linear_design import LinearDesign
from jaxqr._frontend.options import Options
from jaxqr._inference.influence import Influence


class Settings(NamedTuple):
    """See `two_stage.Problem`."""

    method: Method
    taus: np.ndarray
    q: np.ndarray | None


class TwoStageEstimation(Estimation):
    """The coefficients and the corrected intercept, with their errors.

    Attributes:
        fit: The estimator's output, in NumPy.
    """

    def __init__(self, design: LinearDesign, settings: Settings, options: Options) -> None:
        super().__init__(design.sample, options)
        self.design, self.settings = design, settings
        method, taus, q = settings
        self._problem = Problem._make([method, design.rows(), taus, q, self.sampling, None])
        problem = jax.device_put(self._problem)
        fit = fit_two_stage(problem)
        found = fit, two_stage_errors.linearise(problem.rows, fit)
        self.fit, self._linearisation = jax.device_get(found)
        self._infer(two_stage_errors.estimates(*found), two_stage_errors.resolved(*found))

    def influence(self, independent: bool) -> Influence:
        return two_stage_errors.influence(self._problem.rows, self.fit, self._linearisation)

    def _resampler(self) -> tuple[Callable[[Array], Any], None]:
        # The choice of q has no effect on the limit, and a draw should not pay for it.
        q = self.fit.q if self._problem.q is None else self._problem.q
        problem = jax.device_put(self._problem._replace(q=q))
        return partial(two_stage_errors.reweighted_estimates, problem), None

    def first_stage_walds(self) -> np.ndarray:
        """The strength of the first stage that was used."""
        return np.asarray(conditional_walds(self._problem.rows, self.fit.first, self.sampling))
