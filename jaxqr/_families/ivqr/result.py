"""The result of `ivqr`."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import confidence_level
from jaxqr._data.design import RegressionDesign, regression_on
from jaxqr._data.messages import argument, by_interface, quoted, warn, where
from jaxqr._diagnostics.first_stage import LinearFirstStage, f_statistics
from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._families.ivqr.confidence_set import (
    ConfidenceSet,
    IVQREstimation,
    Scale,
    confidence_set,
    effect_statistics,
    scale_of,
)
from jaxqr._families.ivqr.search import misses
from jaxqr._families.quantreg.function import plain_fit
from jaxqr._inference.instruments import fit_first_stage, outcomes_of, two_stage_least_squares
from jaxqr._model.cluster_checks import sandwich_only_warnings
from jaxqr._model.result import Instrumented
from jaxqr._policies.result import WithPolicies
from jaxqr._results import hypotheses
from jaxqr._results.estimates import Names, Paths
from jaxqr._results.hypotheses import HypothesisTest
from jaxqr._results.storage.results import BY_QUANTILE, BY_TERM, TEXTS, Field
from jaxqr._results.summary import span
from jaxqr._results.table import ascending, critical_wald, difference, p_value_of_wald
from jaxqr._runtime.resources import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxqr._policies.plan import Plan

_PLOTTED, _NEAR = 81, 20  # effects; standard errors


def _report(estimation: IVQREstimation) -> Report:
    """The table is behind a least-squares first stage."""
    ivqr, fit, rows = estimation.estimator, estimation.fit, estimation.rows
    first_stage = fit_first_stage("ols", outcomes_of(rows, None), ivqr.taus, 0, None)
    first = LinearFirstStage(estimation, first_stage)
    if ivqr.smooth:
        origin = "plug-in" if ivqr.bandwidths is None else "given"
        method = f"smoothed equations, {origin} bandwidth {span(fit.bandwidths)}"
    elif ivqr.grid is None:
        method = "inverse, by search"
    else:
        method = f"inverse, on a grid of {len(ivqr.grid):,}"
    method += f"; {'projected' if ivqr.project else 'raw'} instruments"
    own = first.lines(method), _search_warnings(estimation, first)
    return Report("IV quantile regression", first.table, *own, first.strengths)


def _search_warnings(estimation: IVQREstimation, first: LinearFirstStage) -> Iterator[str]:
    grid, found, python = first.table.grid, estimation.fit.found, by_interface("", "Python's ")
    if first.failed.any():
        cure = (
            "the smoothed equations have no root. Try a wider bandwidth, or "
            + argument("method", "inverse")
            if found is None
            else f"the search found no minimum. See {python}confidence_set(), or try "
            + argument("method", "smooth")
        )
        yield f"The estimates are NaN at {where(grid, first.failed)}: {cure}."
    if found is None:
        return
    known = ~first.failed & ~first.unidentified
    if (edge := found.on_edge & known).any():
        yield (
            f"The best candidate is at the edge of the grid at {where(grid, edge)}, so the "
            "solution may lie outside it. Widen the grid, or leave it out."
        )
    assert estimation.fit.linearisation is not None
    steps = misses(found.best, estimation.fit.linearisation.assessment, estimation.estimator.norm)
    distances = np.abs(steps) / estimation.std_errors(estimation.positions[:, -steps.shape[1] :])
    if (far := (distances > 1).any(axis=1) & known & ~edge).any():
        cure = (
            "Either ties leave no root, or the instruments disagree or are weak there."
            if estimation.estimator.grid is None
            else "Refine the grid, or leave it out."
        )
        yield (
            f"At {where(grid, far)} the best candidate seems to be more than a standard error from "
            f"the solution. {cure}"
        )


class IVQRResult(Instrumented, WithPolicies, Paths):
    """The structural quantile function's coefficients. `predict` needs no instruments.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> fit.predict({"x": 0.0, "d": 1.0}).shape
        (1, 2)
    """

    _kind = "ivqr"
    _saved: ClassVar[dict[str, Field]] = {
        "endogenous": TEXTS,
        "bandwidths": BY_QUANTILE.or_none(),
        "least_squares": BY_TERM,
        **Instrumented._saved,
    }
    _estimation: IVQREstimation

    def __init__(self, estimation: IVQREstimation) -> None:
        report = _report(estimation)
        super().__init__(estimation, report.table, facts_of(estimation, report))
        self._first_stage_f = f_statistics(report.table.grid, report.first_stages)
        self._endogenous, self._bandwidths = estimation.design.endogenous, estimation.fit.bandwidths

    def _fitted_effects(self) -> Any:
        return self._estimation.fit.effects

    def _policy_plan(self) -> "Plan":
        from jaxqr._families.ivqr.pool import IVQRPlan

        return IVQRPlan(self._estimation)

    @property
    def _design(self) -> RegressionDesign:
        return self._estimation.design

    @property
    def _df(self) -> float:
        """Those of the instruments' test, from the clusters or lags."""
        return float(self._table.select(self._endogenous, {}).joint.arrays()["df"].min())

    @cached_property
    def _least_squares(self) -> np.ndarray:
        with in_float64():
            coef = two_stage_least_squares(self._estimation.rows).coef
        return np.asarray(coef)[self._estimation.rows.groups.size :][self._design.order]

    @property
    def bandwidth(self) -> pd.Series | None:
        """For `method="smooth"`, the bandwidth at each quantile.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, method="smooth")
            >>> fit.bandwidth.round(1).to_dict()
            {0.5: 0.3}
        """
        widths = self._bandwidths
        return None if widths is None else self._by_quantile(widths, "bandwidth")

    @property
    def two_stage_least_squares(self) -> pd.Series:
        """The coefficients of the mean, for comparison.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.two_stage_least_squares.round(1).to_dict()
            {'Intercept': 1.0, 'x': 0.2, 'd': 0.5}
        """
        terms = pd.Index(self._table.terms, name="term")
        return pd.Series(self._least_squares.copy(), terms, name="estimate")

    def test_effect(self, value: ArrayLike = 0.0) -> pd.DataFrame:
        """At each quantile, a test that the effect is `value`; it holds under weak instruments.

        Args:
            value: A number, or one for each endogenous column.

        Returns:
            `tau`, the chi-squared `statistic` of the instruments, its `df` and its `p_value`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> (fit.test_effect(0).p_value < 0.05).tolist()
            [True, True]
        """
        names, taus = self._endogenous, self._table.grid["tau"]
        try:
            effects = np.broadcast_to(np.array(value, dtype=float, ndmin=1), len(names))
        except (TypeError, ValueError):
            effects = np.full(1, np.nan)
        if not np.isfinite(effects).all():
            raise ValueError(f"value must be a number, or one for each of {quoted(names)}.")
        wald = effect_statistics(self._estimation, taus, np.tile(effects, (len(taus), 1)))
        if np.isnan(wald).any():
            cells = where(self._table.grid, np.isnan(wald))
            warn([f"The test is NaN at {cells}: the residuals give no density there."])
        warn(sandwich_only_warnings(self._design.sample, self._estimation.options))
        df = len(self._design.instruments)
        p_value = p_value_of_wald(wald, df, self._df)
        return pd.DataFrame({"tau": taus, "statistic": wald, "df": df, "p_value": p_value})

    def confidence_set(self, level: float = 0.95) -> pd.DataFrame:
        """The effects that `test_effect` does not reject, at each quantile.

        Returns:
            A row for each interval: `term`, `tau`, `conf_low` and `conf_high`. An end can be
            infinite. An empty set, which speaks against the instruments, is one row of NaN.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.confidence_set().columns.tolist()
            ['term', 'tau', 'conf_low', 'conf_high']
        """
        taus = self._table.grid["tau"]
        sets = [self._set(at, level) for at in range(len(taus))]
        empty = np.array([len(found.intervals) == 0 for found in sets])
        untested = np.array([found.untested for found in sets])
        reasons = {
            "is empty at {}: no effect fits all the instruments, so the model is in doubt": empty,
            "keeps effects that cannot be tested at {}: the residuals give no density": untested,
        }
        cells = {text: where(self._table.grid, at) for text, at in reasons.items() if at.any()}
        warn([f"The confidence set {text.format(at)}." for text, at in cells.items()])
        warn(sandwich_only_warnings(self._design.sample, self._estimation.options))
        rows = [
            (self._endogenous[0], tau, *ends)
            for tau, found in zip(taus, sets, strict=True)
            for ends in found.intervals.tolist() or [(np.nan, np.nan)]
        ]
        return pd.DataFrame(rows, columns=["term", "tau", "conf_low", "conf_high"])

    def _scale(self, at: int) -> Scale:
        design = self._design
        if len(design.endogenous) > 1:
            raise ValueError(
                f"The set is a region in {quoted(design.endogenous)}, and not intervals. "
                "test_effect tells whether a point is in it."
            )
        effect = self._table.select(design.endogenous, {})
        natural = float(np.std(design.rows.y) / np.std(design.rows.d)) or 1.0
        return scale_of(effect.estimate[at, 0], effect.std_error[at, 0], natural)

    def _critical(self, level: float) -> float:
        level = confidence_level(level)
        return float(critical_wald(1 - level, len(self._design.instruments), self._df))

    def _wald(self, taus: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return effect_statistics(self._estimation, taus, effects[:, None])

    def _set(self, at: int, level: float) -> ConfidenceSet:
        tau = self._table.grid["tau"][at]
        return confidence_set(self._wald, tau, self._scale(at), self._critical(level))

    def test_exogeneity(self, terms: Names = None) -> HypothesisTest:
        """Test that plain quantile regression gives the same effects, at each quantile and overall.

        Args:
            terms: Which; by default the endogenous ones.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.test_exogeneity().p_value < 0.05
            True
        """
        ours = self._table.select(self._endogenous if terms is None else terms, {})
        design, taus = self._design, self._table.grid["tau"]
        own = design.outcome, design.rows.y, design.names, design.rows.regressors.T
        plain = plain_fit(regression_on(design, *own), taus, self._estimation.options)
        theirs = plain.coefficients().select(ours.terms, {})
        gap = difference(
            ours, theirs, self._estimation.joint_covariances(), plain.joint_covariances()
        )
        return hypotheses.all_zero(f"{', '.join(ours.terms)}: exogenous at every tau", gap)

    def process_tests(self, term: str | None = None) -> pd.DataFrame:
        """Chernozhukov and Hansen's four tests of one effect over all the fit's quantiles.

        The null hypotheses are no effect, a constant effect, dominance (the effect is nowhere
        negative) and exogeneity.

        Args:
            term: Which; by default the first endogenous one.

        Returns:
            Each test's `statistic`, 5% `critical_value` and `p_value`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.process_tests().index.tolist()
            ['no effect', 'constant effect', 'dominance', 'exogeneity']
        """
        term = self._endogenous[0] if term is None else term
        if len(ascending(self._table.grid["tau"])) < 2:
            raise ValueError("The process tests need two or more quantiles. Fit more of them.")
        tests = {
            "no effect": self.sup_test(term),
            "constant effect": self.sup_test(term, "constant"),
            "dominance": self.sup_test(term, "nonnegative"),
            "exogeneity": self.test_exogeneity(term),
        }
        rows = [(test.statistic, test.critical_value, test.p_value) for test in tests.values()]
        columns = ["statistic", "critical_value", "p_value"]
        return pd.DataFrame(rows, pd.Index(list(tests), name="hypothesis"), columns)

    def plot(
        self,
        terms: Names = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw effects over the quantiles, with a band and the line of two-stage least squares.

        The arguments are those of `QuantileResult.plot`, but `terms` defaults to the endogenous.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.plot().get_title()
            'd'
        """
        from jaxqr._results.plots import draw_levels

        names = self._table.select(self._endogenous if terms is None else terms, {}).terms
        axes = super().plot(names, level=level, uniform=uniform, ax=ax)
        draw_levels(axes, self.two_stage_least_squares[names].to_numpy(), "2SLS")
        return axes

    def plot_wald(
        self, tau: float | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> Any:
        """Draw the statistic of `test_effect` over the effects, and shade the confidence set.

        Args:
            tau: One of the fit's quantiles; by default the middle one.
            level: The set's confidence level.
            ax: Matplotlib axes to draw on.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.plot_wald(0.75).get_ylabel()
            'Test statistic'
        """
        from jaxqr._results.plots import plot_wald

        taus = self._table.grid["tau"]
        (at,) = self._table.cell({} if tau is None else {"tau": tau})
        scale, intervals = self._scale(at), self._set(at, level).intervals
        # A distant part of the set would shrink the rest to a line.
        distances = abs(
            intervals.clip(None, scale.centre)[:, 1] - intervals.clip(scale.centre)[:, 0]
        )
        near = intervals[distances <= distances.min(initial=np.inf) + _NEAR * scale.unit]
        marks = np.append(near[np.isfinite(near)], scale.centre)
        margin = max(np.ptp(marks) / 2, (2 if np.isfinite(near).all() else 16) * scale.unit)
        effects = np.linspace(marks.min() - margin, marks.max() + margin, _PLOTTED)
        curve = effects, self._wald(np.full(_PLOTTED, taus[at]), effects)
        label = f"Effect of {self._endogenous[0]} at τ = {taus[at]:g}"
        return plot_wald(curve, self._critical(level), intervals, label, level, ax)
