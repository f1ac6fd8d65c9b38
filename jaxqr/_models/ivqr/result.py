"""The result of `ivqr`."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import confidence_level
from jaxqr._data.design import LinearDesign
from jaxqr._data.messages import quoted, warn, where
from jaxqr._data.systems.from_formula import as_system
from jaxqr._inference.instruments import two_stage_least_squares
from jaxqr._models.estimation import Estimation
from jaxqr._models.few_clusters import sandwich_only_warnings
from jaxqr._models.ivqr.confidence_set import (
    ConfidenceSet,
    Scale,
    confidence_set,
    effect_statistics,
    scale_of,
)
from jaxqr._models.ivqr.report import IVQREstimation, ivqr_report
from jaxqr._models.linear_iv import LinearIVResult
from jaxqr._models.systems import equation_table, system_estimator
from jaxqr._results import hypotheses
from jaxqr._results.estimates import Names
from jaxqr._results.hypotheses import HypothesisTest
from jaxqr._results.storage.results import BY_QUANTILE, BY_TERM, TEXTS, Field
from jaxqr._results.table import ascending, critical_wald, difference, p_value_of_wald
from jaxqr._runtime.modes import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED = 81


class IVQRResult(LinearIVResult):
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
        **LinearIVResult._saved,
    }

    def __init__(self, estimation: IVQREstimation) -> None:
        super().__init__(*ivqr_report(estimation))
        self._endogenous, self._bandwidths = estimation.design.endogenous, estimation.fit.bandwidths

    @property
    def _design(self) -> LinearDesign:
        return self._estimation.design

    @property
    def _df(self) -> float:
        """Those of the instruments' test, from the clusters or lags."""
        return float(self._table.select(self._endogenous, {}).joint.arrays()["df"].min())

    @cached_property
    def _least_squares(self) -> np.ndarray:
        with in_float64():
            coef = two_stage_least_squares(self._estimation.put(self._estimation.rows)).coef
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
        design, options = as_system(self._design), self._estimation.options
        taus = self._table.grid.values()
        plain = Estimation(system_estimator(design, taus, options), design, options)
        theirs = equation_table(plain, 0).select(ours.terms, {})
        gap = difference(ours, theirs, self._estimation.joint_source(), plain.joint_source())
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
        draw_levels(axes, self.two_stage_least_squares[names].tolist(), "2SLS")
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
        marks = np.append(intervals[np.isfinite(intervals)], scale.centre)
        margin = max(np.ptp(marks) / 2, (2 if np.isfinite(intervals).all() else 16) * scale.unit)
        effects = np.linspace(marks.min() - margin, marks.max() + margin, _PLOTTED)
        curve = effects, self._wald(np.full(_PLOTTED, taus[at]), effects)
        label = f"Effect of {self._endogenous[0]} at τ = {taus[at]:g}"
        return plot_wald(curve, self._critical(level), intervals, label, level, ax)
