"""A triangular system on a sample: where the route from a formula and that from functions meet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.design import Design
from jaxqr._estimators.triangular.system import System
from jaxqr._families.structural.rank_model import RankModel
from jaxqr._inference.rows import Rows
from jaxqr._solver.core.groups import Groups


class EquationNames(NamedTuple):
    """An equation's left-hand side and coefficients by name, and the latter's starting values."""

    outcome: str
    terms: list[str]
    start: np.ndarray


class Structure(NamedTuple):
    """What a system of several equations has beyond them.

    Attributes:
        effects: The name of each effect to report, with its position among all.
        shocks: The same for the outcome's slope in the shock of each endogenous variable.
        read: From new data to the rows at which to predict, and their index.
        as_hybrid: The same model for the average derivative, if it can be derived.
        treatment_in: For a formula, from a frame to the endogenous variable's values.
    """

    effects: dict[str, int]
    shocks: dict[str, int]
    read: Callable[[Any], tuple[Rows, pd.Index]]
    as_hybrid: Callable[[], "SystemDesign"] | None
    treatment_in: Callable[[pd.DataFrame], np.ndarray] | None = None


@dataclass(frozen=True, kw_only=True)
class SystemDesign(Design):
    """One equation or several. `rows.d` holds the left-hand sides of all after the first.

    Attributes:
        system: The equations, the outcome's first.
        equations: Their names.
        predict_last: The last equation's quantiles, from its coefficients and new data.
        structure: The rest, if there are several equations.
        rank: Under the rank control, its model and `RankOptions.further`. The outcome's equation
            in `system` then lacks the control's columns.
    """

    system: System
    equations: tuple[EquationNames, ...]
    predict_last: Callable[[np.ndarray, Any], tuple[np.ndarray, pd.Index]]
    structure: Structure | None = None
    rank: tuple[RankModel, Any] | None = None


def new_rows(d: np.ndarray, x: np.ndarray, z: np.ndarray) -> Rows:
    """Rows at which to predict, which have no outcome and equal weights."""
    ones = np.ones(len(x))
    return Rows._make([0 * ones, d, x, z, ones, ones, Groups()])
