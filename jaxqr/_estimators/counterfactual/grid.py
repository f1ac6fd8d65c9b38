"""The quantiles at which a model is fitted for its pools, and those at which it is pooled.

Pooling K midpoints leaves an error of order 1 / K, mostly in the tails, which more rows do not
shrink. So in a large sample each row takes the grid shifted by a part of a step, with the fits
interpolated. With B shifts the rows together cover K B quantiles, at the cost of K.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

_IN_TAIL = 2.5  # of the grid's quantiles lie beyond the outermost one that is asked for
# A step of so many standard errors of an observed share needs shifts, which bring it to the second.
_COARSE_STEP, _FINE_STEP, _MOST_SHIFTS = 20 / 3, 0.5, 128
_FURTHEST, _ROWS_BEYOND = 0.1, 60  # an extra fit in each tail: at this part of a step, given these
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Grid(NamedTuple):
    """The same for each axis of quantiles.

    Attributes:
        size: K, the number of equal steps from zero to one.
        taus: The quantiles of the fits: one in each step, and perhaps one far in each tail.
        masses: The probability that each of them stands for.
        shifts: B, which is one for a grid that is pooled as it is.
    """

    size: int
    taus: Any
    masses: Any
    shifts: int

    def interpolations(self, axis: int) -> Any:
        """For each shift, the matrix from the fits to those at its quantiles: (B, K, fits)."""
        offsets = np.arange(self.shifts)
        if axis:
            # So that the pairs of offsets spread over the unit square.
            offsets = np.argsort(np.argsort(offsets * _GOLDEN_RATIO % 1))
        wanted = (np.arange(self.size) + (offsets[:, None] + 0.5) / self.shifts) / self.size
        return _hermite(ndtri(self.taus), ndtri(wanted))

    def rows_by_shift(self, y: Any) -> list[Any]:
        """They are dealt by the outcome's rank, so that their order in the data does not matter."""
        order = np.argsort(y, kind="stable")
        return [np.sort(order[at :: self.shifts]) for at in range(self.shifts)]


def fine_grid(asked: Any, rows: int, sizes: tuple[int, int], outermost: float = 0.5) -> Grid:
    """The grid for the pools' quantiles `asked`, in a sample of so many `rows`.

    Args:
        sizes: The usual K, and the largest.
        outermost: How far the first and the last step's quantiles are from the ends, in steps.
    """
    tail = min(np.minimum(asked, 1 - asked).min(), 0.1)
    size = int(np.clip(math.ceil(_IN_TAIL / tail - 1e-9), *sizes))
    places, masses = np.arange(size) + 0.5, np.ones(size)
    places[[0, -1]] = outermost, size - outermost
    tail = max(tail, _IN_TAIL / size)
    step = math.sqrt(rows / (tail * (1 - tail))) / size
    shifts = min(round(step / _FINE_STEP), _MOST_SHIFTS) if step > _COARSE_STEP else 1
    if shifts > 1 and rows * _FURTHEST >= _ROWS_BEYOND * size:
        places = np.r_[_FURTHEST, places, size - _FURTHEST]
        masses[[0, -1]] -= 2 * _FURTHEST
        masses = np.r_[2 * _FURTHEST, masses, 2 * _FURTHEST]
    return Grid(size, places / size, masses / size, shifts)


def _hermite(knots: Any, points: Any) -> Any:
    """The weights of cubic Hermite interpolation, (*points, knots), straight beyond the ends.

    It is local, so that a kink or a run of equal fits disturbs only its neighbours.
    """
    values = np.eye(len(knots))
    slopes = np.gradient(values, knots, axis=0, edge_order=2)
    inside = points.clip(knots[0], knots[-1])
    at = knots.searchsorted(inside).clip(1, len(knots) - 1) - 1
    width = np.diff(knots)[at][..., None]
    t, beyond = (inside - knots[at])[..., None] / width, (points - inside)[..., None]
    return (
        values[at]
        + t * t * (3 - 2 * t) * (values[at + 1] - values[at])
        + (1 - t) * (width * t * (1 - t) + beyond) * slopes[at]
        + t * (width * t * (t - 1) + beyond) * slopes[at + 1]
    )
