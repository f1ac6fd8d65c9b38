"""The public function, and the checks on its own arguments."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.arguments import (
    CANDIDATES,
    check_choice,
    check_limit,
    for_each_quantile,
    quantiles,
)
from jaxqr._data.design import RegressionDesign
from jaxqr._data.instruments import instrumented_design
from jaxqr._data.messages import argument, quoted
from jaxqr._families.ivqr.estimator import IVQR
from jaxqr._families.ivqr.result import IVQRResult
from jaxqr._model.estimation import estimate, with_common_options
from jaxqr._model.options import Options


@with_common_options
def ivqr(
    formula: str,
    data: Any,
    tau: ArrayLike = 0.5,
    *,
    method: Literal["inverse", "smooth"] = "inverse",
    grid: Any = None,
    bandwidth: ArrayLike | Literal["auto"] | None = None,
    instruments: Literal["projected", "raw"] = "projected",
    norm: ArrayLike | None = None,
    optimal_weights: bool = False,
    **options: Any,
) -> IVQRResult:
    """Instrumental variable quantile regression (Chernozhukov and Hansen).

    Arguments not listed here are those of `quantreg`.

    Args:
        formula: As in "y ~ x + [d ~ z]", or with fixed effects "y ~ x + [d ~ z] | firm". `d` may
            be binary, and there may be several.
        method: "inverse" looks for the effect that leaves the instruments no coefficient; it
            searches in one or two endogenous columns. "smooth" solves smoothed equations, in any
            number.
        grid: For "inverse", the only effects to try; for several endogenous columns, a dict or a
            list with the values of each. By default the search finds its own.
        bandwidth: For "smooth", in the units of the outcome: one, or one for each quantile. By
            default, or with "auto", Kaplan and Sun's plug-in.
        instruments: Each endogenous column's least-squares fit on all exogenous ones
            ("projected"), or the instruments as they are ("raw").
        norm: For "inverse", the matrix A of the objective g'Ag, where g holds the instruments'
            coefficients. By default the inverse of their covariance.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> fit.coef().xs("d", level="term").round(1).to_dict()
        {0.25: 0.6, 0.75: 0.5}
    """
    chosen = Options.given(options, optimal_weights=optimal_weights)
    check_choice("method", method, ["inverse", "smooth"])
    check_choice("instruments", instruments, ["projected", "raw"])
    owners = (
        ("grid", grid, "inverse"),
        ("norm", norm, "inverse"),
        ("bandwidth", bandwidth, "smooth"),
    )
    for name, value, owner in owners:
        if value is not None and method != owner:
            raise ValueError(
                f"{argument(name)} goes only with {argument('method', owner)}. Change one of them."
            )
    if grid is not None and chosen.vcov == "jackknife":
        raise ValueError(
            f"{argument('vcov', 'jackknife')} measures small changes, which a {argument('grid')} "
            f"would round away. Leave it out, or use {argument('method', 'smooth')}."
        )
    taus = quantiles("tau", tau)
    plug_in = bandwidth is None or (isinstance(bandwidth, str) and bandwidth == "auto")
    widths = None if plug_in else for_each_quantile("bandwidth", bandwidth, taus)
    if widths is not None and (widths <= 0).any():
        raise ValueError(
            f"{argument('bandwidth')} must be positive; got {bandwidth!r}. Leave it out for the "
            f"plug-in, or for no smoothing use {argument('method', 'inverse')}."
        )
    design = instrumented_design(formula, data, chosen.columns)
    smooth, project = method == "smooth", instruments == "projected"
    _check_method(design, smooth, project, grid)
    estimator = IVQR(
        taus,
        smooth,
        project,
        bool(optimal_weights),
        chosen.rule,
        _candidates(grid, design.endogenous),
        _norm(norm, design.endogenous if project else design.instruments),
        widths,
    )
    return estimate(estimator, design, chosen, IVQRResult)


def _check_method(design: RegressionDesign, smooth: bool, project: bool, grid: Any) -> None:
    count = len(design.endogenous)
    if not smooth and grid is None and count > 2:
        raise ValueError(
            f"The search takes one or two endogenous columns, and there are {count}: "
            f"{quoted(design.endogenous)}. Use {argument('method', 'smooth')}."
        )
    if smooth and not project and len(design.instruments) > count:
        raise ValueError(
            f"{argument('method', 'smooth')} needs exactly one instrument for each endogenous "
            f"column. With more, use {argument('instruments', 'projected')}."
        )


def _candidates(grid: Any, names: list[str]) -> np.ndarray | None:
    """Every combination of the values given for each endogenous column."""
    if grid is None:
        return None
    expected = (
        f"{argument('grid')} must list finite numbers: the effects of {quoted(names)} to try"
        + ", as a dict or a list with the values of each" * (len(names) > 1)
    )
    try:
        if isinstance(grid, Mapping):
            given = [grid[name] for name in names] if len(grid) == len(names) else []
        else:
            given = [grid] if len(names) == 1 else list(grid)
        axes = [np.unique(np.asarray(values, dtype=float)) for values in given]
    except (KeyError, TypeError, ValueError):
        axes = []
    if len(axes) != len(names) or not all(len(a) and np.isfinite(a).all() for a in axes):
        raise ValueError(f"{expected}.")
    count, subject = math.prod(map(len, axes)), f"{argument('grid')} has"
    check_limit(count, CANDIDATES, subject, "candidates", "Take longer steps")
    return np.array(list(itertools.product(*axes)))


def _norm(norm: Any, names: list[str]) -> np.ndarray | None:
    if norm is None:
        return None
    try:
        matrix = np.array(norm, dtype=float, ndmin=2)
        valid = matrix.shape == (len(names),) * 2 and np.allclose(matrix, matrix.T, atol=0)
        valid = valid and bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise ValueError(
            f"{argument('norm')} must be a symmetric, positive definite matrix with a row for each "
            f"of {quoted(names)}, such as np.eye({len(names)}). Leave it out for Wald's."
        )
    return matrix
