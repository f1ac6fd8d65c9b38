"""The public function, and the checks on its own arguments."""

import numbers
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._estimators.first_stages import FirstStage
from jaxqr._estimators.two_stage import Method
from jaxqr._frontend.arguments import check_choice, for_each_quantile, quantiles
from jaxqr._frontend.diagnostics import warn
from jaxqr._frontend.linear_design import linear_design
from jaxqr._frontend.options import Options, Vcov
from jaxqr._frontend.sample import callers_names
from jaxqr._frontend.two_stage.estimation import Settings, TwoStageEstimation
from jaxqr._frontend.two_stage.result import TwoStageResult, two_stage_result
from jaxqr._inference.density import Density
from jaxqr._runtime.staging import in_float64


def two_stage(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    first_stage: FirstStage = "ols",
    q: ArrayLike | Literal["optimal"] = 1.0,
    trim: float | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    vcov: Vcov = "robust",
    density: Density = "silverman",
    time: str | None = None,
    lags: int | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> TwoStageResult:
    """Two-stage quantile regression (Kim and Muller), with errors that carry the first stage.

    The slopes are consistent if the errors are independent of the exogenous variables. If `d`
    changes the outcome's spread, they are biased away from the median. Arguments not listed here
    are those of `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z1 + z2]". There may be several of `d`.
        first_stage: How `y` and `d` are fitted on the exogenous variables: by least squares
            ("ols"), trimmed least squares, at the median, or at each `tau` ("quantile").
        q: The second stage's outcome is `q y + (1 - q) fitted y`. A positive number, or one for
            each quantile; at the median, any number. "optimal" takes the one of least variance for
            the first endogenous column.
        trim: For "trimmed", the share left out in each tail; by default 0.25.
    """
    options = Options(weights, cluster, vcov, density, time, lags, draws, seed, False)
    check_choice("first_stage", first_stage, get_args(FirstStage))
    if trim is not None and first_stage != "trimmed":
        raise ValueError("trim has no effect without first_stage='trimmed'. Add it.")
    if trim is not None and not (isinstance(trim, numbers.Real) and 0 < float(trim) < 0.5):
        raise ValueError(f"trim must lie strictly between 0 and 0.5; got {trim!r}.")
    taus = quantiles("tau", tau)
    method = Method(first_stage, Method.trim if trim is None else float(trim), options.rule)
    settings = Settings(method, taus, _checked_q(q, taus))
    with in_float64():
        design = linear_design(formula, data, options, callers_names())
        result, notes = two_stage_result(TwoStageEstimation(design, settings, options))
    warn(notes)
    return result


def _checked_q(q: Any, taus: np.ndarray) -> np.ndarray | None:
    if isinstance(q, str):
        if q != "optimal":
            raise ValueError(f"q must be a number or 'optimal'; got {q!r}.")
        return None
    values = for_each_quantile("q", q, taus)
    if (invalid := (values <= 0) & (taus != 0.5)).any():
        raise ValueError(
            f"q must be positive, except at the median; got {values[invalid][0]:g} at tau = "
            f"{taus[invalid][0]:g}."
        )
    # One number lets the quantiles share their regression.
    return values if np.ptp(values) else np.asarray(values[0])
