"""An IVQR fit's account of itself, with its warnings."""

from collections.abc import Iterator

import numpy as np

from jaxqr._data.design import LinearDesign
from jaxqr._data.messages import argument, by_interface, where
from jaxqr._estimators.ivqr.estimator import IVQR
from jaxqr._estimators.ivqr.search import misses
from jaxqr._inference.instruments import fit_first_stage, outcomes_of
from jaxqr._models.estimation import Estimation
from jaxqr._models.linear_iv import LinearIVReport
from jaxqr._results.summary import Facts, span

IVQREstimation = Estimation[IVQR, LinearDesign]


def ivqr_report(estimation: IVQREstimation) -> tuple[LinearIVReport, Facts]:
    """The table, behind a least-squares first stage, and its facts."""
    ivqr, fit, rows = estimation.estimator, estimation.fit, estimation.put(estimation.rows)
    first_stage = fit_first_stage("ols", outcomes_of(rows, None), ivqr.taus, 0, None)
    report = LinearIVReport(estimation, first_stage)
    if ivqr.smooth:
        origin = "plug-in" if ivqr.bandwidths is None else "given"
        method = f"smoothed equations, {origin} bandwidth {span(fit.bandwidths)}"
    elif ivqr.grid is None:
        method = "inverse, by search"
    else:
        method = f"inverse, on a grid of {len(ivqr.grid):,}"
    method += f"; {'projected' if ivqr.project else 'raw'} instruments"
    return report, report.facts("IV quantile regression", method, _warnings(estimation, report))


def _warnings(estimation: IVQREstimation, report: LinearIVReport) -> Iterator[str]:
    grid, found, python = report.table.grid, estimation.fit.found, by_interface("", "Python's ")
    if report.failed.any():
        cure = (
            "the smoothed equations have no root. Try a wider bandwidth, or "
            + argument("method", "inverse")
            if found is None
            else f"the search found no minimum. See {python}confidence_set(), or try "
            + argument("method", "smooth")
        )
        yield f"The estimates are NaN at {where(grid, report.failed)}: {cure}."
    if found is None:
        return
    known = ~report.failed & ~report.unidentified
    if (edge := found.on_edge & known).any():
        yield (
            f"The best candidate is at the edge of the grid at {where(grid, edge)}, so the "
            "solution may lie outside it. Widen the grid, or leave it out."
        )
    steps = misses(found.best, estimation.fit.linearisation.assessment, estimation.estimator.norm)
    distances = np.abs(steps) / estimation.std_errors(estimation.positions[:, -steps.shape[1] :])
    if (far := (distances > 1).any(axis=1) & known & ~edge).any():
        cure = (
            "Either ties leave no root, or the instruments disagree or are weak there."
            if estimation.estimator.grid is None
            else "Refine the grid, or leave it out."
        )
        yield (
            f"At {where(grid, far)} the best candidate seems to be more than a standard error from "
            f"the solution. {cure}"
        )
