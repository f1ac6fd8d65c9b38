"""The result of `rif`."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.design import RegressionDesign
from jaxqr._diagnostics.overlap import mass_warnings
from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._families.rif.estimator import Rif, RifFit
from jaxqr._families.rif.statistics import Statistic
from jaxqr._model.estimation import Estimation
from jaxqr._model.result import ModelResult
from jaxqr._results.estimates import Paths
from jaxqr._results.storage.results import STATISTICS, Field
from jaxqr._results.summary import Block, span, statistics_text
from jaxqr._results.table import Statistics


def name_of(statistic: Statistic) -> str:
    """The statistic in words, to go before "of y"."""
    low, high = statistic.taus[[0, -1]]
    return {
        "quantile": "the quantiles",
        "variance": "the variance",
        "gini": "the Gini coefficient",
        "gap": f"the gap between the {high:g} and {low:g} quantiles",
        "ratio": f"the ratio of the {high:g} to the {low:g} quantile",
    }[statistic.kind]


def kernel_lines(statistic: Statistic) -> list[str]:
    """For a summary."""
    width = "Stata's rule" if statistic.bandwidth is None else span(statistic.bandwidth)
    return [f"Density: Gaussian kernel; bandwidth: {width}"] * statistic.kernel


def flat_at_masses(outcome: str, estimator: Rif, at_mass: Any) -> Iterator[str]:
    doubt = "so the intervals there reach zero" if estimator.cautious else "whatever the estimates"
    consequence = (
        f"Within such a mass a small change does not move it, {doubt}. Use other quantiles."
    )
    return mass_warnings(outcome, estimator.statistic.taus, at_mass, consequence)


class RIFResult(ModelResult, Paths):
    """Effects on a statistic of the outcome's overall distribution, as `rif` returns them.

    `predict` gives the fitted RIF, whose mean over the rows is the statistic.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> jaxqr.rif("y ~ x", data, statistic="variance")
        <RIF regression, effects on the variance of y: y ~ x; 2,000 rows. See .summary() and
        .tidy().>
    """

    _kind = "rif"
    _saved: ClassVar[dict[str, Field]] = {"observed": STATISTICS, **ModelResult._saved}
    _fits_lone_rows = False

    def __init__(self, estimation: Estimation[Rif, RifFit, RegressionDesign]) -> None:
        estimator, fit, outcome = estimation.estimator, estimation.fit, estimation.design.outcome
        statistic, table = estimator.statistic, estimation.coefficients()
        if np.isinf(fit.value).any() or (statistic.kind == "ratio" and np.isnan(fit.value).any()):
            raise ValueError(f"The lower quantile of {outcome!r} is zero. Ask for a 'gap' instead.")
        report = Report(
            f"RIF regression, effects on {name_of(statistic)} of {outcome}",
            table,
            kernel_lines(statistic),
            flat_at_masses(outcome, estimator, fit.at_mass),
            of_quantiles=False,
            choices={"influence": "rifhdreg"} if estimator.known else {},
        )
        super().__init__(estimation, table, facts_of(estimation, report))
        self._observed = Statistics(table.grid, [outcome], estimator.shaped(fit.value[:, None]))

    def _blocks(self) -> list[Block | str]:
        return [*super()._blocks(), statistics_text(self._observed, "In the data")]

    def _fitted_effects(self) -> Any:
        return self._estimation.fit.effects

    @property
    def observed(self) -> pd.Series:
        """The statistic itself, in the data.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> bool(jaxqr.rif("y ~ x", data, 0.5).observed.item() == data.y.median())
            True
        """
        return self._observed.series("observed")
