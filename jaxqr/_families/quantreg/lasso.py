"""`quantreg(lasso=)`: its penalties, its estimator and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np

from jaxqr._data.arguments import is_number
from jaxqr._data.design import RegressionDesign, by_content
from jaxqr._data.messages import argument
from jaxqr._diagnostics.report import FitStatus, failed_fits
from jaxqr._families.quantreg.estimator import QuantReg
from jaxqr._families.quantreg.result import QuantileResult, QuantRegEstimation
from jaxqr._inference.regression import FitMethod, RegressionFit
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import KnownCovariance, Precision
from jaxqr._model.estimation import estimate
from jaxqr._model.options import Options
from jaxqr._results.summary import Facts, span
from jaxqr._results.table import Table, place_among, without_errors
from jaxqr._runtime.batching import Placement
from jaxqr._solver.core.solution import crossed_rows, residual_resolution
from jaxqr._solver.penalised.host import fit_path, fit_with_effects
from jaxqr._solver.penalised.problem import Setting

# Belloni and Chernozhukov's rule: its draws, their quantile, and the factor on that.
_DRAWS, _LEVEL, _MARGIN = 1000, 0.9, 1.1
_AT_ONCE = 2**22  # random numbers
_NO_ERRORS = (
    "Standard errors: none. The penalty biases the estimates and chooses the terms, and no "
    "sandwich or bootstrap allows for that; nor does a second fit to the chosen terms"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lasso(QuantReg):
    """It adds `penalties @ abs(coef)` to each quantile's loss. They are (quantiles, p)."""

    penalties: Any = None

    def fit(self, rows: Rows, sampling: Sampling) -> RegressionFit:
        regression, taus, groups = self.model(rows).regression(), self.taus, rows.groups
        if groups:
            solution = fit_with_effects(regression, taus, self.penalties)
        else:
            widths = np.zeros_like(taus) + (0 if self.bandwidth is None else self.bandwidth)
            solution = fit_path(regression, Setting(taus, cast(Any, widths), self.penalties, None))
        coefs, resolution = solution.coef, residual_resolution(rows.y, rows.weight)
        crossed = crossed_rows(rows.x.T, coefs[taus.argsort()], rows.weight > 0, resolution, groups)
        solution = solution._replace(coef=groups.slopes(coefs))
        return RegressionFit(solution, groups.effects(coefs), None, None, crossed)

    def precision(self, fit: RegressionFit) -> Precision:
        return Precision(estimable=False)

    def known_covariance(
        self, rows: Rows, fit: RegressionFit, independent: bool
    ) -> KnownCovariance:
        return KnownCovariance(root=np.nan * fit.solution.coef.reshape(-1, 1))


class LassoResult(QuantileResult):
    """It is saved as its parent."""

    def __init__(self, estimation: QuantRegEstimation, penalty: str) -> None:
        design, fit, sample = estimation.design, estimation.fit, estimation.sample
        grid, width = estimation.estimator.quantiles, estimation.estimator.bandwidth
        table = without_errors(grid, design.terms, np.asarray(fit.solution.coef))
        failures = failed_fits(FitStatus("The fit", grid, fit.solution.status))
        smoothed = "" if width is None else f", smoothed by {span(np.ravel(width))}"
        facts = Facts(
            title=f"Quantile regression, with a lasso{smoothed}: {design.description}",
            outcome=design.outcome,
            nobs=len(sample.frame),
            absorbed=sample.fixed_effects.names,
            estimator="Lasso quantile regression",
            lines=(estimation.options.rows_used(sample), f"Penalty: {penalty}", _NO_ERRORS),
            warnings=(*sample.warnings, *design.warnings, *failures),
        )
        self._describe(estimation, table, facts, fit)

    @cached_property
    def _pseudo_r2(self) -> np.ndarray | None:
        return None

    @cached_property
    def _least_squares(self) -> Table | None:
        return None

    def _margins(self, new_data: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
        raise ValueError("A penalised fit has no standard errors. Leave interval out.")

    def _policy_plan(self) -> Any:
        raise ValueError("A policy needs a fit without a penalty. Leave lasso out.")


def fit_lasso(
    design: RegressionDesign, taus: np.ndarray, width: Any, lasso: Any, options: Options
) -> QuantileResult:
    """The fit, on the host."""
    sample, plain = design.sample, Options(weights=options.weights, seed=options.seed)
    if replace(options, bias_correction="auto") != plain or options.bias_correction == "jackknife":
        raise ValueError(
            f"A fit with {argument('lasso')} has no standard errors, bias correction, censoring or "
            "optimal weights. Leave those options out."
        )
    if sample.fixed_effects and width is not None:
        raise ValueError("With fixed effects, a lasso takes no bandwidth. Leave it out.")
    penalties, words = _penalties(design, taus, lasso, options.seed)
    estimator = Lasso(taus, FitMethod(), width, penalties=penalties * np.ones((len(taus), 1)))
    design = replace(design, sample=sample._replace(placement=Placement()))
    plain = replace(plain, vcov="robust", bias_correction=None)
    return estimate(estimator, design, plain, lambda found: LassoResult(found, words))


def _penalties(design: RegressionDesign, taus: Any, lasso: Any, seed: int) -> tuple[Any, str]:
    """Those of the columns, for the rows' weights as the fit has them; and in words."""
    sample, is_auto = design.sample, isinstance(lasso, str) and lasso == "auto"
    given = list(lasso.values()) if isinstance(lasso, Mapping) else [] if is_auto else [lasso]
    if isinstance(lasso, bool) or not all(is_number(own) and 0 <= own < np.inf for own in given):
        raise ValueError(
            f"{argument('lasso')} must be a number of at least 0, 'auto', or a dict of such "
            f"numbers by term; got {lasso!r}."
        )
    if isinstance(lasso, Mapping):
        penalties = np.zeros(len(design.names))
        penalties[[place_among(design.names, term) for term in lasso]] = given
        return penalties / sample.weight_unit, f"{dict(lasso)}, on the terms in their own units"
    x, weights = np.asarray(design.rows.x), np.asarray(design.rows.weight)
    if sample.fixed_effects:
        x = np.asarray(sample.fixed_effects.absorbed(x.T, sample.weights).rest).T
    centred = x - np.average(x, 0, weights)
    spreads = np.sqrt(np.average(centred**2, 0, weights)) * (np.ptp(x, axis=0) > 0)
    scaling = "times each column's standard deviation" + " within levels" * bool(
        sample.fixed_effects
    )
    if not is_auto:
        return lasso / sample.weight_unit * spreads, f"{lasso:g} {scaling}"
    x = centred if "Intercept" in design.names else x
    # In this order the draws do not depend on how the data were sorted.
    scaled = (weights[:, None] * x / np.where(spreads > 0, spreads, np.inf))[
        by_content(design.rows)
    ]
    levels = _MARGIN * _noise_level(scaled, taus, seed)
    chosen = span(levels * sample.weight_unit)
    return levels[:, None] * spreads, f"{chosen}, by Belloni and Chernozhukov's rule, {scaling}"


def _noise_level(x: Any, taus: Any, seed: int) -> Any:
    """At each quantile, the size that the largest score of the true fit seldom exceeds."""
    random, largest = np.random.default_rng(seed), []
    for draws in np.array_split(np.arange(_DRAWS), min(-(-_DRAWS * len(x) // _AT_ONCE), _DRAWS)):
        ranks = random.random((len(draws), len(x)))
        largest.append([abs((tau - (ranks <= tau)) @ x).max(axis=1) for tau in taus])
    return np.quantile(np.hstack(largest), _LEVEL, axis=1)
