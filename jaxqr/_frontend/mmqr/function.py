"""The public function."""

from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from jaxqr._estimators.mmqr_errors import InfluenceForm, Method
from jaxqr._frontend.arguments import check_choice, quantiles
from jaxqr._frontend.diagnostics import warn
from jaxqr._frontend.mmqr.design import panel_design
from jaxqr._frontend.mmqr.estimation import MMQREstimation
from jaxqr._frontend.mmqr.result import MMQRResult, mmqr_result
from jaxqr._frontend.options import Options, Vcov
from jaxqr._frontend.sample import callers_names
from jaxqr._inference.density import Density
from jaxqr._runtime.staging import in_float64


class _OptionsWithGls(Options):
    vcovs = (*Options.vcovs, "gls")


def mmqr(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    influence: InfluenceForm = "exact",
    weights: str | None = None,
    cluster: str | None = None,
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
        influence: How the errors of the location and the scale reach those of the quantiles:
            "exact", "rowwise", or as in Stata's command, "mmqreg". The last two can be too small.
        vcov: As for `quantreg`; or "gls", which trusts the model. "iid" means the same.
        density: That of the standardised residual: by a difference of its quantiles ("nid"), or by
            a kernel.
    """
    options = _OptionsWithGls(weights, cluster, vcov, density, time, lags, draws, seed, False)
    check_choice("influence", influence, get_args(InfluenceForm))
    taus = quantiles("tau", tau)
    with in_float64():
        design = panel_design(formula, data, options, callers_names())
        result, notes = mmqr_result(
            MMQREstimation(design, taus, Method(influence, density), options)
        )
    warn(notes)
    return result
