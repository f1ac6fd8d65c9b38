"""The standard errors of predictions, by the delta method."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxqr._data.frames import as_frame
from jaxqr._data.warnings import FitWarning
from jaxqr._models.driver import Estimation
from jaxqr._results.covariances import Source

_STEP = 1e-3  # standard errors
_MOST_NUMBERS = 2**24


def prediction_errors(
    estimation: Estimation[Any, Any],
    positions: np.ndarray,
    predict: Callable[[Any, np.ndarray], np.ndarray],
    new_data: Any,
    source: Source,
) -> np.ndarray:
    """Those of `predict(new_data, estimates)`, (rows, cells).

    Args:
        positions: Where the estimates are on which each cell's predictions rest, (cells, k).
        source: The estimates' covariances.
    """
    frame, (cells, count) = as_frame(new_data, "new_data"), positions.shape
    std_errors = estimation.std_errors(positions)
    unknown, covariance = np.isnan(std_errors), np.nan_to_num(source(positions))
    steps = _STEP * np.where(unknown, 1, std_errors)

    def slope(rows: Any, at: int) -> np.ndarray:
        # A central difference, which is exact where the predictions are linear in the estimates.
        move = np.zeros(len(estimation.estimates))
        move[positions[:, at]] = steps[:, at]
        up, down = (predict(rows, estimation.estimates + own) for own in (move, -move))
        return (up - down).reshape(len(rows), cells) / (2 * steps[:, at])

    def of_rows(rows: Any) -> np.ndarray:
        gradient = np.stack([slope(rows, at).T for at in range(count)], axis=-1)
        variance = np.sum(gradient @ covariance * gradient, axis=-1)
        lost = ((gradient != 0) & unknown[:, None]).any(axis=-1)
        return np.sqrt(np.where(lost | (variance < 0), np.nan, variance)).T

    size = max(_MOST_NUMBERS // positions.size, 1)
    # The predictions themselves have given any warning.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return np.vstack([of_rows(frame[at : at + size]) for at in range(0, len(frame) or 1, size)])
