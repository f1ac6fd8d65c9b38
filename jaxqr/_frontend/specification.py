"""A model on a sample: where the formula route and the function route meet."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxqr._estimators.triangular.system import Row, System
from jaxqr._frontend.sample import Sample


class Values(NamedTuple):
    """The variables of some rows: see `Row`."""

    y: tuple[np.ndarray, ...]
    x: np.ndarray
    z: np.ndarray

    def rows(self, sample: Sample, weighted: bool = True) -> Row:
        """The rows as the estimators take them, still in NumPy. New rows are not `weighted`."""
        padded, ones = sample.placement.padded, np.ones(len(self.x))
        weights = (sample.weights, sample.shares) if weighted else (ones, ones)
        return Row._make([*jax.tree.map(padded, self), *(padded(own, 0) for own in weights)])


class Side(NamedTuple):
    """What the front end knows of one equation.

    Attributes:
        outcome: The name of its left-hand side.
        terms: The names of its coefficients.
        start: Their starting values.
    """

    outcome: str
    terms: list[str]
    start: np.ndarray


class Structure(NamedTuple):
    """What the front end knows of a system of several equations.

    Attributes:
        effects: The name of each effect to report, with its position among all.
        shocks: The same for the outcome's slope in the shock of each endogenous variable.
        instruments: The names of `z`.
        read: From new data to the values of its regressors, and its index.
        as_hybrid: The same model for the weighted average derivative, if it can be derived.
    """

    effects: dict[str, int]
    shocks: dict[str, int]
    instruments: list[str]
    read: Callable[[Any], tuple[Values, pd.Index]]
    as_hybrid: Callable[[], "Specification"] | None


class Specification(NamedTuple):
    """A model on a sample.

    Attributes:
        description: The model in a few words.
        system: Its equations.
        sample: The rows.
        values: Their variables.
        sides: Each equation's names.
        predict_last: The last equation's quantiles, from its coefficients and new data.
        notes: Warnings about the model itself.
        structure: The rest, if there are several equations.
    """

    description: str
    system: System
    sample: Sample
    values: Values
    sides: tuple[Side, ...]
    predict_last: Callable[[np.ndarray, Any], tuple[np.ndarray, pd.Index]]
    notes: list[str]
    structure: Structure | None = None
