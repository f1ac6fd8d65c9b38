"""`load`, which knows every kind of result."""

import os
from typing import Any

from jaxqr._families import of_each_family
from jaxqr._model.several import Fits
from jaxqr._policies.result import Counterfactual
from jaxqr._results.estimates import Estimates, Paths
from jaxqr._results.storage.results import load_result
from jaxqr._results.surfaces import Surfaces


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
    found = (own for module in of_each_family("result") for own in vars(module).values())
    kinds = [own for own in found if isinstance(own, type) and "_kind" in vars(own)]
    return load_result(path, [Estimates, Paths, Surfaces, Counterfactual, Fits, *kinds])
