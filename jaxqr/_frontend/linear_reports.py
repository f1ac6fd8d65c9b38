"""What the results of `ivqr` and `two_stage` both say: the first stage's strength, and warnings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from jaxqr._frontend import diagnostics
from jaxqr._frontend.linear_estimation import LinearEstimation
from jaxqr._frontend.results import About
from jaxqr._frontend.strength import SIGNIFICANCE, Strength
from jaxqr._frontend.table import Table


class LinearReport(NamedTuple):
    """A fitted linear model's table, NaN where it is not identified, and the reasons."""

    estimation: LinearEstimation
    table: Table
    strengths: list[Strength]
    unidentified: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        """The quantiles that have no estimate, though the instruments are relevant."""
        return np.isnan(self.table.estimate).any(axis=1) & ~self.unidentified

    def about(self, title: str, facts: list[str], notes: list[str], ties: np.ndarray) -> About:
        """The result's account of itself, with the estimator's own facts and warnings."""
        design = self.estimation.design
        strengths = "; ".join(f"for {found.outcome}, F {found.span()}" for found in self.strengths)
        facts = [*self.estimation.options.facts(design.sample), *facts, f"First stage: {strengths}"]
        notes = [*self._notes(ties), *notes]
        return About(
            f"{title}: {design.formula}", facts, notes, design.sample.frame, design.outcome
        )

    def _notes(self, ties: np.ndarray) -> Iterator[str]:
        design, table = self.estimation.design, self.table
        rows, columns = len(design.y), len(table.terms)
        yield from diagnostics.dropped_columns(design.dropped)
        yield from self.estimation.notes()
        for found in self.strengths:
            yield from found.notes()
        yield from diagnostics.thin_tails("tau", table.grid["tau"], design.sample, columns)
        yield from diagnostics.missing_errors(table)
        known = np.isfinite(table.estimate).all(axis=1)
        yield from diagnostics.many_ties(design.outcome, table.grid, ties * known, rows, columns)
        crossed = diagnostics.count_crossings(design.columns.values[:, design.order], table)
        yield from diagnostics.crossings(design.outcome, crossed, rows)


def linear_report(estimation: LinearEstimation, walds: np.ndarray) -> LinearReport:
    """`walds` are what `conditional_walds` gave."""
    design, grid = estimation.design, estimation.grid
    df = len(design.instruments) - len(design.endogenous) + 1
    walds = np.broadcast_to(walds, (len(grid["tau"]), len(design.endogenous)))
    strengths = [
        Strength(name, design.instruments, grid, wald / df, chdtrc(df, wald) > SIGNIFICANCE)
        for name, wald in zip(design.endogenous, walds.T, strict=True)
    ]
    lost = np.any([found.unidentified for found in strengths], axis=0)
    return LinearReport(estimation, estimation.coefficients(lost), strengths, lost)
