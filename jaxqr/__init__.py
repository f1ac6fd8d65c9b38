"""Fast, differentiable quantile regression in JAX, with estimators for an endogenous regressor."""

import importlib as _importlib
import typing as _typing

import jaxlib.version as _jaxlib_version

from jaxqr._runtime.cache import enable_compile_cache
from jaxqr._runtime.workarounds import warn_if_unsafe as _warn_if_unsafe
from jaxqr._solver.solution import Solution, Status
from jaxqr._solver.solve import solve
from jaxqr._solver.split import solve_split

if _typing.TYPE_CHECKING:
    from jaxqr import functional, simulate
    from jaxqr._frontend.comparison import compare
    from jaxqr._frontend.diagnostics import FitWarning
    from jaxqr._frontend.direct_effect import DirectEffect
    from jaxqr._frontend.estimators import average_derivative, control_variate, quantreg
    from jaxqr._frontend.functions import Equation
    from jaxqr._frontend.hypotheses import HypothesisTest
    from jaxqr._frontend.ivqr.function import ivqr
    from jaxqr._frontend.ivqr.result import IVQRResult
    from jaxqr._frontend.mmqr.function import mmqr
    from jaxqr._frontend.mmqr.result import MMQRResult
    from jaxqr._frontend.model_results import QuantileResult
    from jaxqr._frontend.resources import resources
    from jaxqr._frontend.storage.results import load
    from jaxqr._frontend.structural_result import StructuralResult
    from jaxqr._frontend.two_stage.function import two_stage
    from jaxqr._frontend.two_stage.result import TwoStageResult

__all__ = [
    "DirectEffect",
    "Equation",
    "FitWarning",
    "HypothesisTest",
    "IVQRResult",
    "MMQRResult",
    "QuantileResult",
    "Solution",
    "Status",
    "StructuralResult",
    "TwoStageResult",
    "average_derivative",
    "compare",
    "control_variate",
    "enable_compile_cache",
    "functional",
    "ivqr",
    "load",
    "mmqr",
    "quantreg",
    "resources",
    "simulate",
    "solve",
    "solve_split",
    "two_stage",
]

# Loaded on first use, so that a JAX program that needs only `solve` does not wait for pandas.
_FRONT_END = {
    "DirectEffect": "direct_effect",
    "Equation": "functions",
    "FitWarning": "diagnostics",
    "HypothesisTest": "hypotheses",
    "IVQRResult": "ivqr.result",
    "MMQRResult": "mmqr.result",
    "QuantileResult": "model_results",
    "StructuralResult": "structural_result",
    "TwoStageResult": "two_stage.result",
    "average_derivative": "estimators",
    "compare": "comparison",
    "control_variate": "estimators",
    "ivqr": "ivqr.function",
    "load": "storage.results",
    "mmqr": "mmqr.function",
    "quantreg": "estimators",
    "resources": "resources",
    "two_stage": "two_stage.function",
}


def __getattr__(name: str) -> _typing.Any:
    if name in ("functional", "simulate"):
        return _importlib.import_module(f"jaxqr.{name}")
    if name not in _FRONT_END:
        raise AttributeError(f"module 'jaxqr' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"jaxqr._frontend.{_FRONT_END[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_warn_if_unsafe(_jaxlib_version.__version__)
