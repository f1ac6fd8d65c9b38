"""The result of `complier_quantreg`."""

from jaxqr._data.design import RegressionDesign
from jaxqr._diagnostics.first_stage import first_stage_line
from jaxqr._diagnostics.overlap import Overlap, take_up
from jaxqr._diagnostics.report import FitStatus, Report, facts_of
from jaxqr._families.compliers.estimator import ComplierFit, Compliers
from jaxqr._model.estimation import Estimation
from jaxqr._model.result import ModelResult
from jaxqr._results.estimates import Paths


class ComplierResult(ModelResult, Paths):
    """The compliers' conditional quantiles, as `complier_quantreg` returns them.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> data = data.assign(d=1.0 * (data.d > data.d.median()), z=1.0 * (data.z1 > 0))
        >>> jaxqr.complier_quantreg("y ~ x + [d ~ z]", data).nobs
        2000
    """

    _kind = "complier_quantreg"

    def __init__(
        self,
        estimation: Estimation[Compliers, ComplierFit, RegressionDesign],
        overlap: Overlap | None,
    ) -> None:
        estimator, fit, test = estimation.estimator, estimation.fit, take_up(estimation)
        table = estimation.coefficients().marked(test.weak)
        lines = [
            f"Compliers: {fit.compliers:.1%} of the rows, found by a series of degree "
            f"{estimator.degree} in the {estimator.series}",
            first_stage_line([test]),
            overlap.line if overlap else "The chance of the instrument is taken as constant",
        ]
        report = Report(
            "Quantile regression for compliers",
            table,
            lines,
            overlap.warnings if overlap else (),
            [test],
            [FitStatus("The fit", table.grid, fit.solution.status)],
            choices={"density": str(estimator.density)},
        )
        super().__init__(estimation, table, facts_of(estimation, report))
