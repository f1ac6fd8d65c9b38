"""Fast, differentiable quantile regression in JAX, with estimators for an endogenous regressor."""

import importlib as _importlib
import typing as _typing

import jaxlib.version as _jaxlib_version

from jaxqr._frontend.versions import warn_if_unsafe as _warn_if_unsafe
from jaxqr._solver.solution import Solution, Status
from jaxqr._solver.solve import solve

if _typing.TYPE_CHECKING:
    from jaxqr._frontend.diagnostics import FitWarning
    from jaxqr._frontend.regression import quantreg
    from jaxqr._frontend.results import QuantileResult, StructuralResult
    from jaxqr._frontend.structural import average_derivative, control_variate

__all__ = [
    "FitWarning",
    "QuantileResult",
    "Solution",
    "Status",
    "StructuralResult",
    "average_derivative",
    "control_variate",
    "quantreg",
    "solve",
]

# Loaded on first use, so that a JAX program that needs only `solve` does not wait for pandas.
_FRONT_END = {
    "FitWarning": "diagnostics",
    "QuantileResult": "results",
    "StructuralResult": "results",
    "average_derivative": "structural",
    "control_variate": "structural",
    "quantreg": "regression",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _FRONT_END:
        raise AttributeError(f"module 'jaxqr' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"jaxqr._frontend.{_FRONT_END[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_warn_if_unsafe(_jaxlib_version.__version__)
