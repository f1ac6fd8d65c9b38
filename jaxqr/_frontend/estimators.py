"""The public estimators of recursive systems, plain quantile regression among them."""

from collections.abc import Sequence
from typing import Any, get_args

from numpy.typing import ArrayLike

from jaxqr._estimators.triangular.average_derivative import AVERAGE_DERIVATIVE
from jaxqr._estimators.triangular.control_variate import CONTROL_VARIATE
from jaxqr._estimators.triangular.linear_system import Model
from jaxqr._estimators.triangular.system import Estimator
from jaxqr._frontend import formula_models
from jaxqr._frontend.arguments import check_bandwidth, check_choice, quantiles
from jaxqr._frontend.diagnostics import warn
from jaxqr._frontend.function_models import from_functions
from jaxqr._frontend.functions import Equation
from jaxqr._frontend.model_results import QuantileResult
from jaxqr._frontend.options import Options, Vcov
from jaxqr._frontend.reports import quantile_result, structural_result
from jaxqr._frontend.sample import callers_names
from jaxqr._frontend.structural_result import StructuralResult
from jaxqr._frontend.system_estimation import SystemEstimation
from jaxqr._inference.density import Density
from jaxqr._runtime.staging import in_float64

_DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def quantreg(
    formula: str | Equation,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    bandwidth: float = 0.0,
    weights: str | None = None,
    cluster: str | None = None,
    vcov: Vcov = "robust",
    density: Density = "silverman",
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    optimal_weights: bool = False,
) -> QuantileResult:
    """Quantile regression, in float64.

    Args:
        formula: As in "y ~ x + C(g) + np.log(w)"; its terms run as Python code. Or an `Equation`,
            which may be nonlinear in its parameters.
        data: A pandas DataFrame. Rows that miss a value in use are dropped.
        tau: One quantile or several, in (0, 1).
        bandwidth: 0 for the exact fit. Above 0, the standard deviation, in the units of the
            outcome, of the Gaussian that smooths the check loss.
        weights: The column of sampling weights.
        cluster: The column within whose groups the rows may be dependent.
        vcov: "robust", the sandwich; "iid", with one density for all rows; "hac", for a time
            series; or "bootstrap".
        density: How to estimate the residual's density: "silverman", "ker" or "nid".
        time: For "hac", the column that orders the rows; by default they are in order.
        lags: For "hac"; by default the cube root of the number of rows.
        draws: For "bootstrap"; by default 200.
        seed: For the bootstrap, and for the result's uniform bands and sup tests.
        optimal_weights: Whether to weight each row by an estimate of its density too.
    """
    options = Options(weights, cluster, vcov, density, time, lags, draws, seed, optimal_weights)
    check_bandwidth(bandwidth)
    grid = {"tau": quantiles("tau", tau)}
    with in_float64():
        if isinstance(formula, Equation):
            specification = from_functions([formula], data, options)
        else:
            specification = formula_models.regression(formula, data, options, callers_names())
        if bandwidth and not specification.system.is_linear(0):
            raise ValueError(
                "A model nonlinear in its parameters takes no bandwidth. Leave it out."
            )
        title = f"Quantile regression{f', smoothed by {bandwidth:g}' if bandwidth else ''}"
        result, notes = quantile_result(
            title, SystemEstimation(specification, grid, options, bandwidth)
        )
    warn(notes)
    return result


def control_variate(
    formula: str | Sequence[Equation],
    data: Any,
    tau1: ArrayLike = _DECILES,
    tau2: ArrayLike = _DECILES,
    *,
    model: Model | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    vcov: Vcov = "robust",
    density: Density = "silverman",
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    optimal_weights: bool = False,
    average_weights: str | None = None,
    instruments: str | Sequence[str] | None = None,
    **further_taus: ArrayLike,
) -> StructuralResult:
    """Structural quantile effects, with each later equation's residual as a control.

    The errors include every stage's. Arguments not listed here are those of `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z]": `d` is endogenous and continuous, `z` its instrument.
            Or a list of two or more `Equation`s, the outcome's first.
        tau1: Quantiles of the outcome's own shock.
        tau2: Quantiles of the endogenous variable's shock.
        model: For a formula, whether the shocks shift the outcome ("location"), enter in
            proportion to `d` ("scale"), or both ("location-scale", the default).
        average_weights: The column by which, times `weights`, the rows' effects are averaged.
        instruments: For equations, the instruments' columns; by default those that the outcome's
            function does not read.
        further_taus: `tau3` and so on, for a third and later equation; by default the median.
    """
    shared = (weights, cluster, vcov, density, time, lags, draws, seed, optimal_weights)
    options, taus = Options(*shared, average_weights), {"tau1": tau1, "tau2": tau2, **further_taus}
    return _structural(CONTROL_VARIATE, formula, data, taus, model, instruments, options)


def average_derivative(
    formula: str | Sequence[Equation],
    data: Any,
    tau1: ArrayLike = _DECILES,
    tau2: ArrayLike = _DECILES,
    *,
    model: Model | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    vcov: Vcov = "robust",
    density: Density = "silverman",
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    optimal_weights: bool = False,
    average_weights: str | None = None,
    instruments: str | Sequence[str] | None = None,
    **further_taus: ArrayLike,
) -> StructuralResult:
    """Structural quantile effects, by Chesher's derivatives averaged over the rows.

    It assumes less than `control_variate`, and is noisier. The arguments are the same. Equations
    are hybrids, which read the instruments in place of control variates, so `instruments` must
    name them.
    """
    shared = (weights, cluster, vcov, density, time, lags, draws, seed, optimal_weights)
    options, taus = Options(*shared, average_weights), {"tau1": tau1, "tau2": tau2, **further_taus}
    return _structural(AVERAGE_DERIVATIVE, formula, data, taus, model, instruments, options)


def _structural(
    estimator: Estimator,
    formula: Any,
    data: Any,
    taus: dict[str, ArrayLike],
    model: Model | None,
    instruments: Any,
    options: Options,
) -> StructuralResult:
    by_functions = isinstance(formula, list | tuple | Equation)
    if by_functions:
        _check_equations(formula, model)
    elif instruments is not None:
        raise ValueError("A formula names its instruments in the bracket. Leave instruments out.")
    else:
        model = "location-scale" if model is None else model
        check_choice("model", model, get_args(Model))
    names = [f"tau{number + 1}" for number in range(len(formula) if by_functions else 2)]
    for name in taus.keys() - names:
        raise TypeError(f"Unexpected argument {name!r}. The quantiles are {', '.join(names)}.")
    grid = {name: quantiles(name, taus.get(name, 0.5)) for name in names}
    with in_float64():
        if model is None:
            specification = from_functions(formula, data, options, estimator, instruments)
        else:
            arguments = (formula, data, options, callers_names(), model, estimator)
            specification = formula_models.structural(*arguments)
        title = "Control variate" if estimator.coupled else "Weighted average derivative"
        result, notes = structural_result(title, SystemEstimation(specification, grid, options))
    warn(notes)
    return result


def _check_equations(equations: Any, model: Model | None) -> None:
    listed = not isinstance(equations, Equation) and len(equations) > 1
    if not listed or not all(isinstance(equation, Equation) for equation in equations):
        raise TypeError(
            "A system is a list of two or more jaxqr.Equation: the outcome's, and then one for "
            "each endogenous variable."
        )
    if model is not None:
        raise ValueError("Equations say for themselves how the shocks enter. Leave model out.")
