"""`quantreg`, and the steps that every estimator's front end shares."""

import inspect
import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._frontend import diagnostics
from jaxqr._frontend.arguments import check_bandwidth, check_choice, check_vcov, quantiles
from jaxqr._frontend.formula import parse
from jaxqr._frontend.matrices import Encoder, Equation, equation, outcome_vector
from jaxqr._frontend.programs import StageOutput, padded, quantreg_program, run
from jaxqr._frontend.results import About, QuantileResult
from jaxqr._frontend.sample import Sample, select_sample
from jaxqr._frontend.table import Table, with_errors
from jaxqr._inference.density import Density


class Options(NamedTuple):
    """The arguments that every estimator takes."""

    weights: str | None
    cluster: str | None
    vcov: str
    density: Density

    def check(self) -> None:
        check_vcov(self.vcov)
        check_choice("density", self.density, get_args(Density))

    def facts(self, sample: Sample) -> list[str]:
        """The lines of a summary that describe the rows and the errors."""
        dropped = ((sample.missing, "missing values"), (sample.weightless, "zero weight"))
        rows = f"Rows: {len(sample.frame):,}"
        rows += "".join(f"; {count:,} dropped for {reason}" for count, reason in dropped if count)
        rows += "" if self.weights is None else f"; weighted by {self.weights}"
        errors = "robust"
        if sample.clusters is not None:
            errors = f"clustered by {self.cluster} ({sample.clusters.max() + 1:,} clusters)"
        return [rows, f"Standard errors: {errors}; density: {self.density}"]


def callers_names() -> Mapping[str, Any]:
    """The names in scope where the function that calls this one was called."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def warn_caller(notes: list[str]) -> None:
    """Warn at the line that called the public function that calls this one."""
    for note in notes:
        warnings.warn(note, diagnostics.FitWarning, stacklevel=3)


def quantreg(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    bandwidth: float = 0.0,
    weights: str | None = None,
    cluster: str | None = None,
    vcov: str = "robust",
    density: Density = "silverman",
) -> QuantileResult:
    """Linear quantile regression, in float64.

    Args:
        formula: As in "y ~ x + C(g) + np.log(w)". Its terms run as Python code.
        data: A pandas DataFrame. Rows that miss a value in use are dropped.
        tau: One quantile or several, in (0, 1).
        bandwidth: 0 for the exact fit. Above 0, the standard deviation, in the units of the
            outcome, of the Gaussian that smooths the check loss.
        weights: The column of sampling weights.
        cluster: The column within whose groups the rows may be dependent.
        vcov: "robust", the sandwich estimate.
        density: How to estimate the residual's density: "silverman", "ker" or "nid".
    """
    options = Options(weights, cluster, vcov, density)
    options.check()
    check_bandwidth(bandwidth)
    taus = quantiles("tau", tau)
    parsed = parse(formula, with_bracket=False)
    sample = select_sample(parsed.factors(), data, weights, cluster, callers_names())
    y = outcome_vector(parsed.outcome, sample)
    columns = equation(parsed.terms, sample)

    rows = (padded(columns.values), padded(y), padded(sample.weights, fill=0))
    smoothing = np.float64(bandwidth) if bandwidth else None
    fits = run(quantreg_program, density, rows, padded_clusters(sample), taus, smoothing)

    outcome, grid = str(parsed.outcome), {"tau": taus}
    table = stage_table(grid, columns.names, fits)
    notes = [
        *diagnostics.dropped_columns(columns.dropped),
        *diagnostics.few_clusters(sample),
        *diagnostics.thin_tails("tau", taus, sample, len(columns.kept)),
        *diagnostics.failed_fits("The fit", grid, fits.status),
        *diagnostics.missing_errors(table),
        *diagnostics.many_ties(outcome, grid, fits, len(y)),
        *diagnostics.crossings(outcome, fits, len(y)),
    ]
    warn_caller(notes)
    method = f"Smoothed quantile regression (bandwidth {bandwidth:g})"
    title = f"{method if bandwidth else 'Quantile regression'}: {formula}"
    about = About(title, options.facts(sample), notes, sample.frame, outcome)
    return regression_result(table, about, columns, fits, sample)


def padded_clusters(sample: Sample) -> np.ndarray | None:
    """The clusters, as long as the padded rows."""
    return None if sample.clusters is None else padded(sample.clusters)


def stage_table(grid: dict[str, np.ndarray], terms: list[str], fits: StageOutput) -> Table:
    """The coefficients of regressions, with their errors."""
    usable = fits.resolved & np.isfinite(fits.coef)
    return Table(grid, terms, fits.coef, with_errors(fits.variance, usable))


def regression_result(
    table: Table, about: About, columns: Equation, fits: StageOutput, sample: Sample
) -> QuantileResult:
    """The result of regressions on the columns of a formula."""
    if len(table.estimate) > 1:
        crossed = f"Rows at which the fitted quantiles cross: {fits.crossings:,}"
        about = about._replace(facts=[*about.facts, crossed])
    predictor = _LinearPredictor(columns.matrix.encoder, columns.kept, table.estimate)
    return QuantileResult(table, about, predictor, fits.loss * sample.weight_unit)


@dataclass
class _LinearPredictor:
    encoder: Encoder
    kept: list[int]
    coef: np.ndarray

    def __call__(self, new_data: Any) -> tuple[np.ndarray, Any]:
        matrix, index = self.encoder.encode(new_data)
        return matrix[:, self.kept] @ self.coef.T, index
