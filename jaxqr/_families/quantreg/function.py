"""`quantreg`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.arguments import bandwidths, check_apart, is_number, quantiles
from jaxqr._data.design import RegressionDesign, parse_for, plain_design
from jaxqr._data.messages import argument
from jaxqr._families.quantreg.equation import Equation, equation_design
from jaxqr._families.quantreg.estimator import JitteredQuantReg, QuantReg
from jaxqr._families.quantreg.result import QuantileResult, QuantRegEstimation
from jaxqr._inference.regression import FitMethod
from jaxqr._model.censoring import with_bounds
from jaxqr._model.estimation import Estimation, estimate, with_common_options
from jaxqr._model.options import CensorMethod, Options
from jaxqr._runtime.resources import check_design, check_grid, in_float64
from jaxqr._solver.fits import usual_bandwidth


@with_common_options
def quantreg(
    formula: str | Equation,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    bandwidth: ArrayLike | Literal["auto"] = 0.0,
    optimal_weights: bool = False,
    censor_below: float | str | None = None,
    censor_above: float | str | None = None,
    censor_method: CensorMethod = "powell",
    jitter: bool | float = False,
    lasso: float | Mapping[str, float] | Literal["auto"] | None = None,
    constraints: str | Sequence[str] | None = None,
    noncrossing: bool = False,
    **options: Any,
) -> QuantileResult:
    """Quantile regression, in float64.

    Args:
        formula: As in "y ~ x + C(g) + np.log(w)", or with fixed effects "y ~ x | firm + year";
            its terms run as Python code. Or an `Equation`, which may be nonlinear in its
            parameters. Several outcomes, as in "y1 + y2 ~ x", or a list of formulas, give `Fits`.
        data: A pandas DataFrame. Rows that miss a value in use are dropped.
        tau: One quantile or several, in (0, 1).
        bandwidth: 0 for the exact fit. Above 0, the standard deviation, in the units of the
            outcome, of the Gaussian that smooths the check loss: one, or one for each quantile.
            "auto" takes it from the residuals' spread.
        censor_below: The bound at which a latent outcome below it is recorded: a number, or a
            column. The estimates are then effects on the latent outcome.
        censor_above: Likewise, as for top-coded wages.
        censor_method: "powell" goes on while Powell's loss falls. "three_step" stops where Stata's
            `cqiv` does.
        jitter: For counts and rounded outcomes, whether to fit the outcome plus uniform noise of
            one step. A number gives that step.
        lasso: Adds this times the sum of the slopes' sizes to the loss, with each column scaled by
            its standard deviation. "auto" takes Belloni and Chernozhukov's rule. A dict gives
            terms their own penalties, unscaled. Such a fit has no standard errors.
        constraints: Linear ones, as in "educ >= 0" or ["0 <= x <= 1", "x@0.1 <= x@0.9"].
        noncrossing: Whether to fit the quantiles jointly, so that they are in order in every row.
        weights: The column of sampling weights.
        cluster: The column within whose groups the rows may be dependent; or a list of two.
        vcov: "auto", whose intervals allow for few rows or clusters, tails, ties and weak
            instruments, and which clusters a panel by its units. Or a published method: "robust",
            the sandwich of R and Stata; "iid", with one density for all rows; "hac", for a time
            series; "bootstrap"; "jackknife", over the clusters; or "rank", R's intervals for small
            samples, which assume iid errors unless `density` is given.
        density: How to estimate the residual's density: "adaptive", the default of "auto";
            "silverman", that of the others; "ker" or "nid".
        time: The column that orders the rows. With it, "auto" allows for serial errors. "hac" and
            the split-panel jackknife otherwise take the rows as they are.
        lags: For a time series; by default the cube root of the number of rows.
        draws: For "bootstrap"; by default 200.
        seed: For the bootstrap, and for the result's uniform bands and sup tests.
        optimal_weights: Whether to weight each row by an estimate of its density too.
        bias_correction: For fixed effects with few rows each. "auto" removes the slopes' bias where
            it matters; "jackknife" does so by fitting each half of every level's rows; None leaves
            the bias in.
        by: A column, or several, to each of whose groups to fit the model. That gives `Fits`.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> fit.coef().xs("d", level="term").round(1).to_dict()
        {0.25: 3.7, 0.75: 15.1}
    """
    bounds = {
        "censor_below": censor_below,
        "censor_above": censor_above,
        "censor_method": censor_method,
    }
    by_ranks = isinstance(options.get("vcov"), str) and options["vcov"] == "rank"
    options = options | {"vcov": "robust"} if by_ranks else options
    chosen = Options.given(options, optimal_weights=optimal_weights, **bounds)
    taus, automatic = quantiles("tau", tau), isinstance(bandwidth, str) and bandwidth == "auto"
    width = None if automatic else bandwidths(bandwidth, taus)
    function, start = None, None
    if isinstance(formula, Equation):
        design, function, start = equation_design(formula, data, chosen.columns)
    else:
        parsed = parse_for(formula, data, chosen.columns, with_bracket=False)
        design = plain_design(
            formula, *parsed, penalised=isinstance(lasso, str | Mapping) or bool(np.any(lasso))
        )
    if (automatic or width is not None) and function is not None and not function.linear:
        raise ValueError("A model nonlinear in its parameters takes no bandwidth. Leave it out.")
    smoothed = automatic or width is not None
    others = {"bandwidth": smoothed, "optimal_weights": optimal_weights, "jitter": jitter}
    unusual = {argument(name): value for name, value in others.items()} | {"an Equation": function}
    restricted = noncrossing or constraints is not None
    if by_ranks:
        given = {"lasso": lasso is not None, "cluster": chosen.cluster, "time": chosen.time}
        refused = {argument(name): value for name, value in given.items()} | {
            "restrictions": restricted,
            "absorbed effects": design.sample.fixed_effects,
            "a censored outcome": chosen.is_censored,
        }
        check_apart(argument("vcov", "rank"), refused | unusual)
    if lasso is not None:
        from jaxqr._families.quantreg.lasso import fit_lasso

        refused = {argument("bandwidth"): False, argument("bandwidth", "auto"): automatic}
        check_apart(argument("lasso"), unusual | refused | {"restrictions": restricted})
        return fit_lasso(design, taus, width, lasso, chosen)
    if restricted:
        from jaxqr._model.restrictions import with_restrictions

        design = with_restrictions(design, chosen, noncrossing, unusual, constraints, taus)
    if chosen.is_censored:
        design = with_bounds(design, chosen, unusual)
    estimator = replace(
        _estimator(design, taus, chosen), bandwidth=width, function=function, start=start
    )
    if automatic:
        with in_float64():
            width = usual_bandwidth(*estimator.model(design.rows).regression()[:4])
        estimator = replace(estimator, bandwidth=np.float64(width))
    if jitter is not False:
        step = _lattice_step(design) if jitter is True else _checked_step(jitter)
        estimator = JitteredQuantReg(**vars(replace(estimator, jitter=np.float64(step))))
    if by_ranks:
        from jaxqr._families.quantreg.by_ranks import with_rank_intervals

        return estimate(estimator, design, chosen, with_rank_intervals)
    return estimate(estimator, design, chosen, QuantileResult)


def _lattice_step(design: RegressionDesign) -> float:
    """The least gap between the outcome's values, if all gaps are multiples of it."""
    values = np.unique(design.rows.y)
    gaps = np.diff(values)
    # Arithmetic leaves values such as 0.1 + 0.2 and 0.3 apart by rounding.
    gaps = gaps[gaps > 1e-12 * abs(values).max()]
    step = float(f"{gaps.min():.5g}") if len(gaps) else 1.0
    if np.allclose(gaps.round(9) % 1, 0):
        return float(np.gcd.reduce(gaps.round().astype(np.int64)) or 1)
    if not np.allclose(gaps / step, np.round(gaps / step), 1e-5, 1e-2) or len(values) == len(
        design.rows.y
    ):
        raise ValueError(
            f"The values of {design.outcome!r} are not whole steps apart, so it is not clear how "
            f"far to jitter them. Give the step, as in {argument('jitter', 0.5)}; or if the "
            "outcome is continuous or transformed, leave it out."
        )
    return step


def _checked_step(jitter: Any) -> float:
    if not (is_number(jitter) and 0 < jitter < np.inf):
        raise ValueError(
            f"{argument('jitter')} must be True, False or a positive step; got {jitter!r}."
        )
    return float(jitter)


def plain_fit(design: RegressionDesign, taus: np.ndarray, options: Options) -> QuantRegEstimation:
    """Exact fits on a design's columns, for another family's tests and first stages."""
    return Estimation(_estimator(design, taus, options), design, options)


def _estimator(design: RegressionDesign, taus: np.ndarray, options: Options) -> QuantReg:
    """Raises if the job cannot fit in memory."""
    check_design(len(design.sample.frame), len(design.names))
    check_grid(len(taus), len(design.names), design.rows.groups.size)
    return QuantReg(taus, FitMethod(bool(options.optimal_weights), options.rule))
