"""`rif`."""

from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice, for_each_quantile, quantiles
from jaxqr._data.design import Design, linear_design
from jaxqr._data.messages import argument
from jaxqr._families.rif.estimator import Rif
from jaxqr._families.rif.result import RIFResult
from jaxqr._families.rif.statistics import Kind, Statistic
from jaxqr._model.estimation import estimate, with_marginal_options
from jaxqr._model.options import MarginalOptions
from jaxqr._model.result import DECILES
from jaxqr._runtime.resources import check_room

Bandwidth = ArrayLike | Literal["silverman"] | None


@with_marginal_options
def rif(
    formula: str,
    data: Any,
    tau: ArrayLike = DECILES,
    statistic: Kind = "quantile",
    bandwidth: Bandwidth = None,
    *,
    influence: Literal["full", "rifhdreg"] = "full",
    **options: Any,
) -> RIFResult:
    """Unconditional quantile regression, by the recentred influence function (RIF).

    A slope is the change in a statistic of the outcome's overall distribution, for each unit of a
    small rise in that regressor for everybody. The other arguments are those of `quantreg`.

    Args:
        formula: As in "y ~ x", or with fixed effects "y ~ x | firm".
        tau: The quantiles. A gap or a ratio is that of the highest to the lowest.
        statistic: "quantile", "variance", "gini", "gap" or "ratio".
        bandwidth: By default the density has next to no smoothing bias. A number, or one for each
            quantile, gives the Gaussian kernel of Stata and R, and "silverman" Stata's own width.
        influence: "full" allows for the estimated statistic and density. "rifhdreg" takes them as
            known, as Stata and R do, which can understate the standard errors by half.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.rif("y ~ x", data, [0.25, 0.75])
        >>> fit.coef()[0.25].index.tolist()
        ['Intercept', 'x']
    """
    chosen = MarginalOptions.given(options)
    check_choice("influence", influence, ["full", "rifhdreg"])
    design = linear_design(formula, data, chosen.columns)
    wanted = checked_statistic(design, statistic, tau, bandwidth)
    estimator = Rif(wanted, influence == "rifhdreg", chosen.vcov == "auto")
    return estimate(estimator, design, chosen, RIFResult)


def checked_statistic(design: Design, kind: Kind, tau: Any, bandwidth: Any) -> Statistic:
    """The one that a user's arguments ask for, if the outcome has it."""
    check_choice("statistic", kind, get_args(Kind))
    taus, y = quantiles("tau", tau), np.asarray(design.rows.y)
    if kind in ("gap", "ratio"):
        if not np.ptp(taus):
            raise ValueError(f"A {kind} needs two quantiles in {argument('tau')}, as 0.1 and 0.9.")
        taus = np.array([taus.min(), taus.max()])
    if kind in ("gini", "ratio") and (y.min() < 0 or not y.any()):
        raise ValueError(
            f"{argument('statistic', kind)} needs an outcome that is zero or more, and "
            f"{design.outcome!r} is as low as {y.min():g}. Use it in levels, or ask for a 'gap'."
        )
    if not np.ptp(y):
        raise ValueError(f"{design.outcome!r} is {y[0]:g} in every row. Choose one that varies.")
    if bandwidth is not None and kind in ("variance", "gini"):
        raise ValueError(f"The {kind} needs no density. Leave {argument('bandwidth')} out.")
    widths = None
    if bandwidth is not None and not (isinstance(bandwidth, str) and bandwidth == "silverman"):
        widths = for_each_quantile("bandwidth", bandwidth, taus)
        if (widths <= 0).any():
            raise ValueError(
                f"{argument('bandwidth')} must be positive, or 'silverman'; got {bandwidth!r}."
            )
    check_room(64 * len(taus) * len(y), f"A RIF at {len(taus):,} quantiles", "ask for fewer")
    return Statistic(taus, widths, kind, bandwidth is not None)
