"""What the estimations of `ivqr` and `two_stage` share."""

from typing import Any

import numpy as np

from jaxqr._frontend.estimation import Estimation
from jaxqr._frontend.linear_design import LinearDesign
from jaxqr._frontend.options import Options
from jaxqr._frontend.table import Table


class LinearEstimation(Estimation):
    """A linear model with instruments, at some quantiles."""

    def __init__(self, design: LinearDesign, taus: np.ndarray, options: Options) -> None:
        super().__init__(design.sample, options)
        self.design, self.grid = design, {"tau": taus}

    def coefficients(self, lost: Any = False) -> Table:
        """The coefficients in the order of the formula, NaN at the `lost` quantiles."""
        shape = len(self.grid["tau"]), len(self.design.order)
        # They come first in the vector.
        positions = np.arange(np.prod(shape)).reshape(shape)[:, self.design.order]
        return self.table(self.grid, self.design.terms, positions, lost)

    def outcome_and_instruments(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        columns = zip(self.design.instruments, self.design.z.T, strict=True)
        return self.design.y, {name: z for name, z in columns if name != "Intercept"}
