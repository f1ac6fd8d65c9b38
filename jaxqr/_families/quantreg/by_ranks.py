"""`quantreg(vcov="rank")`."""

import functools
from typing import Any, cast

import numpy as np

from jaxqr._families.quantreg.result import QuantileResult, QuantRegEstimation
from jaxqr._inference.densities import difference_density
from jaxqr._inference.rank_intervals import rank_intervals
from jaxqr._inference.regression import DensityRule, invert, nid_coefs
from jaxqr._runtime.resources import in_float64
from jaxqr._solver.core.linalg import gram
from jaxqr._solver.fits import Regression


def with_rank_intervals(estimation: QuantRegEstimation) -> QuantileResult:
    """The result of a fit with the sandwich, whose intervals are found when they are asked for."""
    result, fit, taus = QuantileResult(estimation), estimation.fit, estimation.estimator.taus
    is_iid = estimation.options.density is None

    @functools.cache
    def at_level(level: float) -> Any:
        with in_float64(), np.errstate(all="ignore"):
            regression = estimation.estimator.model(estimation.design.rows).regression()
            bread = None if is_iid else fit.score_jacobian.bread.inverse
            if estimation.options.density == "nid":
                bread = _nid_bread(regression.standardised(), taus)
            return rank_intervals(regression, taus, fit.solution.coef, bread, level)

    errors = "for iid errors" if is_iid else "with that density"
    line = (
        f"Intervals: by inverting a rank test, {errors}. Standard errors, p-values, tests and "
        "uniform bands are by the sandwich"
    )
    result._table = result._table._replace(inverted=at_level)
    result._facts = result._facts.with_lines([line])
    return result


def _nid_bread(regression: Regression, taus: Any) -> Any:
    """R guards this density against zero by less than it does the sandwich's."""
    lower, upper = cast(Any, nid_coefs(DensityRule("nid"), regression, taus, None))
    design, weights = regression.within.design, regression.weights
    densities = difference_density((upper - lower) @ regression.Xt, weights, taus, 2 / 3)
    return invert(gram(design.Xt, weights * densities), design.transform).inverse
