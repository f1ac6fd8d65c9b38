from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._model.result import ModelResult


class LeastSquaresResult(ModelResult):
    """The coefficients of the mean."""

    _kind = "least_squares"

    def __init__(self, estimation):
        report = Report("Least squares", estimation.coefficients(), of_quantiles=False)
        super().__init__(estimation, report.table, facts_of(estimation, report))
