"""Linear quantile regression (Koenker and Bassett, 1978)."""

from jax import Array

from jaxqr._estimators.regression import Regression, Stage
from jaxqr._inference.density import Density
from jaxqr._inference.influence import Influence


def quantreg(
    X: Array,
    y: Array,
    weights: Array,
    taus: Array,
    density: Density,
    bandwidth: Array | None = None,
) -> tuple[Stage, Influence]:
    """The fits, and each row's influence on their coefficients."""
    stage = Regression(X.T, y, weights, density).fit(taus, bandwidth)
    influence = Influence(
        (X, y, weights),
        of_row=lambda row: stage.influence(*row),
        if_independent=lambda row: stage.typical_influence(row[0], row[2]),
    )
    return stage, influence
