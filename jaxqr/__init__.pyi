# The public names. `__init__.py` reads this list, and loads each on first use.

from . import functional as functional
from . import simulate as simulate
from . import sklearn as sklearn
from ._data.messages import FitWarning as FitWarning
from ._families.compliers.function import complier_quantreg as complier_quantreg
from ._families.compliers.result import ComplierResult as ComplierResult
from ._families.decomposition.function import decompose as decompose
from ._families.decomposition.result import Decomposition as Decomposition
from ._families.ivqr.function import ivqr as ivqr
from ._families.ivqr.result import IVQRResult as IVQRResult
from ._families.load import load as load
from ._families.mmqr.function import mmqr as mmqr
from ._families.mmqr.result import MMQRResult as MMQRResult
from ._families.quantreg.equation import Equation as Equation
from ._families.quantreg.function import quantreg as quantreg
from ._families.quantreg.result import QuantileResult as QuantileResult
from ._families.rif.function import rif as rif
from ._families.rif.result import RIFResult as RIFResult
from ._families.structural.function import average_derivative as average_derivative
from ._families.structural.function import control_variate as control_variate
from ._families.structural.result import StructuralResult as StructuralResult
from ._families.treatment.function import treatment_effect as treatment_effect
from ._families.treatment.result import TreatmentResult as TreatmentResult
from ._families.two_stage.function import two_stage as two_stage
from ._families.two_stage.result import TwoStageResult as TwoStageResult
from ._model.sensitivity import DirectEffect as DirectEffect
from ._model.several import Fits as Fits
from ._policies.result import Counterfactual as Counterfactual
from ._reading.function import read as read
from ._results.comparison import compare as compare
from ._results.hypotheses import HypothesisTest as HypothesisTest
from ._results.paper_table import RegressionTable as RegressionTable
from ._results.paper_table import table as table
from ._runtime.cache import enable_compile_cache as enable_compile_cache
from ._runtime.resources import resources as resources
from ._solver.core.solution import Solution as Solution
from ._solver.core.solution import Status as Status
from ._solver.solve import solve as solve
from ._solver.solve import solve_split as solve_split

__version__: str
