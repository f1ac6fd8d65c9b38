"""The public function."""

from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, quantiles
from jaxqr._data.design import parse_for, plain_design
from jaxqr._data.instruments import bracket_design
from jaxqr._data.messages import argument
from jaxqr._families.mmqr.estimator import MMQR, InstrumentedMMQR
from jaxqr._families.mmqr.result import MMQRResult
from jaxqr._families.mmqr.standard_errors import InfluenceForm, InfluenceRule
from jaxqr._inference.densities import Density
from jaxqr._model.estimation import estimate, with_common_options
from jaxqr._model.options import Options, Vcov


class _OptionsWithGls(Options):
    vcovs = (*Options.vcovs, "gls")


@with_common_options
def mmqr(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    influence: InfluenceForm = "exact",
    vcov: Vcov | Literal["gls"] = "auto",
    density: Density = "nid",
    **options: Any,
) -> MMQRResult:
    """Quantiles via moments (Machado and Santos Silva), with fixed effects or instruments.

    The regressors may shift and scale the outcome but not change its shape.
    Arguments not listed here are those of `quantreg`.

    Args:
        formula: As in "y ~ x", or with fixed effects to absorb, "y ~ x | firm + region:year";
            or with endogenous regressors, "y ~ x + [d ~ z]".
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
    chosen = _OptionsWithGls.given(options, vcov=vcov, density=density)
    check_choice("influence", influence, get_args(InfluenceForm))
    if chosen.bias_correction == "jackknife" and vcov in ("gls", "iid"):
        raise ValueError(
            f"{argument('vcov', vcov)} leaves out the noise that "
            f"{argument('bias_correction', 'jackknife')} adds. Leave one of them out."
        )
    check_choice("density", density, ["nid", "silverman", "ker"])
    rule = InfluenceRule(influence, density)
    taus = quantiles("tau", tau)
    parsed, sample = parse_for(formula, data, chosen.columns, with_bracket=None)
    if parsed.endogenous and influence != "exact":
        raise ValueError(
            f"{argument('influence', influence)} is for exogenous regressors. With instruments, "
            "leave it out."
        )
    kind, build = (InstrumentedMMQR, bracket_design) if parsed.endogenous else (MMQR, plain_design)
    estimator = kind(taus, rule, gls=vcov in ("gls", "iid"))
    return estimate(estimator, build(formula, parsed, sample), chosen, MMQRResult)
