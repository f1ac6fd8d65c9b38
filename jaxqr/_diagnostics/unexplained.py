"""What least squares on a model's columns leaves of some values, for checks on the data."""

from typing import Any

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.matrices import distinct_columns
from jaxqr._solver.fixed_effects.least_squares import least_squares


def explained(design: Design, values: Any, with_endogenous: bool) -> np.ndarray:
    """The fits of `values`, (k, n), on the exogenous columns, any effects and perhaps `d`."""
    rows: Any = design.rows
    columns: Any = np.vstack([np.ones(len(rows.y)), rows.exogenous, *[rows.d.T] * with_endogenous])
    columns = columns[distinct_columns(columns.T, design.sample)]
    return np.asarray(least_squares(columns, rows.weight, rows.groups).fitted(values))


def unexplained(design: Design, values: Any, with_endogenous: bool) -> np.ndarray:
    """What is not `explained`, with a mean square of one; zero where that is nothing."""
    values = values - values.mean(axis=1, keepdims=True)
    rest = values - explained(design, values, with_endogenous)
    size = np.sqrt(mean_products(design, rest, rest).diagonal())
    return rest / np.where(size > 1e-7 * values.std(axis=1), size, np.inf)[:, None]


def mean_products(design: Design, left: Any, right: Any) -> np.ndarray:
    """The weighted means of the products of (k, n) and (m, n): (k, m)."""
    weights = design.sample.weights
    return left * (weights / weights.sum()) @ right.T


def chance_correlation(design: Design) -> float:
    """Five standard errors of the correlation of two unrelated columns."""
    weights = design.sample.weights
    return 5 * float(np.linalg.norm(weights) / weights.sum())
