"""What every design gives for a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jaxqr

ERRORS = {"normal": stats.norm(), "lognormal": stats.lognorm(1), "chi2": stats.chi2(3)}
DECILES = np.arange(1, 10) / 10
STRUCTURAL = (jaxqr.control_variate, jaxqr.average_derivative)
ALL = (jaxqr.quantreg, *STRUCTURAL, jaxqr.ivqr, jaxqr.two_stage, jaxqr.mmqr)


class Case(NamedTuple):
    """A call without its options, and each term's true value over its grid."""

    fit: Callable[..., Any]
    truth: dict[str, Any]


Design = Callable[[int], Case]
