"""`two_stage`."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.arguments import as_written, for_each_quantile, is_number, quantiles
from jaxqr._data.instruments import instrumented_design
from jaxqr._data.messages import argument
from jaxqr._families.two_stage.estimator import TwoStage
from jaxqr._families.two_stage.result import TwoStageResult
from jaxqr._inference.instruments import FirstStage, is_first_stage
from jaxqr._model.estimation import estimate, with_common_options
from jaxqr._model.options import Options


@with_common_options
def two_stage(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    first_stage: FirstStage = "ols",
    q: ArrayLike | Literal["optimal"] = 1.0,
    trim: float | None = None,
    **options: Any,
) -> TwoStageResult:
    """Two-stage quantile regression (Kim and Muller), with standard errors that cover both stages.

    The slopes are consistent if the errors are independent of the exogenous variables. If `d`
    changes the outcome's spread, they are biased away from the median. Arguments not listed here
    are those of `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z1 + z2]". There may be several of `d`.
        first_stage: How `y` and `d` are fitted on the exogenous variables: by least squares
            ("ols"), trimmed least squares, at the median, at each `tau` ("quantile"), or at any one
            quantile, as in `first_stage=0.25`.
        q: The second stage's outcome is `q y + (1 - q) fitted y`. A positive number, or one for
            each quantile; at the median, any number. "optimal" takes the one of least variance for
            the first endogenous column.
        trim: For "trimmed", the share left out in each tail; by default 0.25.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> fit.coef().xs("d", level="term").round(1).to_dict()
        {0.25: 0.6, 0.75: 0.5}
    """
    chosen = Options.given(options)
    if not is_first_stage(first_stage):
        raise ValueError(
            f"{argument('first_stage')} must be 'ols', 'trimmed', 'median' or 'quantile', or one "
            f"quantile strictly between 0 and 1; got {first_stage!r}."
        )
    first_stage = first_stage if isinstance(first_stage, str) else as_written(float(first_stage))
    if trim is not None and first_stage != "trimmed":
        raise ValueError(
            f"{argument('trim')} has no effect without {argument('first_stage', 'trimmed')}. "
            "Add it."
        )
    if trim is not None and not (is_number(trim) and 0 < float(trim) < 0.5):
        raise ValueError(f"{argument('trim')} must lie strictly between 0 and 0.5; got {trim!r}.")
    taus = quantiles("tau", tau)
    share = TwoStage.trim if trim is None else float(trim)
    estimator = TwoStage(taus, _checked_q(q, taus), first_stage, share, chosen.rule)
    design = instrumented_design(formula, data, chosen.columns)
    return estimate(estimator, design, chosen, TwoStageResult)


def _checked_q(q: Any, taus: np.ndarray) -> np.ndarray | None:
    if isinstance(q, str):
        if q != "optimal":
            raise ValueError(f"{argument('q')} must be a number or 'optimal'; got {q!r}.")
        return None
    values = for_each_quantile("q", q, taus)
    if (invalid := (values <= 0) & (taus != 0.5)).any():
        raise ValueError(
            f"{argument('q')} must be positive, except at the median; got "
            f"{values[invalid][0]:g} at tau = {taus[invalid][0]:g}."
        )
    # One number lets the quantiles share their regression.
    return values if np.ptp(values) else np.asarray(values[0])
