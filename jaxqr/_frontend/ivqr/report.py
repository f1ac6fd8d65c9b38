"""From an IVQR estimation to the result that the user gets, with its warnings."""

from collections.abc import Iterator
from functools import partial

from jaxqr._frontend.diagnostics import where
from jaxqr._frontend.ivqr.estimation import IVQREstimation
from jaxqr._frontend.ivqr.result import IVQRResult
from jaxqr._frontend.linear_reports import LinearReport, linear_report
from jaxqr._frontend.text import span


def ivqr_result(estimation: IVQREstimation) -> tuple[IVQRResult, list[str]]:
    """The result, and its warnings."""
    design, (method, _, grid, _, given) = estimation.design, estimation.settings
    report = linear_report(estimation, estimation.first_stage_walds())
    if method.smooth:
        origin = "given" if given is not None else "plug-in"
        how = f"smoothed equations, {origin} bandwidth {span(estimation.fit.bandwidths)}"
    else:
        how = "inverse, by search" if grid is None else f"inverse, on a grid of {len(grid):,}"
    facts = [f"Method: {how}; {'projected' if method.project else 'raw'} instruments"]
    notes, ties = list(_notes(estimation, report)), estimation.linearisation.around.ties
    about = report.about("IV quantile regression", facts, notes, ties)
    predictor = partial(design.predict, report.table.estimate)
    return IVQRResult(report.table, about, predictor, estimation), about.notes


def _notes(estimation: IVQREstimation, report: LinearReport) -> Iterator[str]:
    grid, found, given = report.table.grid, estimation.fit.found, estimation.settings.grid
    if any(note for strength in report.strengths for note in strength.notes()):
        yield "However weak the instruments, confidence_set() and test_effect() keep their level."
    if report.failed.any():
        cure = (
            "the smoothed equations have no root. Try a wider bandwidth, or method='inverse'"
            if found is None
            else "the search found no minimum. See confidence_set(), or try method='smooth'"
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
    if (far := (estimation.misses() > 1).any(axis=1) & known & ~edge).any():
        cure = (
            "Either ties leave no root, or the instruments disagree or are weak there."
            if given is None
            else "Refine the grid, or leave it out."
        )
        yield (
            f"At {where(grid, far)} the best candidate seems to be more than a standard error from "
            f"the solution. {cure}"
        )
