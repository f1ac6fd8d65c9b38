"""From an estimator's `Report` to the facts of its summary, and the warnings that apply."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.messages import argument, command, quoted, some, where
from jaxqr._diagnostics.first_stage import FirstStageTest
from jaxqr._diagnostics.panels import (
    beyond_correction,
    panel_lines,
    panel_warnings,
)
from jaxqr._diagnostics.unexplained import explained
from jaxqr._model.censoring import censoring_lines, identified
from jaxqr._model.estimation import FEWEST_IN_TAIL, AnyEstimation
from jaxqr._results.summary import Facts, Line
from jaxqr._results.table import Table
from jaxqr._solver.core.solution import Status

_LEAST_SHARE, _FEWEST_ROWS = 0.02, 5  # at a bound
_MOST_AFFECTED, _FEWEST_AFFECTED = 0.1, 50  # a share of the rows; rows


class FitStatus(NamedTuple):
    """How some quantile fits ended: their `name`, and a `Status` for each cell of the `grid`."""

    name: str
    grid: dict[str, np.ndarray]
    status: Any
    linear: bool = True


class Report(NamedTuple):
    """What an estimator has to say of its own fit.

    Attributes:
        lines, warnings: Any that are particular to it.
        first_stages: The tests of its instruments.
        fits: Those of its quantile fits that may have failed.
        of_quantiles: Whether the table's first axis is a quantile of the outcome given the
            regressors, whose standard errors rest on a density.
        choices: Any further options that its sandwich took.
        allows_for_masses: Whether it has been told that the outcome is not continuous.
        explained: The estimates whose lack of a standard error it explains itself.
        name: The estimator's, if the title does not begin with it.
    """

    title: str
    table: Table
    lines: Iterable[Line] = ()
    warnings: Iterable[str] = ()
    first_stages: Sequence[FirstStageTest] = ()
    fits: Sequence[FitStatus] = ()
    of_quantiles: bool = True
    choices: Mapping[str, str] = {}
    allows_for_masses: bool = False
    explained: Any = False
    name: str | None = None


def with_censoring(estimation: AnyEstimation, report: Report, outside: Any) -> Report:
    """The report, with what it must say if the outcome is censored. See `censoring_lines`."""
    if outside is None:
        return report
    table, warnings = identified(estimation, report.table)
    return report._replace(
        title=f"{report.title}, effects on the latent outcome",
        table=table,
        lines=[*censoring_lines(estimation, table, outside), *report.lines],
        warnings=[*report.warnings, *warnings],
    )


def facts_of(estimation: AnyEstimation, report: Report) -> Facts:
    """What a result says of itself."""
    table, choices = report.table, dict(report.choices)
    if report.of_quantiles:
        choices = {"density": estimation.options.rule.kind, **choices}
    design, sample, options = estimation.design, estimation.sample, estimation.options
    if options.vcov == "auto":
        choices["intervals"] = (
            "Student's t" if table.ratio is None else "Fieller's, with Student's t"
        )
    standard_errors = options.standard_errors(estimation.clustered, choices)
    limits = design.restrictions
    return Facts(
        title=f"{report.title}: {design.description}",
        outcome=design.outcome,
        nobs=len(sample.frame),
        se_type=standard_errors.kind,
        absorbed=sample.fixed_effects.names,
        estimator=report.name or report.title.partition(",")[0],
        clusters=tuple(standard_errors.clusters.values()),
        lines=(
            options.rows_used(sample),
            standard_errors,
            *(panel_lines(estimation, table) if sample.fixed_effects else ()),
            *(limits.lines(design.outcome, estimation.correction) if limits else ()),
            *report.lines,
        ),
        warnings=(
            *sample.warnings,
            *design.warnings,
            *_covariance_warnings(estimation, table, report.explained),
            *(panel_warnings(estimation, table) if sample.fixed_effects else ()),
            *(text for test in report.first_stages for text in test.warnings(options)),
            *(text for fits in report.fits for text in failed_fits(fits)),
            *report.warnings,
            *(
                _bound_warnings(estimation, table)
                if report.of_quantiles and not report.allows_for_masses
                else ()
            ),
        ),
    )


def _bound_warnings(estimation: AnyEstimation, table: Table) -> Iterator[str]:
    design, axis = estimation.design, dict(list(table.grid.items())[:1])
    fitted = cache(lambda: explained(design, design.rows.y[None], True)[0])
    stated = design.rows.censoring.sides if design.rows.censoring else ()
    signs = [sign for sign in (1, -1) if sign not in dict(stated)]
    yield from _censoring_warnings(
        design.outcome, design.rows.y, design.sample.weights, axis, fitted, signs
    )


def _covariance_warnings(estimation: AnyEstimation, table: Table, explained: Any) -> Iterator[str]:
    vcov, choice, sample = estimation.options.vcov, estimation.choice, estimation.clustered
    missing = estimation.missing(table.grid, table.terms, table.joint.positions)
    if vcov == "auto":
        yield from _lone_terms(table, missing.lone)
        yield from _empty_tails(table, missing.too_far, FEWEST_IN_TAIL)
    else:
        yield from estimation.cluster_checks.warnings()
    if sample.fixed_effects:
        yield from beyond_correction(sample.fixed_effects, table, missing.biased)
    yield from _failed_refits(choice.failed, choice.refits, vcov == "jackknife")
    if not (vcov == "jackknife" and choice.failed):
        others = table._replace(
            std_error=np.where(np.any(missing, axis=0) | explained, 1, table.std_error)
        )
        yield from missing_standard_errors(others, vcov == "robust" and len(sample.clusters) == 2)


def failed_fits(fits: FitStatus) -> Iterator[str]:
    stage, grid, status, linear = fits
    advice = "" if linear else " Try another start, and check that every parameter is identified."
    for code in np.unique(status[status != Status.CONVERGED]):
        yield (
            f"{stage} failed at {where(grid, status == code)}, so what rests on it is NaN: "
            f"{Status(int(code)).message}.{advice}"
        )


def _failed_refits(count: int, draws: int, jackknife: bool) -> Iterator[str]:
    if count and jackknife:
        yield (
            f"The fit failed in some cell without {count:,} of the {draws:,} clusters, so the "
            f"standard errors there are NaN. Try {argument('vcov', 'auto')}."
        )
    elif count:
        yield (
            f"{count:,} of {draws:,} bootstrap draws failed in some cell, and are left out there. "
            "The standard errors of those cells may be too small; where half of the draws failed, "
            "they are NaN."
        )


def missing_standard_errors(table: Table, two_way: bool = False) -> Iterator[str]:
    or_negative = f" Or else the two-way variance is negative: use {argument('vcov', 'auto')}."
    missing = np.isfinite(table.estimate) & np.isnan(table.std_error)
    if missing.any():
        terms = [term for at, term in enumerate(table.terms) if missing[..., at].any()]
        yield (
            f"The standard errors of {quoted(terms)} cannot be estimated at "
            f"{where(table.grid, missing.any(axis=-1))}, and are NaN: the residuals give no "
            "density or no variance there. The usual causes are an exact fit, a heavily tied "
            "outcome, a level with very few rows, or very few clusters." + or_negative * two_way
        )


def _lone_terms(table: Table, lone: np.ndarray) -> Iterator[str]:
    if terms := [term for at, term in enumerate(table.terms) if lone[..., at].any()]:
        yield (
            f"There is no standard error for {some(terms)}, on which one cluster alone bears. That "
            "is harmless for the clusters' own dummies, which you can absorb after a '|'; any "
            "other term needs to vary in more clusters."
        )


def _empty_tails(table: Table, empty: np.ndarray, fewest: int) -> Iterator[str]:
    if empty.any():
        axis = dict(list(table.grid.items())[:1])
        cells = np.asarray(empty.reshape(len(empty), -1).any(axis=1))
        yield (
            f"Fewer than {fewest} rows lie beyond {where(axis, cells)}, so no interval can cover "
            "there, and the standard errors are NaN. Use more central quantiles or more data."
        )


def _censoring_warnings(
    outcome: str,
    y: np.ndarray,
    weights: np.ndarray,
    axis: dict[str, np.ndarray],
    fitted: Callable[[], np.ndarray],
    signs: list[int],
) -> Iterator[str]:
    """A quantile reaches the bound if it does in the rows whose `fitted` mean is nearest."""
    (taus,) = axis.values()
    for sign in signs:
        tails, word, side = (
            (taus, "least", "below") if sign > 0 else (1 - taus, "greatest", "above")
        )
        at_bound = sign * y == (sign * y).min()
        share = np.average(at_bound, weights=weights)
        if not _LEAST_SHARE <= share < 1 or at_bound.sum() < _FEWEST_ROWS:
            continue
        index = sign * fitted()
        edge = np.quantile(index, min(max(_MOST_AFFECTED, _FEWEST_AFFECTED / len(y)), 1))
        affected = index <= edge + 1e-9 * np.ptp(index)
        near = np.average(at_bound[affected], weights=weights[affected])
        if (reached := tails <= max(share, near)).any():
            bound = y[at_bound][0].item()
            option = argument(f"censor_{side}", int(bound) if bound.is_integer() else bound)
            yield (
                f"{outcome!r} is at its {word} value, {bound:g}, in {share:.0%} of the "
                f"rows, and at {where(axis, reached)} the fitted quantiles reach it. If the "
                "outcome is censored there, the effects are too near zero. Give "
                f"{option} to quantreg or {command('control_variate')}; for counts, "
                f"{argument('jitter', True)} to quantreg. Or use quantiles further from that bound."
            )
