"""`control_variate` and `average_derivative`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._estimators.average_derivative import Hybrid
from jaxqr._estimators.triangular import Model, Row, System
from jaxqr._frontend import diagnostics
from jaxqr._frontend.arguments import check_choice, quantiles
from jaxqr._frontend.design import Design, structural_design
from jaxqr._frontend.formula import parse
from jaxqr._frontend.matrices import check_enough_rows, independent_columns
from jaxqr._frontend.programs import (
    StageOutput,
    SurfaceOutput,
    hybrid_program,
    padded,
    prediction_program,
    run,
    surface_program,
)
from jaxqr._frontend.regression import (
    Options,
    callers_names,
    padded_clusters,
    regression_result,
    stage_table,
    warn_caller,
)
from jaxqr._frontend.results import About, Estimates, StructuralResult
from jaxqr._frontend.sample import Sample, select_sample
from jaxqr._frontend.strength import Strength, first_stage_strength
from jaxqr._frontend.table import Table, with_errors
from jaxqr._frontend.variables import Reader
from jaxqr._inference.density import Density
from jaxqr._solver.solution import Status

_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def control_variate(
    formula: str,
    data: Any,
    tau1: ArrayLike = _DECILES,
    tau2: ArrayLike = _DECILES,
    *,
    model: Model = "location-scale",
    weights: str | None = None,
    cluster: str | None = None,
    vcov: str = "robust",
    density: Density = "silverman",
) -> StructuralResult:
    """Structural quantile effects, with the first stage's residual as a control.

    Args:
        formula: As in "y ~ x + [d ~ z]": `d` is endogenous and continuous, `z` its instrument.
            Its terms run as Python code.
        data: A pandas DataFrame. Rows that miss a value in use are dropped.
        tau1: Quantiles of the outcome's own shock.
        tau2: Quantiles of the endogenous variable's shock.
        model: Whether the shocks shift the outcome ("location"), enter in proportion to `d`
            ("scale"), or both ("location-scale").
        weights: The column of sampling weights.
        cluster: The column within whose groups the rows may be dependent.
        vcov: "robust", the sandwich estimate, which includes the first stage's error.
        density: How to estimate the residuals' densities: "silverman", "ker" or "nid".
    """
    options = Options(weights, cluster, vcov, density)
    job = _prepare(formula, data, tau1, tau2, model, options, callers_names())
    names = job.design.outcome.names + _shock_names(job.design, ["control_variate"])
    check_enough_rows(len(job.design.y), len(names))
    result, notes = _estimate(job, f"Control variate: {formula}", job.design.system, names)
    warn_caller(notes)
    return result


def average_derivative(
    formula: str,
    data: Any,
    tau1: ArrayLike = _DECILES,
    tau2: ArrayLike = _DECILES,
    *,
    model: Model = "location-scale",
    weights: str | None = None,
    cluster: str | None = None,
    vcov: str = "robust",
    density: Density = "silverman",
) -> StructuralResult:
    """Structural quantile effects, by Chesher's derivatives averaged over the rows.

    It assumes less than `control_variate`, and is noisier. The arguments are the same.
    """
    options = Options(weights, cluster, vcov, density)
    job = _prepare(formula, data, tau1, tau2, model, options, callers_names())
    design, count = job.design, len(job.design.y)
    kept = independent_columns(run(hybrid_program, Hybrid(design.system), job.rows)[:count])
    names = design.outcome.names + _shock_names(design, [design.treatment, *design.first.names])
    # With no more rows than columns, which of them are redundant cannot be told.
    check_enough_rows(count, len(kept) if len(kept) < count else len(set(names)))
    hybrid = Hybrid(design.system, tuple(kept))
    title = f"Weighted average derivative: {formula}"
    result, notes = _estimate(job, title, hybrid, [names[index] for index in kept])
    warn_caller(notes)
    return result


class _Job(NamedTuple):
    design: Design
    sample: Sample
    rows: Row
    grid: dict[str, np.ndarray]
    options: Options
    outcome: str


def _prepare(
    formula: str,
    data: Any,
    tau1: ArrayLike,
    tau2: ArrayLike,
    model: Model,
    options: Options,
    caller: Mapping[str, Any],
) -> _Job:
    options.check()
    check_choice("model", model, get_args(Model))
    grid = {"tau1": quantiles("tau1", tau1), "tau2": quantiles("tau2", tau2)}
    parsed = parse(formula, with_bracket=True)
    sample = select_sample(parsed.factors(), data, options.weights, options.cluster, caller)
    with jax.enable_x64(True):
        design = structural_design(parsed, sample, model)
    columns = (design.y, design.variables.d, design.variables.x, design.z)
    rows = Row._make([*map(padded, columns), padded(sample.weights, fill=0)])
    return _Job(design, sample, rows, grid, options, str(parsed.outcome))


def _shock_names(design: Design, shock: list[str]) -> list[str]:
    """The names of `System.shock_columns`."""
    d = design.treatment
    special = {d: f"I({d} ** 2)", "Intercept": d}
    scaled = [special.get(name, f"{d}:{name}") for name in shock]
    model = design.system.model
    return shock * (model != "scale") + scaled * (model != "location")


def _estimate(
    job: _Job, title: str, model: System | Hybrid, second_names: list[str]
) -> tuple[StructuralResult, list[str]]:
    design, sample, grid = job.design, job.sample, job.grid
    static = (model, job.options.density)
    output = run(surface_program, static, job.rows, padded_clusters(sample), *grid.values())
    strength = first_stage_strength(output)
    effects = _effects_table(job, output, strength)
    first = stage_table({"tau": grid["tau2"]}, design.first.names, output.first)
    second_grid, second_fits = _second_stage(job, output, strength)
    second = stage_table(second_grid, second_names, second_fits)
    notes = list(_notes(job, output, strength, effects, second_grid, second_fits))

    facts = job.options.facts(sample)
    about = About(title, facts, notes, sample.frame, job.outcome)
    stages = (
        regression_result(
            first,
            about._replace(title=f"First stage: {design.treatment}", outcome=design.treatment),
            design.first,
            output.first,
            sample,
        ),
        Estimates(second, about._replace(title=f"Second stage: {job.outcome}")),
    )
    facts = [f"Model: {design.system.model}", *facts, strength.fact()]
    if len(grid["tau1"]) > 1:
        crossed = output.second.crossings.max()
        facts.append(f"Rows at which the fitted quantiles cross, at the worst tau2: {crossed:,}")
    predictor = _StructuralPredictor(
        model,
        design.variables.reader,
        np.where(strength.unidentified[:, None, None], np.nan, output.second.coef),
        (output.first.coef, output.instrument_covariance, np.average(design.z, 0, sample.weights)),
    )
    return StructuralResult(effects, about._replace(facts=facts), predictor, stages), notes


def _effects_table(job: _Job, output: SurfaceOutput, strength: Strength) -> Table:
    effects = np.where(strength.unidentified[:, None, None], np.nan, output.effects)
    errors = with_errors(output.variance, output.resolved & np.isfinite(effects))
    reported = job.design.reported
    terms = [job.design.variables.names[index] for index in reported]
    return Table(job.grid, terms, *(a.swapaxes(0, 1)[..., reported] for a in (effects, errors)))


def _second_stage(
    job: _Job, output: SurfaceOutput, strength: Strength
) -> tuple[dict[str, np.ndarray], StageOutput]:
    """The outcome's fits with tau1 as their first axis, and their grid."""
    fits: StageOutput = output.second
    if fits.status.ndim == 1:
        return {"tau1": job.grid["tau1"]}, fits
    # These cells' trouble is the first stage's, and is reported as such.
    skipped = (strength.unidentified | ~output.identified)[:, None]
    fits = fits._replace(
        coef=np.where(skipped[..., None], np.nan, fits.coef),
        status=np.where(skipped, Status.CONVERGED, fits.status),
        ties=np.where(skipped, 0, fits.ties),
    )
    return job.grid, StageOutput(*(a.swapaxes(0, 1) if a.ndim > 1 else a for a in fits))


