# The public names. `__init__.py` reads this list, and loads each on first use.

from . import functional as functional
from . import simulate as simulate
from ._data.messages import FitWarning as FitWarning
from ._data.systems.equation import Equation as Equation
from ._models.counterfactual.result import Counterfactual as Counterfactual
from ._models.direct_effect import DirectEffect as DirectEffect
from ._models.ivqr.function import ivqr as ivqr
from ._models.ivqr.result import IVQRResult as IVQRResult
from ._models.load import load as load
from ._models.mmqr.function import mmqr as mmqr
from ._models.mmqr.result import MMQRResult as MMQRResult
from ._models.quantreg import QuantileResult as QuantileResult
from ._models.quantreg import quantreg as quantreg
from ._models.structural.functions import average_derivative as average_derivative
from ._models.structural.functions import control_variate as control_variate
from ._models.structural.result import StructuralResult as StructuralResult
from ._models.two_stage import TwoStageResult as TwoStageResult
from ._models.two_stage import two_stage as two_stage
from ._reading.function import read as read
from ._results.comparison import compare as compare
from ._results.hypotheses import HypothesisTest as HypothesisTest
from ._runtime.cache import enable_compile_cache as enable_compile_cache
from ._runtime.resources import resources as resources
from ._solver.core.solution import Solution as Solution
from ._solver.core.solution import Status as Status
from ._solver.solve import solve as solve
from ._solver.solve import solve_split as solve_split

__version__: str
