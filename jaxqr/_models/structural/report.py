"""The effects of a fitted system, less the cells that a first stage leaves unidentified."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxqr._data.systems.design import Structure, SystemDesign
from jaxqr._models.diagnostics import few_values, undefined_terms
from jaxqr._models.driver import bound_warnings, facts_of
from jaxqr._models.first_stage import Strength, strength
from jaxqr._models.quantreg import QuantileResult
from jaxqr._models.structural.spread import Spread
from jaxqr._models.systems import (
    SystemEstimation,
    effects_table,
    equation_table,
    equation_warnings,
    over_grid,
)
from jaxqr._results.estimates import Estimates
from jaxqr._results.table import Table


class StructuralReport:
    """A system's table, and its account of itself.

    Attributes:
        strengths: Those of the instruments, in each equation after the first.
        spread: That of the last equation.
        table: The effects.
        facts: Without the crossings, which each equation has of its own.
    """

    def __init__(self, estimation: SystemEstimation) -> None:
        design, count = estimation.design, len(estimation.design.equations)
        self._estimation = estimation
        self.strengths = [strength(estimation, index) for index in range(1, count)]
        self.spread = Spread(estimation)
        table = effects_table(estimation, structure_of(design).effects, _lost(self.strengths))
        self.table = table.marked(_on_common_axes([found.weak for found in self.strengths]))
        # Only control variates carry the trouble of later equations into an equation's own fits.
        carried = design.system.uses_control_variate
        self._spoilt = [
            _lost(self.strengths[index:]) | _failed_after(estimation, index)
            if carried and index < count - 1
            else np.False_
            for index in range(count)
        ]
        title, density = "Weighted average derivative", estimation.options.rule.kind
        title = "Control variate" if carried else title
        self.facts = facts_of(
            estimation, title, self.table, self.spread.lines(), self._warnings(), density=density
        )

    def _warnings(self) -> Iterator[str]:
        estimation, design = self._estimation, self._estimation.design
        for name, d in zip(design.endogenous, design.rows.d.T, strict=True):
            yield from few_values(name, d)
        for found in self.strengths:
            yield from found.warnings(estimation.options)
        yield from self.spread.warnings()
        grid, defined = first_stage_grid(self.table), estimation.fit.average.defined
        yield from undefined_terms(grid, over_grid(grid, ~defined[None]))
        for index, names in enumerate(design.equations):
            name = f"The fit of {names.outcome!r}"
            yield from equation_warnings(estimation, index, name, self._spoilt[index])
        yield from bound_warnings(estimation, self.table)

    def stages(self) -> dict[str, Estimates]:
        """Each equation's own result, by the name of its left-hand side."""
        estimation, stages = self._estimation, {}
        for index, (outcome, *_) in enumerate(estimation.design.equations):
            facts = replace(self.facts, title=f"The equation for {outcome}", outcome=outcome)
            stages[outcome] = (
                Estimates(equation_table(estimation, index, self._spoilt[index]), facts)
                if index < len(self._spoilt) - 1
                else QuantileResult(estimation, facts)
            )
        return stages


def structure_of(design: SystemDesign) -> Structure:
    """That of a system of several equations."""
    assert design.structure is not None
    return design.structure


def first_stage_grid(table: Table) -> dict[str, np.ndarray]:
    """The quantiles of all equations except the outcome's."""
    return dict(list(table.grid.items())[1:])


def _lost(strengths: list[Strength]) -> np.ndarray:
    """Where any of these consecutive equations is unidentified, with an axis for each."""
    return _on_common_axes([found.unidentified for found in strengths])


def _on_common_axes(masks: list[np.ndarray]) -> np.ndarray:
    lost = np.zeros((), bool)
    for remaining, mask in enumerate(masks[::-1], start=1):
        lost = lost | mask.reshape(mask.shape + (1,) * (remaining - mask.ndim))
    return lost


def _failed_after(estimation: SystemEstimation, index: int) -> np.ndarray:
    later = range(index + 1, len(estimation.design.equations))
    return _on_common_axes(
        [np.isnan(equation_table(estimation, i).estimate[..., 0]) for i in later]
    )
