"""How strongly the instruments move an endogenous variable, at each quantile of its equation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.messages import argument, quoted, where
from jaxqr._models.options import Options
from jaxqr._models.systems import SystemEstimation, equation_table, over_grid
from jaxqr._results.table import Statistics

_WEAK, _UNBOUNDED = 10, 4  # F statistics


class Strength(NamedTuple):
    """The test of the instruments' mean slope in one equation.

    Attributes:
        outcome: The equation's left-hand side.
        instruments: Those that enter it.
        grid: The axes of the two arrays.
        f_statistic: The Wald statistic over their number; NaN if it has no estimate.
        unidentified: Where their slope is zero, rounding aside. An effect divides by it.
        longer_system: Whether it is one of several first stages, which have no Fieller's intervals.
    """

    outcome: str
    instruments: list[str]
    grid: dict[str, np.ndarray]
    f_statistic: np.ndarray
    unidentified: np.ndarray
    longer_system: bool = False

    @property
    def weak(self) -> np.ndarray:
        """Where the effects have a value, but one that is in doubt."""
        return (self.f_statistic < _WEAK) & ~self.unidentified

    def warnings(self, options: Options) -> Iterator[str]:
        """Warnings of weak and of irrelevant instruments."""
        names = quoted(self.instruments) or f"anything in the equation for {self.outcome!r}"
        if (lost := self.unidentified).any():
            yield (
                f"The effects are not identified at {where(self.grid, lost)}, and are NaN: the "
                f"first stage has a slope of exactly zero in {names}, as it can with a discrete "
                f"{self.outcome!r}. Use other quantiles or another instrument."
            )
        weak, cure = self.weak, f"and their intervals too short. Use {argument('vcov', 'auto')}."
        if options.vcov == "auto" and not self.longer_system:
            cure = "and their intervals are wide or unbounded. Only a stronger instrument helps."
            # An interval allows for some weakness at some quantiles.
            weak = weak * (weak.all() or (self.f_statistic[weak] < _UNBOUNDED).any())
        elif self.longer_system:
            cure = "and their intervals too short. Only a stronger instrument helps."
        if weak.any():
            yield (
                f"The first stage is weak at {where(self.grid, weak)}: for {names}, "
                f"F {self.span(weak)}, below {_WEAK}. The estimates there are marked: they can be "
                f"biased, {cure}"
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


def wald_statistics(slopes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The F statistic of each fit's slopes, (fits, l); NaN if one has no standard error."""
    found = np.full(len(slopes), np.nan)
    for at, (slope, block) in enumerate(zip(slopes, covariances, strict=True)):
        if len(slope) and np.all(np.diagonal(block) > 0):
            std_error = np.sqrt(np.diagonal(block))
            variances, directions = np.linalg.eigh(block / np.outer(std_error, std_error))
            distinct = variances > 1e-12
            found[at] = np.mean(
                (slope / std_error @ directions[:, distinct]) ** 2 / variances[distinct]
            )
    return found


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
    gradient = jacobian[:, used]
    blocks = gradient @ np.nan_to_num(table.covariance(groups)) @ gradient.mT
    known = ~(gradient.any(axis=1) & unknown).any(axis=1)
    statistics = np.where(known, wald_statistics(slope[:, used], blocks), np.nan)
    flat = ~moves & np.isfinite(table.estimate).all(axis=-1).ravel()
    f_statistic = np.where(flat, 0, statistics).reshape(cells)
    names = [name for name, enters in zip(design.instruments, used, strict=True) if enters]
    outcome = design.equations[index].outcome
    return Strength(
        outcome, names, table.grid, f_statistic, flat.reshape(cells), len(design.equations) > 2
    )


def f_statistics(grid: dict[str, np.ndarray], strengths: list[Strength]) -> Statistics:
    """Each equation's statistics, repeated along the axes of `grid` that they do not depend on."""
    shape = tuple(map(len, grid.values()))
    values = [
        np.broadcast_to(own.f_statistic.reshape([len(own.grid.get(n, [0])) for n in grid]), shape)
        for own in strengths
    ]
    return Statistics(grid, [own.outcome for own in strengths], np.stack(values, axis=-1))
