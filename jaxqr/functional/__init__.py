"""Every estimator as a pure function of arrays, for `jit`, `vmap` and `grad`.

These run the code behind the formula functions, in the caller's dtype. Shapes that do not fit
raise. Bad values cannot, so a fit that fails gives NaN.
"""

from jaxqr.functional._linear import Coefficients, Moments, ivqr, mmqr, two_stage
from jaxqr.functional._nonlinear import nonlinear
from jaxqr.functional._quantreg import Fits, quantreg
from jaxqr.functional._standard_errors import WithErrors
from jaxqr.functional._structural import Effects, average_derivative, control_variate

__all__ = [
    "Coefficients",
    "Effects",
    "Fits",
    "Moments",
    "WithErrors",
    "average_derivative",
    "control_variate",
    "ivqr",
    "mmqr",
    "nonlinear",
    "quantreg",
    "two_stage",
]
