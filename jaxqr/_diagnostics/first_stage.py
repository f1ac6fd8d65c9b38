"""How strongly the instruments move each endogenous variable, and what rests on that."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.design import RegressionDesign
from jaxqr._data.messages import argument, quoted, where
from jaxqr._inference.instruments import MeanFit, QuantileFit, conditional_walds
from jaxqr._model.estimation import Estimation
from jaxqr._model.options import Options
from jaxqr._results.summary import Crossings, Line
from jaxqr._results.table import Statistics, ascending
from jaxqr._solver.core.across import host_blocks
from jaxqr._solver.core.solution import falling_rows

_WEAK, _UNBOUNDED = 10, 4  # F statistics
_NO_SLOPE = 1e-10  # a Wald statistic that is only rounding
_ROUNDING = 1e-10


class FirstStageTest(NamedTuple):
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
        values = [f"{taus[at]:g}: {least[at]:,.1f}" for at in np.unique(taus, return_index=True)[1]]
        width = max(14, 2 + max(map(len, values)))
        values = [value.rjust(width) for value in values]
        lines = ["".join(values[at : at + 5]) for at in range(0, len(values), 5)]
        scope = f", the least over {', '.join(n for n, _ in others)}" if others else ""
        return "\n".join([f"First stage of {self.outcome}: F at each {name}{scope}", *lines])


def wald_statistics(slopes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The F statistic of each fit's slopes, (fits, l); NaN if one has no standard error."""
    found, variances = np.full(len(slopes), np.nan), np.diagonal(covariances, 0, 1, 2)
    if slopes.shape[1] and (known := (variances > 0).all(axis=1)).any():
        errors = np.sqrt(variances[known])
        correlations = covariances[known] / errors[:, None] / errors[..., None]
        values, directions = np.linalg.eigh(correlations)
        scores, distinct = (slopes[known] / errors)[:, None] @ directions, values > 1e-12
        found[known] = np.mean(scores[:, 0] ** 2 / values.clip(1e-12), axis=1, where=distinct)
    return found


def f_statistics(grid: dict[str, np.ndarray], strengths: Sequence[FirstStageTest]) -> Statistics:
    """Each equation's statistics, repeated along the axes of `grid` that they do not depend on."""
    shape = tuple(map(len, grid.values()))
    values = [
        np.broadcast_to(own.f_statistic.reshape([len(own.grid.get(n, [0])) for n in grid]), shape)
        for own in strengths
    ]
    return Statistics(grid, [own.outcome for own in strengths], np.stack(values, axis=-1))


def linear_strengths(
    estimation: Estimation[Any, Any, RegressionDesign], first_stage: MeanFit | QuantileFit
) -> list[FirstStageTest]:
    """The instruments' strength for each endogenous column, from the fit of `y` and `d` on them."""
    design, grid = estimation.design, estimation.estimator.quantiles
    inputs = estimation.rows, first_stage, estimation.sampling
    shape = len(grid["tau"]), len(design.endogenous)
    walds = np.broadcast_to(np.asarray(conditional_walds(*inputs)), shape)
    df = len(design.instruments) - len(design.endogenous) + 1
    return [
        FirstStageTest(name, design.instruments, grid, wald / df, wald < _NO_SLOPE)
        for name, wald in zip(design.endogenous, walds.T, strict=True)
    ]


def first_stage_line(strengths: list[FirstStageTest]) -> str:
    """For a summary."""
    return "First stage: " + "; ".join(f"for {own.outcome}, F {own.span()}" for own in strengths)


class LinearFirstStage:
    """The table of linear coefficients behind a first stage, and the reasons for its NaNs.

    Attributes:
        strengths: The first stage's, for each endogenous column.
        unidentified: The quantiles at which the instruments have no slope.
        weak: The others at which the first stage is weak.
        failed: The others that have no estimate.
    """

    def __init__(
        self, estimation: Estimation[Any, Any, RegressionDesign], first_stage: MeanFit | QuantileFit
    ) -> None:
        """`first_stage` is the fit of `y` and `d` on the exogenous columns."""
        self._design, self.strengths = estimation.design, linear_strengths(estimation, first_stage)
        self.unidentified = np.any([found.unidentified for found in self.strengths], axis=0)
        self.weak = np.any([found.weak for found in self.strengths], axis=0)
        self.table = estimation.coefficients(lost=self.unidentified).marked(self.weak)
        uncorrected = estimation.uncorrected[self.table.joint.positions]
        self.failed = np.isnan(uncorrected).any(axis=1) & ~self.unidentified

    def lines(self, method: str) -> list[Line]:
        """For the summary."""
        design, table = self._design, self.table
        lines: list[Line] = [f"Method: {method}", first_stage_line(self.strengths)]
        if len(table.estimate) > 1 and not design.sample.fixed_effects:
            columns = np.asarray(design.rows.regressors)[design.order].T
            lines.append(Crossings(count_crossings(columns, table.grid["tau"], table.estimate)))
        return lines


def count_crossings(columns: Any, taus: np.ndarray, coefs: Any) -> int:
    """At how many rows of `columns`, (n, p), the fits `coefs`, (tau, p), cross beyond rounding."""
    coefs = coefs[ascending(taus)]
    coefs = coefs[np.isfinite(coefs).all(axis=1)]
    steps = np.diff(coefs, axis=0)

    def in_block(Xt: Any) -> int:
        """At a mass point nearly every row falls, by rounding."""
        near = Xt[:, falling_rows(Xt, steps)]
        return int((steps @ near < -_ROUNDING * (abs(coefs[1:]) @ abs(near))).any(axis=0).sum())

    return sum(in_block(columns[block].T) for block in host_blocks(len(columns)))
