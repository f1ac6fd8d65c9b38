"""Fast, differentiable quantile regression in JAX, with estimators for an endogenous regressor."""

import importlib as _importlib
import typing as _typing

import jaxlib.version as _jaxlib_version

from jaxqr._runtime import source as _source  # noqa: F401  It notes the files' times at import.
from jaxqr._runtime.releases import warn_if_unsafe as _warn_if_unsafe

if _typing.TYPE_CHECKING:
    from jaxqr import functional, simulate
    from jaxqr._data.systems.equation import Equation
    from jaxqr._data.warnings import FitWarning
    from jaxqr._models.counterfactual.result import Counterfactual
    from jaxqr._models.direct_effect import DirectEffect
    from jaxqr._models.ivqr.function import ivqr
    from jaxqr._models.ivqr.result import IVQRResult
    from jaxqr._models.load import load
    from jaxqr._models.mmqr.function import mmqr
    from jaxqr._models.mmqr.result import MMQRResult
    from jaxqr._models.quantreg import QuantileResult, quantreg
    from jaxqr._models.structural.functions import average_derivative, control_variate
    from jaxqr._models.structural.result import StructuralResult
    from jaxqr._models.two_stage import TwoStageResult, two_stage
    from jaxqr._reading.function import read
    from jaxqr._results.comparison import compare
    from jaxqr._results.hypotheses import HypothesisTest
    from jaxqr._runtime.cache import enable_compile_cache
    from jaxqr._runtime.resources import resources
    from jaxqr._solver.solution import Solution, Status
    from jaxqr._solver.solve import solve
    from jaxqr._solver.split import solve_split

__version__ = "0.1.0"

__all__ = [
    "Counterfactual",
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
    "read",
    "resources",
    "simulate",
    "solve",
    "solve_split",
    "two_stage",
]

# Loaded on first use, so that a JAX program that needs only `solve` does not wait for pandas,
# and so that the command line can take over Ctrl-C before JAX loads.
_ON_FIRST_USE = {
    "Counterfactual": "_models.counterfactual.result",
    "DirectEffect": "_models.direct_effect",
    "Equation": "_data.systems.equation",
    "FitWarning": "_data.warnings",
    "HypothesisTest": "_results.hypotheses",
    "IVQRResult": "_models.ivqr.result",
    "MMQRResult": "_models.mmqr.result",
    "QuantileResult": "_models.quantreg",
    "Solution": "_solver.solution",
    "Status": "_solver.solution",
    "StructuralResult": "_models.structural.result",
    "TwoStageResult": "_models.two_stage",
    "average_derivative": "_models.structural.functions",
    "compare": "_results.comparison",
    "control_variate": "_models.structural.functions",
    "enable_compile_cache": "_runtime.cache",
    "ivqr": "_models.ivqr.function",
    "load": "_models.load",
    "mmqr": "_models.mmqr.function",
    "quantreg": "_models.quantreg",
    "read": "_reading.function",
    "resources": "_runtime.resources",
    "solve": "_solver.solve",
    "solve_split": "_solver.split",
    "two_stage": "_models.two_stage",
}


def __getattr__(name: str) -> _typing.Any:
    if name in ("functional", "simulate"):
        return _importlib.import_module(f"jaxqr.{name}")
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'jaxqr' has no attribute {name!r}")
    return getattr(_importlib.import_module(f"jaxqr.{_ON_FIRST_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_warn_if_unsafe(_jaxlib_version.__version__)
