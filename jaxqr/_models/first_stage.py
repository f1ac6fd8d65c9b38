"""How strongly the instruments move an endogenous variable, at each quantile of its equation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.arguments import quoted
from jaxqr._data.warnings import where
from jaxqr._data.wording import by_interface
from jaxqr._models.systems import SystemEstimation, equation_table, over_grid
from jaxqr._results.table import Statistics

_WEAK = 10


class Strength(NamedTuple):
    """The test of the instruments' mean slope in one equation.

    Attributes:
        outcome: The equation's left-hand side.
        instruments: Those that enter it.
        grid: The axes of the two arrays.
        f_statistic: The Wald statistic over their number; NaN if it has no estimate.
        unidentified: Where their slope is zero, rounding aside. An effect divides by it.
    """

    outcome: str
    instruments: list[str]
    grid: dict[str, np.ndarray]
    f_statistic: np.ndarray
    unidentified: np.ndarray

    @property
    def weak(self) -> np.ndarray:
        """Where the effects have a value, but one that is in doubt."""
        return (self.f_statistic < _WEAK) & ~self.unidentified

    def warnings(self) -> Iterator[str]:
        """Warnings of weak and of irrelevant instruments."""
        names = quoted(self.instruments) or f"anything in the equation for {self.outcome!r}"
        if (lost := self.unidentified).any():
            yield (
                f"The effects are not identified at {where(self.grid, lost)}, and are NaN: the "
                f"first stage has a slope of exactly zero in {names}, as it can with a discrete "
                f"{self.outcome!r}. Use other quantiles or another instrument."
            )
        if (weak := self.weak).any():
            yield (
                f"The first stage is weak at {where(self.grid, weak)}: for {names}, "
                f"F {self.span(weak)}, below {_WEAK}. The estimates there are marked: they can be "
                "biased, and their intervals too short. "
                f"{by_interface('The', 'In Python, the')} confidence_set() of an ivqr fit keeps "
                "its level however weak the instruments are."
            )

    def span(self, cells: Any = ...) -> str:
        """The range of the statistic in some cells, in words."""
        low, high = (f"{end(self.f_statistic[cells]):,.1f}" for end in (np.min, np.max))
        return f"= {low}" if low == high else f"= {low} to {high}"

    def text(self) -> str:
        """The statistic at each of the equation's own quantiles, for a summary."""
        (name, taus), *others = self.grid.items()
        least = np.fmin.reduce(self.f_statistic.reshape(len(taus), -1), axis=1)
        cells = pd.Series(least, taus).groupby(level=0).first()
        values = [f"{tau:g}: {f:,.1f}" for tau, f in cells.items()]
        width = max(14, 2 + max(map(len, values)))
        values = [value.rjust(width) for value in values]
        lines = ["".join(values[at : at + 5]) for at in range(0, len(values), 5)]
        scope = f", the least over {', '.join(n for n, _ in others)}" if others else ""
        return "\n".join([f"First stage of {self.outcome}: F at each {name}{scope}", *lines])


def strength(estimation: SystemEstimation, index: int) -> Strength:
    """Test the instruments in an equation after the first."""
    design, table = estimation.design, equation_table(estimation, index)
    cells = table.estimate.shape[:-1]
    slope, jacobian, moves = (
        over_grid(table.grid, part).reshape(-1, *part.shape[2:])
        for part in estimation.fit.relevance[index - 1]
    )
    used = np.nan_to_num(jacobian).any(axis=(0, 2))
    groups = np.arange(table.estimate.size).reshape(len(slope), -1)
    unknown = np.isnan(table.std_error).reshape(groups.shape)
    wald, rank = np.full(len(slope), np.nan), np.ones(len(slope))
    for at, covariance in enumerate(np.nan_to_num(table.covariance(groups))):
        gradient = jacobian[at, used]
        block = gradient @ covariance @ gradient.T
        std_error = np.sqrt(np.diagonal(block))
        if used.any() and np.all(std_error > 0) and not gradient[:, unknown[at]].any():
            z = slope[at, used] / std_error
            variances, directions = np.linalg.eigh(block / np.outer(std_error, std_error))
            distinct = variances > 1e-12
            wald[at] = np.sum((z @ directions[:, distinct]) ** 2 / variances[distinct])
            rank[at] = distinct.sum()
    flat = ~moves & np.isfinite(table.estimate).all(axis=-1).ravel()
    f_statistic = np.where(flat, 0, wald / rank).reshape(cells)
    names = [name for name, enters in zip(design.instruments, used, strict=True) if enters]
    outcome = design.equations[index].outcome
    return Strength(outcome, names, table.grid, f_statistic, flat.reshape(cells))


def f_statistics(grid: dict[str, np.ndarray], strengths: list[Strength]) -> Statistics:
    """Each equation's statistics, repeated along the axes of `grid` that they do not depend on."""
    shape = tuple(map(len, grid.values()))
    values = [
        np.broadcast_to(own.f_statistic.reshape([len(own.grid.get(n, [0])) for n in grid]), shape)
        for own in strengths
    ]
    return Statistics(grid, [own.outcome for own in strengths], np.stack(values, axis=-1))
