"""Whether the first stage's spread moves, in which case its residual is not the shock."""

from collections.abc import Iterator

import numpy as np

from jaxqr._data.messages import argument
from jaxqr._data.systems.design import SystemDesign
from jaxqr._estimators.triangular.equations import Equations
from jaxqr._estimators.triangular.estimator import by_equation
from jaxqr._estimators.triangular.linear_system import LinearSystem
from jaxqr._estimators.triangular.system import Step
from jaxqr._inference.regression import QUARTILES
from jaxqr._models.degrees_of_freedom import sampling_df
from jaxqr._models.diagnostics import failed_fits
from jaxqr._models.systems import SystemEstimation
from jaxqr._results import hypotheses
from jaxqr._results.hypotheses import HypothesisTest, p_text
from jaxqr._results.table import Table

_GRID = {"tau2": np.array(QUARTILES)}
_SIGNIFICANCE = 0.05
_MANY_FLOORED = 0.1


def has_spread_test(design: SystemDesign) -> bool:
    """For equations, only if the last one is linear and its residual is a control variate."""
    system = design.system
    if not isinstance(system, Equations):
        return True
    last = system.equations[-1]
    return system.uses_control_variate and last.linear and last.control is None


def spread_test(
    estimation: SystemEstimation, quartiles: Table, constant: np.ndarray | None = None
) -> HypothesisTest | None:
    """That the last equation's slopes agree at both `quartiles`. A formula's constant is first."""
    absorbed = bool(estimation.sample.fixed_effects)
    if constant is None:
        constant = (np.arange(len(quartiles.terms)) == 0) & (not absorbed)
    slopes = np.flatnonzero(~constant & np.isfinite(quartiles.std_error).all(axis=0))
    if not (constant.any() or absorbed) or not len(slopes):
        return None
    hypothesis = (
        f"{estimation.design.equations[-1].outcome}: the same interquartile range at every row"
    )
    df = sampling_df(estimation.clustered, estimation.options)
    return hypotheses.equal_at_two(hypothesis, quartiles.take(slopes), df)


class Spread:
    """The last equation's fitted interquartile range.

    Attributes:
        test: That it is the same at every row (Koenker and Bassett, 1982), if that can be tested.
        floored: In a scaled system, at how many rows it is on its floor.
    """

    def __init__(self, estimation: SystemEstimation) -> None:
        self._estimation, self._name = estimation, estimation.design.endogenous[-1]
        self.test = None if estimation.fit.quartiles is None else self._test()
        self.floored, self._vanishes, system = 0, False, estimation.design.system
        if isinstance(system, LinearSystem) and system.scaled:
            rows, count = by_equation(estimation.rows), len(estimation.sample.frame)
            at = system.at_quantiles(
                estimation.fit.grid.first_coefs, rows, system.first_columns(rows)
            )
            self.floored = int(np.sum(at.s[:count] <= at.least))
            self._vanishes = np.isnan(at.least) and np.isfinite(at.s).all()

    def _test(self) -> HypothesisTest | None:
        estimation, design = self._estimation, self._estimation.design
        count, names = len(design.equations), design.equations[-1]
        table = estimation.table(_GRID, names.terms, estimation.positions[count][0])
        if not isinstance(design.system, Equations):
            return spread_test(estimation, table)
        inputs = estimation.put((names.start, np.zeros(0), by_equation(estimation.rows)))
        columns = np.asarray(Step(design.system, count - 1).tangent(*inputs)[0])
        return spread_test(estimation, table, np.ptp(columns, 1) == 0)

    def lines(self) -> Iterator[str]:
        """For the summary."""
        if self.test is not None:
            yield f"Test that the spread of {self._name} is constant: {p_text(self.test.p_value)}"
        if self._estimation.design.system.scaled:
            yield f"Rows at which its fitted spread is raised to the floor: {self.floored:,}"

    def warnings(self) -> Iterator[str]:
        """That the residual will not do, or that the scaled one is in doubt."""
        design, name = self._estimation.design, self._name
        if design.system.scaled:
            yield from self._scaled_warnings()
        elif self.test is not None and self.test.p_value < _SIGNIFICANCE:
            cure = f"Use {argument('control', 'rank')}."
            if isinstance(design.system, Equations):
                cure = (
                    f"Give its Equation a control; or with a formula, {cure[0].lower()}{cure[1:]}"
                )
            yield (
                f"The spread of {name!r} moves with the controls or the instruments "
                f"({p_text(self.test.p_value)}), so its residual is not the shock, and the "
                f"effects can be far from the truth. {cure}"
            )

    def _scaled_warnings(self) -> Iterator[str]:
        name, rows = self._name, len(self._estimation.sample.frame)
        status = self._estimation.fit.quartiles.solution.status[0]
        yield from failed_fits(f"A quartile fit of {name!r}", _GRID, status, True)
        if self._vanishes:
            yield (
                f"The quartiles of {name!r} are equal, so it has no spread to scale by, and the "
                f"effects are NaN. Use {argument('control', 'rank')}, or jaxqr.ivqr."
            )
        if self.floored > _MANY_FLOORED * rows:
            yield (
                f"The fitted spread of {name!r} is near zero or negative at {self.floored:,} of "
                f"{rows:,} rows, so their shocks are in doubt. Add terms to the first stage, or "
                "transform the variable, as by a logarithm."
            )
