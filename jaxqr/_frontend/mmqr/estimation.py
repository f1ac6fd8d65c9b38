"""The passage from NumPy to the MM-QR estimator and back."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._estimators import mmqr, mmqr_errors
from jaxqr._frontend.covariances import Factored, Source
from jaxqr._frontend.estimation import Change, Estimation
from jaxqr._frontend.mmqr.design import PanelDesign
from jaxqr._frontend.options import Options
from jaxqr._frontend.table import Table
from jaxqr._inference.influence import Influence


class MMQREstimation(Estimation):
    """The location, the scale and the quantiles, with their errors.

    Attributes:
        fit: The estimator's output, in NumPy.
    """

    def __init__(
        self, design: PanelDesign, taus: np.ndarray, method: mmqr_errors.Method, options: Options
    ) -> None:
        super().__init__(design.sample, options)
        self.design, self.taus, self.method = design, taus, method
        problem = self._problem()
        fit = mmqr.fit_mmqr(problem)
        found = fit, mmqr_errors.linearise(problem, fit, method)
        self.fit, self._linearisation = jax.device_get(found)
        self._infer(self.fit.estimates, self._linearisation.resolved)

    def _problem(self) -> mmqr.Problem:
        design, padded = self.design, self.sample.placement.padded
        arrays = padded(design.columns.values).T, padded(design.y), padded(self.sample.weights, 0)
        return self.put(mmqr.Problem._make([*arrays, design.groups, self.taus, None]))

    def influence(self, independent: bool) -> Influence:
        return mmqr_errors.influence(self.fit.estimates, self._linearisation)

    def _resampler(self) -> tuple[Callable[[Array], Any], None]:
        return Partial(mmqr.reweighted_estimates, self._problem()), None

    def coefficients(self) -> Table:
        """Those of the quantiles."""
        return self.table({"tau": self.taus}, self.design.columns.names, self.positions.coef)

    def refit(self, change: Change, cell: tuple[int, ...]) -> Table:
        design, taus = change.of_design(self.design), self.taus[list(cell)]
        return MMQREstimation(design, taus, self.method, self.options).coefficients()

    def _covariances(self) -> Source:
        if self.options.vcov not in ("gls", "iid"):
            return super()._covariances()
        parts = self.fit.estimates, self._linearisation, self.method
        return Factored(np.asarray(mmqr_errors.gls_root(*self.put(parts))))
