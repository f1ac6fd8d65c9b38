"""The least memory that a job needs, so that one which cannot fit is refused before it starts."""

from jaxqr._runtime.resources import check_room

_NUMBER = 8  # bytes
_DESIGN_COPIES = 5  # as built, as kept, padded, on the device, and whitened
_CELL_MATRICES = 4
_COVARIANCE_COPIES = 3


def check_design(rows: int, columns: int, cure: str = "") -> None:
    """Raise unless a regression of this size fits."""
    job = f"A model of {rows:,} rows and {columns:,} columns"
    check_room(_DESIGN_COPIES * _NUMBER * rows * columns, job, cure or "use fewer of either")


def check_grid(cells: int, columns: int, levels: int = 0) -> None:
    """Raise unless the matrices behind every cell's standard errors fit."""
    job = f"A grid of {cells:,} cells with {columns:,} columns"
    numbers = cells * columns * (_CELL_MATRICES * columns + 2 * levels)
    check_room(_NUMBER * numbers, job, "fit fewer quantiles at a time")


def check_covariances(count: int, width: int) -> None:
    """Raise unless so many covariance matrices fit."""
    job = f"The covariance of {count * width:,} estimates"
    check_room(_COVARIANCE_COPIES * _NUMBER * count * width**2, job, "ask for fewer terms")
