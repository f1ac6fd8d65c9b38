"""From an estimation to the result that the user gets, with its warnings."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._frontend import diagnostics
from jaxqr._frontend.model_results import QuantileResult
from jaxqr._frontend.results import About, Estimates
from jaxqr._frontend.strength import Strength, strength
from jaxqr._frontend.structural_result import StructuralResult
from jaxqr._frontend.system_estimation import SystemEstimation
from jaxqr._frontend.table import Table
from jaxqr._runtime.staging import in_float64
from jaxqr._solver.solution import Status


def quantile_result(title: str, estimation: SystemEstimation) -> tuple[QuantileResult, list[str]]:
    """The result of a single equation, and its warnings."""
    notes = [
        *_sample_notes(estimation),
        *_stage_notes(estimation, 0, "The fit", False, estimation.coefficients(0)),
    ]
    return _last_stage(estimation, _about(title, estimation, notes)), notes


def structural_result(
    title: str, estimation: SystemEstimation
) -> tuple[StructuralResult, list[str]]:
    """The result of a system, and its warnings."""
    specification, count = estimation.specification, len(estimation.grid)
    assert specification.structure is not None
    strengths = [strength(estimation, index) for index in range(1, count)]
    effects = estimation.effects(specification.structure.effects, lost_cells(strengths))
    # What each equation's fits lose to the trouble of later ones; only control variates carry it.
    spoilt = [
        lost_cells(strengths[index:]) | _failed_after(estimation, index)
        if specification.system.coupled and index < count - 1
        else np.False_
        for index in range(count)
    ]

    notes = list(_sample_notes(estimation))
    for side, y in zip(specification.sides[1:], specification.values.y[1:], strict=True):
        notes += diagnostics.few_values(side.outcome, y)
    notes += [note for found in strengths for note in found.notes()]
    assert estimation.fit.average is not None
    undefined = ~estimation.fit.average.defined
    later = dict(list(estimation.grid.items())[1:])
    notes += diagnostics.undefined_terms(later, estimation.over(later, undefined[None]))
    for index, side in enumerate(specification.sides):
        name = f"The fit of {side.outcome!r}"
        notes += _stage_notes(
            estimation, index, name, spoilt[index], effects if index == 0 else None
        )

    about = _about(title, estimation, notes)
    stages = partial(_stages, estimation, about, spoilt)
    about = about._replace(facts=about.facts + _crossing_fact(estimation, 0))
    predictor = partial(_structural_predictions, estimation, np.isnan(effects.estimate).all(-1))
    return StructuralResult(effects, about, predictor, estimation, stages, strengths), notes


def _stages(estimation: SystemEstimation, about: About, spoilt: list[Any]) -> dict[str, Any]:
    stages: dict[str, Any] = {}
    for index, side in enumerate(estimation.specification.sides):
        own = about._replace(title=f"The equation for {side.outcome}", outcome=side.outcome)
        stages[side.outcome] = (
            Estimates(estimation.coefficients(index, spoilt[index]), own)
            if index < len(spoilt) - 1
            else _last_stage(estimation, own)
        )
    return stages


def lost_cells(strengths: list[Strength]) -> np.ndarray:
    """Where any of these consecutive equations is unidentified, with an axis for each."""
    return _on_common_axes([found.unidentified for found in strengths])


def _on_common_axes(masks: list[np.ndarray]) -> np.ndarray:
    lost = np.zeros((), bool)
    for remaining, mask in enumerate(masks[::-1], start=1):
        lost = lost | mask.reshape(mask.shape + (1,) * (remaining - mask.ndim))
    return lost


def _failed_after(estimation: SystemEstimation, index: int) -> np.ndarray:
    later = range(index + 1, len(estimation.grid))
    return _on_common_axes([np.isnan(estimation.coefficients(i).estimate[..., 0]) for i in later])


def _about(title: str, estimation: SystemEstimation, notes: list[str]) -> About:
    specification = estimation.specification
    return About(
        f"{title}: {specification.description}",
        estimation.options.facts(specification.sample),
        notes,
        specification.sample.frame,
        specification.sides[0].outcome,
    )


def _last_stage(estimation: SystemEstimation, about: About) -> QuantileResult:
    index, specification = len(estimation.grid) - 1, estimation.specification
    table = estimation.coefficients(index)
    (taus,) = table.grid.values()
    loss = estimation.fit.stages[index].solution.loss[0] * specification.sample.weight_unit
    return QuantileResult(
        table._replace(grid={"tau": taus}),
        about._replace(facts=about.facts + _crossing_fact(estimation, index)),
        partial(_last_predictions, specification.predict_last, table.estimate),
        estimation,
        np.asarray(loss),
    )


def _crossings(estimation: SystemEstimation, index: int) -> int:
    linearisation = estimation.fit.stages[index].linearisation
    assert linearisation is not None
    return int(linearisation.crossings.max())


def _crossing_fact(estimation: SystemEstimation, index: int) -> list[str]:
    (_, taus), *others = estimation.grid_of(index).items()
    count = f"{_crossings(estimation, index):,}{', at most' * bool(others)}"
    return [f"Rows at which the fitted quantiles cross: {count}"] * (len(taus) > 1)


def _sample_notes(estimation: SystemEstimation) -> Iterator[str]:
    yield from estimation.specification.notes
    yield from estimation.notes()


def _stage_notes(
    estimation: SystemEstimation, index: int, name: str, spoilt: Any, reported: Table | None
) -> Iterator[str]:
    """The warnings about one equation, outside the cells that are `spoilt` already."""
    sample, side = estimation.specification.sample, estimation.specification.sides[index]
    grid, (_, solution, linearisation) = estimation.grid_of(index), estimation.fit.stages[index]
    assert linearisation is not None
    rows, columns = len(sample.frame), len(side.terms)
    status = np.where(spoilt, Status.CONVERGED, estimation.over(grid, solution.status))
    ties = np.where(spoilt, 0, estimation.over(grid, linearisation.curvature.ties))
    linear = estimation.specification.system.is_linear(index)
    yield from diagnostics.thin_tails(*next(iter(grid.items())), sample, columns)
    yield from diagnostics.failed_fits(name, grid, status, linear)
    if reported is not None:
        yield from diagnostics.missing_errors(reported)
    yield from diagnostics.many_ties(side.outcome, grid, ties, rows, columns)
    yield from diagnostics.crossings(side.outcome, _crossings(estimation, index), rows)


def _last_predictions(predict: Any, coef: np.ndarray, new_data: Any) -> tuple[np.ndarray, pd.Index]:
    with in_float64():
        return predict(coef, new_data)


def _structural_predictions(
    estimation: SystemEstimation, lost: np.ndarray, new_data: Any
) -> tuple[np.ndarray, pd.Index]:
    assert estimation.specification.structure is not None
    values, index = estimation.specification.structure.read(new_data)
    sample, system = estimation.sample, estimation.specification.system
    with in_float64():
        inputs = sample.placement.put((estimation.fit.grid, values.rows(sample, weighted=False)))
        quantiles = np.asarray(system.structural_quantiles(*inputs))
    by_cell = estimation.over(estimation.grid, quantiles[..., : len(index)])
    return np.where(lost, np.nan, np.moveaxis(by_cell, -1, 0)), index
