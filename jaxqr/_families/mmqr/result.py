"""The result of `mmqr`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.design import RegressionDesign
from jaxqr._data.messages import command
from jaxqr._diagnostics.first_stage import (
    FirstStageTest,
    f_statistics,
    first_stage_line,
    linear_strengths,
)
from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._families.mmqr.estimator import MMQR, InstrumentedMMQR, LinearisedMMQR
from jaxqr._families.mmqr.standard_errors import LinearisedInstrumented
from jaxqr._inference.instruments import fit_first_stage, outcomes_of
from jaxqr._model.estimation import Estimation
from jaxqr._model.result import NO_INSTRUMENTS, Instrumented
from jaxqr._policies.result import WithPolicies
from jaxqr._results.estimates import Estimates, Paths
from jaxqr._results.storage.results import STATISTICS, TABLE, TABLE_IF_SMALL, Field
from jaxqr._results.summary import Block, Facts, coefficients_text
from jaxqr._results.table import Band, Table

if TYPE_CHECKING:
    from jaxqr._policies.plan import Plan

MMQREstimation = Estimation[
    MMQR | InstrumentedMMQR, LinearisedMMQR | LinearisedInstrumented, RegressionDesign
]

_MANY = 0.1  # of the rows


class MMQRResult(Instrumented, WithPolicies, Paths):
    """The coefficients at each quantile: `location + q * scale`.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.mmqr("y ~ x + d", data, [0.25, 0.75])
        >>> fit.coef()[0.25].round(1).to_dict()
        {'Intercept': 1.7, 'x': 0.3, 'd': 0.1}
    """

    _kind = "mmqr"
    _saved: ClassVar[dict[str, Field]] = {
        **dict.fromkeys(["location", "scale", "error"], TABLE),
        "joint": TABLE_IF_SMALL,
        **Instrumented._saved,
        "first_stage_f": STATISTICS.or_none()._replace(if_absent=lambda *_: None),
    }
    _why_no_f = NO_INSTRUMENTS
    _estimation: MMQREstimation

    def __init__(self, estimation: MMQREstimation) -> None:
        design, at, strengths = estimation.design, estimation.positions, _strengths(estimation)
        weak = any(found.weak.any() for found in strengths)
        lost = any(found.unidentified.any() for found in strengths)

        def tabulate(grid: dict[str, np.ndarray], terms: list[str], at: np.ndarray) -> Table:
            return estimation.table(grid, terms, at, lost).marked(weak)

        table = estimation.coefficients(at.coef, lost).marked(weak)
        super().__init__(estimation, table, _facts(estimation, table, strengths))
        self._first_stage_f = f_statistics(table.grid, strengths) if strengths else None
        location, scale, coef = (own[..., design.order] for own in (at.location, at.scale, at.coef))
        self._location = tabulate({}, table.terms, location)
        self._scale = tabulate({}, table.terms, scale)
        self._error = tabulate(table.grid, ["q"], at.q[:, None])
        terms = [*table.terms * 2, *["q"] * len(at.q), *table.terms * len(at.q)]
        # A saved result may lack it.
        self._joint: Table | None = tabulate({}, terms, np.hstack([location, scale, at.q, *coef]))

    @staticmethod
    def _tabulate(estimation: MMQREstimation) -> Table:
        return estimation.coefficients(estimation.positions.coef)

    def _policy_plan(self) -> "Plan":
        from jaxqr._families.mmqr.pool import MMQRPlan

        return MMQRPlan(self._estimation)

    def _fitted_effects(self) -> Any:
        fit = self._estimation.fit.moments
        return fit.effects[0] + fit.estimates.q[:, None] * fit.effects[1]

    @property
    def location(self) -> Estimates:
        """The equation of the mean.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.mmqr("y ~ x + d", data, [0.25, 0.75])
            >>> fit.location.coef().round(1).to_dict()
            {'Intercept': 2.4, 'x': 0.3, 'd': 0.1}
        """
        return Estimates(self._location, self._facts.derived("Location"))

    @property
    def scale(self) -> Estimates:
        """The equation of the mean absolute residual.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.mmqr("y ~ x + d", data, [0.25, 0.75])
            >>> round(float(fit.scale.coef()["Intercept"]), 1)
            0.9
        """
        return Estimates(self._scale, self._facts.derived("Scale"))

    @property
    def error_quantiles(self) -> Paths:
        """The quantiles `q` of the residual over its scale.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.mmqr("y ~ x + d", data, [0.25, 0.75])
            >>> fit.error_quantiles.coef().round(1).tolist()
            [-0.8, 0.9]
        """
        return Paths(self._error, self._facts.derived("Quantiles of the error"))

    def joint_covariance(self) -> pd.DataFrame:
        """The covariance of all estimates, by `equation`, `term` and `tau`.

        The equations are "location", "scale", "error" and "quantile".

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.mmqr("y ~ x + d", data, [0.25, 0.75])
            >>> fit.joint_covariance().shape
            (14, 14)
        """
        if self._joint is None:
            raise ValueError(
                "The joint covariance was left out to keep the saved file small. Fit again, and "
                "save with full_covariance=True."
            )
        tables = {"location": self._location, "scale": self._scale, "error": self._error}
        tables["quantile"] = self._table
        parts = [t.tidy(Band()).assign(equation=name) for name, t in tables.items()]
        labels = pd.MultiIndex.from_frame(pd.concat(parts)[["equation", "term", "tau"]])
        return pd.DataFrame(self._joint.covariance(np.arange(len(labels))[None])[0], labels, labels)

    def _blocks(self) -> list[Block | str]:
        parts = {"Location": self._location, "Scale": self._scale}
        return [*(coefficients_text(t, title) for title, t in parts.items()), *super()._blocks()]


def _strengths(estimation: MMQREstimation) -> list[FirstStageTest]:
    if not estimation.design.endogenous:
        return []
    outcomes = outcomes_of(estimation.rows, None)
    first_stage = fit_first_stage("ols", outcomes, estimation.estimator.taus, 0, None)
    return linear_strengths(estimation, first_stage)


def _facts(estimation: MMQREstimation, table: Table, strengths: list[FirstStageTest]) -> Facts:
    design, rule = estimation.design, estimation.estimator.rule
    lines = [first_stage_line(strengths)] if strengths else []
    if alone := int(np.sum(estimation.fit.moments.weights[: len(design.rows.y)] == 0)):
        lines += [f"Rows fitted perfectly, and so left out of q: {alone:,}"]
    if count := _not_positive(estimation):
        lines += [
            f"Rows at which the fitted scale is not positive, so that quantiles cross: {count:,}"
        ]
    if estimation.fit.moments.bounded:
        lines += ["The moments divide by a bounded scale, since they have no root without"]
    warnings = () if any(own.unidentified.any() for own in strengths) else _warnings(estimation)
    form = {} if strengths else {"influence": rule.form}
    report = Report("Quantiles via moments", table, lines, warnings, strengths, choices=form)
    return facts_of(estimation, report)


def _warnings(estimation: MMQREstimation) -> Iterator[str]:
    design, fit = estimation.design, estimation.fit.moments
    rows = len(design.rows.y)
    failed = np.isnan(fit.estimates.coef).any()
    if failed and design.endogenous:
        yield (
            "The estimates are NaN: the moment conditions have no root. Look for nearly collinear "
            f"columns or instruments, or try {command('ivqr')}."
        )
    elif failed:
        yield (
            "The estimates are NaN: the least-squares fits failed. Look for nearly collinear "
            "columns, or for fixed effects whose levels few rows link."
        )
    if (count := _not_positive(estimation)) > (0 if estimation.estimator.gls else _MANY * rows):
        yield (
            f"The fitted scale is zero or negative at {count:,} of {rows:,} rows, which are kept. "
            "The error's quantiles are then in doubt, and GLS standard errors can be far too "
            "large. Transform the outcome or a skewed regressor, or add terms."
        )


def _not_positive(estimation: MMQREstimation) -> int:
    fit = estimation.fit.moments
    return int(np.sum((fit.sigma <= 0) & (fit.weights > 0)))
