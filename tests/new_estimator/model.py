from jaxqr._data.design import linear_design
from jaxqr._models.driver import estimate, facts_of
from jaxqr._models.options import Options
from jaxqr._models.result import ModelResult
from tests.new_estimator.estimator import LeastSquares


class LeastSquaresResult(ModelResult):
    """The coefficients of the mean."""

    _kind = "least_squares"

    def __init__(self, estimation):
        table = estimation.coefficients()
        super().__init__(estimation, table, facts_of(estimation, "Least squares", table))


def least_squares(formula, data, *, weights=None, cluster=None, vcov="auto", draws=None):
    """Least squares. The arguments are those of `quantreg`."""
    options = Options(weights=weights, cluster=cluster, vcov=vcov, draws=draws)
    design = linear_design(formula, data, options.columns)
    return estimate(LeastSquares(), design, options, LeastSquaresResult)
