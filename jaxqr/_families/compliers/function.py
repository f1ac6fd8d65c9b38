"""`complier_quantreg`."""

from functools import partial
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, check_count, check_limit, quantiles
from jaxqr._data.design import parse_for
from jaxqr._data.messages import argument
from jaxqr._data.two_groups import binary_bracket_design
from jaxqr._diagnostics.overlap import instrument_labels, overlap
from jaxqr._families.compliers.estimator import Compliers, Series
from jaxqr._families.compliers.result import ComplierResult
from jaxqr._model.estimation import estimate, with_marginal_options
from jaxqr._model.options import MarginalOptions
from jaxqr._runtime.resources import check_grid

_HIGHEST_DEGREE = 30


@with_marginal_options
def complier_quantreg(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    propensity: Literal["logit", "constant"] = "logit",
    series: Series = "residual",
    degree: int = 5,
    **options: Any,
) -> ComplierResult:
    """Quantile regression for those whose binary treatment a binary instrument changes.

    This is the estimator of Abadie, Angrist and Imbens (2002). The other arguments are those of
    `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z]".
        propensity: The chance of the instrument: a "logit" on the controls, or "constant".
        series: From what to estimate each row's chance of being a complier. "residual" takes a
            polynomial in the rank of its residual, and the controls, and then corrects for what
            those miss. "outcome" takes one in the outcome alone, as the paper does.
        degree: That of the polynomial.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> data = data.assign(d=1.0 * (data.d > data.d.median()), z=1.0 * (data.z1 > 0))
        >>> jaxqr.complier_quantreg("y ~ x + [d ~ z]", data).coef()[0.5].index.tolist()
        ['Intercept', 'x', 'd']
    """
    chosen, taus = MarginalOptions.given(options), quantiles("tau", tau)
    check_choice("propensity", propensity, ["logit", "constant"])
    check_choice("series", series, get_args(Series))
    check_count("degree", degree, 1)
    check_limit(degree, _HIGHEST_DEGREE, f"{argument('degree')} asks for", "powers", "Try 5")
    design = binary_bracket_design(formula, *parse_for(formula, data, chosen.columns, True))
    check_grid(len(taus), len(design.names))
    constant = propensity == "constant"
    found = None if constant else overlap(design, instrument_labels(design), False, True)
    density = "adaptive" if chosen.vcov == "auto" else "biweight"
    estimator = Compliers(taus, constant, series, int(degree), density)
    return estimate(estimator, design, chosen, partial(ComplierResult, overlap=found))
