"""The one driver. It runs any `Estimator` on any `Design`, and says what all results say."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.messages import warn
from jaxqr._diagnostics import short_panels
from jaxqr._diagnostics.censoring import censoring_warnings
from jaxqr._estimators.estimator import Estimator
from jaxqr._models.diagnostics import (
    empty_tails,
    failed_halves,
    failed_refits,
    lone_terms,
    missing_standard_errors,
)
from jaxqr._models.estimation import FEWEST_IN_TAIL, Estimation
from jaxqr._models.options import Options
from jaxqr._models.split_panel import halves, unlike_halves
from jaxqr._models.unexplained import explained
from jaxqr._results.estimates import Estimates
from jaxqr._results.summary import Facts, Line
from jaxqr._results.table import Table
from jaxqr._runtime.modes import in_float64

ResultT = TypeVar("ResultT", bound=Estimates)


def estimate(
    estimator: Estimator, design: Design, options: Options, result: Callable[[Any], ResultT]
) -> ResultT:
    """Fit, make the `result` of the `Estimation`, and give its warnings."""
    with in_float64():
        made = result(Estimation(estimator, design, options))
    warn(made._facts.warnings)
    return made


def facts_of(
    estimation: Estimation[Any, Any],
    title: str,
    table: Table,
    lines: Iterable[Line] = (),
    warnings: Iterable[str] = (),
    **choices: str,
) -> Facts:
    """What every result says of itself, with an estimator's own `lines` and `warnings`.

    `choices` are the options that its sandwich took, such as the density.
    """
    design, sample, options = estimation.design, estimation.sample, estimation.options
    if options.vcov == "auto":
        choices["intervals"] = (
            "Student's t" if table.ratio is None else "Fieller's, with Student's t"
        )
    standard_errors = options.standard_errors(estimation.clustered, choices)
    return Facts(
        title=f"{title}: {design.description}",
        outcome=design.outcome,
        nobs=len(sample.frame),
        se_type=standard_errors.kind,
        absorbed=sample.fixed_effects.names,
        lines=(
            options.rows_used(sample),
            standard_errors,
            *_panel_lines(estimation, table),
            *lines,
        ),
        warnings=(
            *sample.warnings,
            *design.warnings,
            *_covariance_warnings(estimation, table),
            *_panel_warnings(estimation, table),
            *warnings,
        ),
    )


def bound_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """For the table of a model's own quantiles."""
    design, axis = estimation.design, dict(list(table.grid.items())[:1])
    fitted = cache(lambda: explained(design, design.rows.y[None], True)[0])
    yield from censoring_warnings(
        design.outcome, design.rows.y, design.sample.weights, axis, fitted
    )


def _panel_lines(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    effects, options = estimation.sample.fixed_effects, estimation.options
    yield from effects.lines()
    if options.bias_correction == "jackknife":
        name, order = effects.largest.name, options.time or "the rows"
        yield f"Bias correction: split-panel jackknife, halving {name} in the order of {order}"
    elif (change := np.nan_to_num(estimation.correction[table.joint.positions])).any():
        most = np.max(
            abs(change) / estimation.std_errors(table.joint.positions), initial=0, where=change != 0
        )
        serial = f", with errors that persist over {options.time}" * bool(options.time)
        yield f"Bias correction: for short panels{serial}, by up to {most:.2g} standard errors"


def _panel_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    if estimation.options.bias_correction == "jackknife":
        lost = np.isnan(estimation.estimates) & np.isfinite(estimation.uncorrected)
        yield from failed_halves(table, lost)
        yield from unlike_halves(estimation.design)
    yield from bias_warnings(estimation, table)


def bias_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    """Of the bias that a `bias_correction` other than the default leaves."""
    effects, kind = estimation.sample.fixed_effects, estimation.options.bias_correction
    if kind == "auto" or (correction := estimation.panel_bias) is None:
        return
    bias = correction.change[table.joint.positions]
    if kind is None:
        yield from short_panels.uncorrected(effects, table, bias)
    else:
        later = halves(estimation.sample)
        yield from short_panels.after_halving(
            effects, table, bias, later, not estimation.by_density
        )


def _covariance_warnings(estimation: Estimation[Any, Any], table: Table) -> Iterator[str]:
    vcov, sources, sample = estimation.options.vcov, estimation.sources, estimation.clustered
    missing = estimation.missing(table.grid, table.terms, table.joint.positions)
    if vcov == "auto":
        yield from lone_terms(table, missing.lone)
        yield from empty_tails(table, missing.too_far, FEWEST_IN_TAIL)
    else:
        yield from estimation.cluster_checks.warnings()
    yield from short_panels.beyond_correction(sample.fixed_effects, table, missing.biased)
    yield from failed_refits(sources.failed, sources.refits, vcov == "jackknife")
    if not (vcov == "jackknife" and sources.failed):
        others = table._replace(std_error=np.where(np.any(missing, axis=0), 1, table.std_error))
        yield from missing_standard_errors(others, vcov == "robust" and len(sample.clusters) == 2)
