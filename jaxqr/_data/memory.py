"""The least memory that a job needs, so that one which cannot fit is refused before it starts."""

import math
import re
from collections.abc import Iterable

import pandas as pd
from formulaic.parser.types import Factor, Term

from jaxqr._runtime.resources import check_room

_NUMBER = 8  # bytes
_DESIGN_COPIES = 5  # as built, as kept, padded, on the device, and whitened
_CELL_MATRICES = 4
_COVARIANCE_COPIES = 3


def check_terms(terms: Iterable[Term], frame: pd.DataFrame) -> None:
    """Count the dummies before they are made."""
    widths = {str(term): math.prod(_width(f, frame) for f in term.factors) for term in terms}
    widest = max(widths, key=widths.__getitem__, default="")
    cure = f"drop {widest!r}, which has {widths.get(widest, 0):,} of them"
    check_design(len(frame), sum(widths.values()), cure if widths.get(widest, 0) > 1 else "")


def _width(factor: Factor, frame: pd.DataFrame) -> int:
    coded = re.fullmatch(r"C\(\s*`?(.*?)`?\s*(,.*)?\)", factor.expr)
    column = frame.get(coded[1] if coded else factor.expr)
    if column is None or (not coded and pd.api.types.is_numeric_dtype(column)):
        return 1
    return column.nunique() - 1


def check_design(rows: int, columns: int, cure: str = "") -> None:
    """Raise unless a regression of this size fits."""
    job = f"A model of {rows:,} rows and {columns:,} columns"
    check_room(_DESIGN_COPIES * _NUMBER * rows * columns, job, cure or "use fewer of either")


def check_grid(cells: int, columns: int) -> None:
    """Raise unless the matrices behind every cell's standard errors fit."""
    job = f"A grid of {cells:,} cells with {columns:,} columns"
    check_room(_CELL_MATRICES * _NUMBER * cells * columns**2, job, "fit fewer quantiles at a time")


def check_covariances(count: int, width: int) -> None:
    """Raise unless so many covariance matrices fit."""
    job = f"The covariance of {count * width:,} estimates"
    check_room(_COVARIANCE_COPIES * _NUMBER * count * width**2, job, "ask for fewer terms")
