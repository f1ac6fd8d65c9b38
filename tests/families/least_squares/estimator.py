from dataclasses import dataclass

import jax
from jax.tree_util import Partial

from jaxqr._inference.influence import Influence
from jaxqr._model.contract import Estimator
from jaxqr._runtime.arrays import namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LeastSquares(Estimator):
    """b = (X'WX)^-1 X'Wy, (p,). A row's influence is (X'WX)^-1 w x (y - x'b)."""

    def fit(self, rows, sampling):
        bread = namespace(rows).inv((rows.x.T * rows.weight) @ rows.x)
        return bread @ (rows.x.T @ (rows.weight * rows.y)), bread

    def estimates(self, rows, fit):
        return fit[0]

    def influence(self, rows, fit, independent):
        return Influence(rows, Partial(_influence, *fit))


def _influence(coef, bread, rows):
    return bread @ rows.x.T * (rows.weight * (rows.y - rows.x @ coef))
