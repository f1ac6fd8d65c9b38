"""What a quantile regression is compared with: a constant alone, and least squares."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._data.design import RegressionDesign
from jaxqr._inference.influence import Influence
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import Estimator
from jaxqr._model.estimation import Estimation
from jaxqr._model.options import Options
from jaxqr._results.table import Table
from jaxqr._solver.core.order_statistics import order_statistics
from jaxqr._solver.core.solution import check_loss
from jaxqr._solver.fixed_effects.least_squares import least_squares


def constant_loss(design: RegressionDesign, taus: Any) -> np.ndarray:
    """The loss of the outcome's own quantiles, which stop at any bounds."""
    rows = design.rows
    levels = order_statistics(rows.y, rows.weight, taus)
    fitted = (rows.censoring.clip(own + 0 * rows.y) if rows.censoring else own for own in levels)
    return np.array(
        [check_loss(rows.y - own, tau) @ rows.weight for own, tau in zip(fitted, taus, strict=True)]
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Mean(Estimator[Array]):
    def fit(self, rows: Rows, sampling: Sampling) -> Array:
        return least_squares(rows.x.T, rows.weight, rows.groups).coef(rows.y)

    def estimates(self, rows: Rows, fit: Array) -> Array:
        return fit

    def influence(self, rows: Rows, fit: Array, independent: bool) -> Influence:
        design = least_squares(rows.x.T, rows.weight, rows.groups)
        return Influence(design.influence(rows.y - design.fitted(rows.y)).T, Partial(_transposed))


def _transposed(rows: Array) -> Array:
    return rows.T


def least_squares_table(design: RegressionDesign, options: Options) -> Table:
    """With the sandwich of these options."""
    return Estimation(_Mean(), design, options.without_refits).coefficients()
