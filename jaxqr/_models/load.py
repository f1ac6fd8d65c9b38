"""`load`, which knows every kind of result."""

import os
from typing import Any

from jaxqr._models.counterfactual.result import Counterfactual
from jaxqr._models.ivqr.result import IVQRResult
from jaxqr._models.mmqr.result import MMQRResult
from jaxqr._models.quantreg import QuantileResult
from jaxqr._models.structural.result import StructuralResult
from jaxqr._models.two_stage import TwoStageResult
from jaxqr._results.estimates import Estimates, Paths
from jaxqr._results.storage.results import load_result

KINDS = (
    *(Estimates, Paths, Counterfactual),
    *(QuantileResult, StructuralResult, IVQRResult, TwoStageResult, MMQRResult),
)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` wrote. Nothing in the file is run.

    Returns:
        A result of the same class. What needs the data, as `predict` does, raises a ValueError.

    Examples:
        >>> import jaxqr, tempfile
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.jaxqr")
        ...     again = jaxqr.load(f"{folder}/fit.jaxqr")
        >>> again.coef().equals(fit.coef())
        True
    """
    return load_result(path, KINDS)
