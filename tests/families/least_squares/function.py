from jaxqr._data.design import linear_design
from jaxqr._model.estimation import estimate, with_common_options
from jaxqr._model.options import Options

from .estimator import LeastSquares
from .result import LeastSquaresResult


@with_common_options
def least_squares(formula, data, **options):
    """Least squares. The arguments are those of `quantreg`."""
    chosen = Options.given(options)
    design = linear_design(formula, data, chosen.columns)
    return estimate(LeastSquares(), design, chosen, LeastSquaresResult)