def _notes(
    job: _Job,
    output: SurfaceOutput,
    strength: Strength,
    effects: Table,
    second_grid: dict[str, np.ndarray],
    second: StageOutput,
) -> Iterator[str]:
    design, sample, rows = job.design, job.sample, len(job.design.y)
    tau1, tau2 = job.grid.values()
    yield from diagnostics.dropped_columns(design.outcome.dropped + design.first.dropped)
    yield from diagnostics.few_values(design.treatment, design.variables.d)
    yield from diagnostics.few_clusters(sample)
    yield from diagnostics.thin_tails("tau1", tau1, sample, second.coef.shape[-1])
    yield from diagnostics.thin_tails("tau2", tau2, sample, len(design.first.kept))
    yield from diagnostics.failed_fits("The first stage", {"tau2": tau2}, output.first.status)
    yield from diagnostics.failed_fits("The second stage", second_grid, second.status)
    yield from strength.notes(tau2, design.first.names[-design.z.shape[1] :])
    yield from diagnostics.undefined_terms(
        design.treatment, tau2, output.identified & ~output.defined
    )
    yield from diagnostics.missing_errors(effects)
    yield from diagnostics.many_ties(design.treatment, {"tau2": tau2}, output.first, rows)
    yield from diagnostics.many_ties(job.outcome, second_grid, second, rows)
    yield from diagnostics.crossings(design.treatment, output.first, rows)
    yield from diagnostics.crossings(job.outcome, second, rows)


@dataclass
class _StructuralPredictor:
    model: System | Hybrid
    reader: Reader
    coefs: np.ndarray
    first: tuple[np.ndarray, np.ndarray, np.ndarray]

    def __call__(self, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        d, x, index = self.reader.read(new_data)
        rows = (padded(d, fill=np.nan), padded(x, fill=np.nan))
        values = run(prediction_program, self.model, self.coefs, self.first, *rows)
        return values[: len(d)], index
