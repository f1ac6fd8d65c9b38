"""`quantreg`, and its result."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_bandwidth, quantiles
from jaxqr._data.design import linear_design
from jaxqr._data.systems.equation import Equation
from jaxqr._data.systems.from_equations import from_equations
from jaxqr._data.systems.from_formula import as_system
from jaxqr._inference.densities import Density
from jaxqr._models.driver import bound_warnings, estimate, facts_of
from jaxqr._models.options import BiasCorrection, Cluster, Options, Vcov
from jaxqr._models.result import ModelResult
from jaxqr._models.systems import (
    SystemEstimation,
    equation_crossings,
    equation_table,
    equation_warnings,
    stage_columns,
    system_estimator,
)
from jaxqr._results.estimates import Paths
from jaxqr._results.storage.results import BY_QUANTILE, Field
from jaxqr._results.summary import Facts
from jaxqr._results.table import Table


class QuantileResult(ModelResult, Paths):
    """Quantile regressions of one equation, as `quantreg` returns them.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> fit
        <Quantile regression: y ~ x + d; 2,000 rows, 2 tau. See .summary() and .tidy().>
    """

    _kind = "quantreg"
    _saved: ClassVar[dict[str, Field]] = {"loss": BY_QUANTILE, **ModelResult._saved}

    def __init__(self, estimation: SystemEstimation, facts: Facts | None = None) -> None:
        """A system's last equation. Only a first stage is given its `facts`."""
        table, last = self._tabulate(estimation), len(estimation.design.equations) - 1
        if facts is None:
            widths = estimation.estimator.bandwidths
            title = f"Quantile regression{f', smoothed by {widths[0]:g}' if widths else ''}"
            warnings = [
                *equation_warnings(estimation, 0, "The fit"),
                *bound_warnings(estimation, table),
            ]
            facts = facts_of(
                estimation, title, table, (), warnings, density=estimation.options.rule.kind
            )
        super().__init__(estimation, table, facts.with_lines(equation_crossings(estimation, last)))
        loss = estimation.fit.stages[last].solution.loss[0] * estimation.sample.weight_unit
        self._loss = np.where(np.isnan(table.estimate).any(axis=1), np.nan, loss)

    @staticmethod
    def _tabulate(estimation: SystemEstimation) -> Table:
        table = equation_table(estimation, len(estimation.design.equations) - 1)
        return table._replace(grid={"tau": estimation.estimator.taus[-1]})

    def _predictions(self, new_data: Any, estimates: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        return self._estimation.design.predict_last(self._coefs(estimates), new_data)

    @property
    def _whole_model(self) -> SystemEstimation:
        if self._estimation.design.structure is not None:
            raise ValueError("This is a first stage. For its own policies, fit it with quantreg.")
        return self._estimation

    def _fitted_effects(self) -> np.ndarray:
        return self._estimation.fit.stages[-1].effects[0]

    def _corrections(self) -> Iterator[np.ndarray]:
        estimation = self._estimation
        Xt = stage_columns(estimation, len(estimation.design.equations) - 1, 0)
        return (change @ Xt for change in estimation.correction[self._table.joint.positions])

    @property
    def loss(self) -> pd.Series:
        """The minimised sum of weighted losses at each quantile; NaN where the fit failed.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.ma_koenker(2000).data
            >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
            >>> fit.loss.round().to_dict()
            {0.25: 261496.0, 0.75: 255025.0}
        """
        return self._by_quantile(self._loss, "loss")


def quantreg(
    formula: str | Equation,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    bandwidth: float = 0.0,
    weights: str | None = None,
    cluster: Cluster = None,
    vcov: Vcov = "auto",
    density: Density | None = None,
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    optimal_weights: bool = False,
    bias_correction: BiasCorrection = "auto",
) -> QuantileResult:
    """Quantile regression, in float64.

    Args:
        formula: As in "y ~ x + C(g) + np.log(w)", or with fixed effects "y ~ x | firm + year";
            its terms run as Python code. Or an `Equation`, which may be nonlinear in its
            parameters.
        data: A pandas DataFrame. Rows that miss a value in use are dropped.
        tau: One quantile or several, in (0, 1).
        bandwidth: 0 for the exact fit. Above 0, the standard deviation, in the units of the
            outcome, of the Gaussian that smooths the check loss.
        weights: The column of sampling weights.
        cluster: The column within whose groups the rows may be dependent; or a list of two.
        vcov: "auto", whose intervals allow for few rows or clusters, tails, ties and weak
            instruments, and which clusters a panel by its units. Or a published method: "robust",
            the sandwich of R and Stata; "iid", with one density for all rows; "hac", for a time
            series; "bootstrap"; or "jackknife", over the clusters.
        density: How to estimate the residual's density: "adaptive", the default of "auto";
            "silverman", that of the others; "ker" or "nid".
        time: The column that orders the rows. With it, "auto" allows for serial errors. "hac" and
            the split-panel jackknife otherwise take the rows as they are.
        lags: For a time series; by default the cube root of the number of rows.
        draws: For "bootstrap"; by default 200.
        seed: For the bootstrap, and for the result's uniform bands and sup tests.
        optimal_weights: Whether to weight each row by an estimate of its density too.
        bias_correction: For fixed effects with few rows each. "auto" removes the slopes' bias where
            it matters; "jackknife" does so by fitting each half of every level's rows; None leaves
            the bias in.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> fit.coef().xs("d", level="term").round(1).to_dict()
        {0.25: 3.7, 0.75: 15.1}
    """
    shared = weights, cluster, vcov, density, time, lags, draws, seed, optimal_weights
    options = Options(*shared, bias_correction=bias_correction)
    check_bandwidth(bandwidth)
    taus = quantiles("tau", tau)
    if isinstance(formula, Equation):
        design = from_equations([formula], data, options.columns)
    else:
        design = as_system(linear_design(formula, data, options.columns))
    if bandwidth and not design.system.is_linear(0):
        raise ValueError("A model nonlinear in its parameters takes no bandwidth. Leave it out.")
    estimator = system_estimator(design, [taus], options, bandwidth)
    return estimate(estimator, design, options, QuantileResult)
