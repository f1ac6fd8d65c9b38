"""The estimators with the options under which they equal R, Stata and the papers."""

from functools import partial

import jaxqr

OPTIONS = {"vcov": "robust", "bias_correction": None}

quantreg = partial(jaxqr.quantreg, **OPTIONS)
control_variate = partial(jaxqr.control_variate, control="residual", **OPTIONS)
average_derivative = partial(jaxqr.average_derivative, control="residual", **OPTIONS)
ivqr = partial(jaxqr.ivqr, **OPTIONS)
two_stage = partial(jaxqr.two_stage, **OPTIONS)
mmqr = partial(jaxqr.mmqr, **OPTIONS)


def version_of(function):
    """The published form of one of jaxqr's functions."""
    return globals()[function.__name__]
