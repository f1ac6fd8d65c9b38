"""`mmqr`, and its result."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, quantiles
from jaxqr._data.fixed_effects import PanelDesign, panel_design
from jaxqr._estimators.mmqr.estimator import MMQR
from jaxqr._estimators.mmqr.influence import InfluenceForm, InfluenceRule
from jaxqr._inference.density import Density
from jaxqr._models.crossings import rearranging
from jaxqr._models.driver import Estimation, estimate
from jaxqr._models.options import Cluster, Options, Vcov
from jaxqr._models.result import ModelResult
from jaxqr._models.tails import tail_warnings
from jaxqr._results.estimates import Estimates, Paths
from jaxqr._results.facts import Facts
from jaxqr._results.storage.results import TABLE, TABLE_IF_SMALL, Field
from jaxqr._results.summary import Block, coefficients_text
from jaxqr._results.table import Band, Table

MMQREstimation = Estimation[MMQR, PanelDesign]
_SHORT_PANEL = 10


class MMQRResult(ModelResult, Paths):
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
    }

    def __init__(self, estimation: MMQREstimation) -> None:
        table, at = self._tabulate(estimation), estimation.positions
        super().__init__(estimation, table, _facts(estimation, table))
        self._location = estimation.table({}, table.terms, at.location)
        self._scale = estimation.table({}, table.terms, at.scale)
        self._error = estimation.table(table.grid, ["q"], at.q[:, None])
        terms = [*table.terms * 2, *["q"] * len(at.q), *table.terms * len(at.q)]
        # A saved result may lack it.
        self._joint: Table | None = estimation.table({}, terms, np.arange(len(terms)))

    @staticmethod
    def _tabulate(estimation: MMQREstimation) -> Table:
        return estimation.coefficients(estimation.positions.coef)

    def _predictions(self, new_data: Any) -> tuple[np.ndarray, pd.Index]:
        values, index = super()._predictions(new_data)
        design, fit = self._estimation.design, self._estimation.fit.moments
        for (location, scale), at in zip(fit.effects, design.codes_in(new_data), strict=True):
            effects = location[at, None] + scale[at, None] * fit.estimates.q
            values += np.where(at[:, None] < 0, np.nan, effects)
        return values, index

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


class _OptionsWithGls(Options):
    vcovs = (*Options.vcovs, "gls")


def mmqr(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    influence: InfluenceForm = "exact",
    weights: str | None = None,
    cluster: Cluster = None,
    vcov: Vcov | Literal["gls"] = "robust",
    density: Density = "nid",
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> MMQRResult:
    """Quantiles via moments (Machado and Santos Silva), with any number of fixed effects.

    The regressors are exogenous, and may shift and scale the outcome but not change its shape.
    Arguments not listed here are those of `quantreg`.

    Args:
        formula: As in "y ~ x", or with fixed effects to absorb, "y ~ x | firm + region:year".
        influence: How the uncertainty of the location and the scale enters that of the quantiles:
            "exact", "rowwise", or as in Stata's command, "mmqreg". The last two can give standard
            errors that are too small.
        vcov: As for `quantreg`; or "gls", which trusts the model. "iid" means the same.
        density: That of the standardised residual: by a difference of its quantiles ("nid"), or by
            a kernel.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data.assign(firm=list(range(20)) * 100)
        >>> fit = jaxqr.mmqr("y ~ x + d | firm", data, [0.25, 0.75])
        >>> fit.coef()[0.25].round(1).to_dict()
        {'x': 0.3, 'd': 0.1}
    """
    options = _OptionsWithGls(weights, cluster, vcov, density, time, lags, draws, seed, False)
    check_choice("influence", influence, get_args(InfluenceForm))
    rule = InfluenceRule(influence, density)
    estimator = MMQR(quantiles("tau", tau), rule, gls=vcov in ("gls", "iid"))
    return estimate(estimator, panel_design(formula, data, options.columns), options, MMQRResult)


def _facts(estimation: MMQREstimation, table: Table) -> Facts:
    design, rule = estimation.design, estimation.estimator.rule
    sets = [f"{each.name} ({len(each.levels):,} levels)" for each in design.fixed_effects]
    lines = [f"Absorbed: {', '.join(sets)}"] * bool(sets)
    if alone := int(np.sum(estimation.fit.moments.weights[: len(design.rows.y)] == 0)):
        lines += [
            f"Rows fitted perfectly, as a level's only row is, and so left out of q: {alone:,}"
        ]
    title, warnings = "Quantiles via moments", _warnings(estimation, table)
    facts = estimation.facts(
        title, table, lines, warnings, density=rule.density, influence=rule.form
    )
    return replace(facts, absorbed=tuple(each.name for each in design.fixed_effects))


def _warnings(estimation: MMQREstimation, table: Table) -> Iterator[str]:
    design, fit = estimation.design, estimation.fit.moments
    rows, used = len(design.rows.y), fit.weights > 0
    yield from tail_warnings(design.outcome, table.grid, design.sample, estimation.options, 1, None)
    if np.isnan(table.estimate).any():
        yield (
            "The estimates are NaN: the least-squares fits failed. Look for nearly collinear "
            "columns, or for fixed effects whose levels few rows link."
        )
    if count := int(np.sum((fit.sigma <= 0) & used)):
        yield (
            f"The fitted scale is zero or negative at {count:,} of {rows:,} rows, which are kept. "
            "The fitted quantiles cross there, and GLS standard errors can be far too large. "
            + rearranging()
        )
    for each in design.fixed_effects:
        levels = len(np.unique(each.codes[used[:rows]]))
        if used.sum() < _SHORT_PANEL * levels:
            yield (
                f"The levels of {each.name!r} have {used.sum() / levels:.1f} rows on average. With "
                f"fewer than {_SHORT_PANEL}, the scale is biased, and so the slopes away from the "
                "median; standard errors are too small unless they are clustered."
            )
