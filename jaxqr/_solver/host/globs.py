"""Windows of the rows near some fits, with those below each fit and those above as one row each.

The loss of a sum of rows is at most the sum of their losses, and equal to it while they keep one
side. So a window's minimiser is that of all rows if none has crossed (Portnoy and Koenker, 1997).
Unlike a fixed score for the other rows, the two sums keep the loss bounded.
"""

from typing import Any

import numpy as np

_CROSSED = 1e-11  # in units of the outcome's spread
_FEW_CROSSED = 0.25  # of a window's rows


class Windows:
    """`Xt`, (p, n), and `y`, (n,), are in standard form. `coef`, (fits, p), holds the centres."""

    def __init__(self, Xt: Any, y: Any, weights: Any, coef: Any, size: int) -> None:
        self.Xt, self.y, self.weights = Xt, y, weights
        residual = y - coef @ Xt
        self.below, self.distance = residual < 0, np.where(weights > 0, abs(residual), np.inf)
        self._choose(size)

    def _choose(self, size: int) -> None:
        fits, n = self.distance.shape
        self.size = n if 1.5 * size > n else size
        self.rows = np.broadcast_to(np.arange(n), (fits, n))
        if self.size < n:
            self.rows = np.argpartition(self.distance, size)[:, :size]
        self.outside = np.ones((fits, n), bool)
        np.put_along_axis(self.outside, self.rows, False, 1)

    @property
    def is_whole(self) -> bool:
        return self.size == len(self.y)

    def program(self) -> tuple[Any, Any]:
        """The weighted design, (fits, p, size + 2), and outcome. The two sums come last."""
        weights = self.weights[self.rows]
        sides = np.stack([self.below, ~self.below], 1) & self.outside[:, None]
        sides = sides.reshape(-1, len(self.y)) * self.weights
        sums = (sides @ self.Xt.T).reshape(-1, 2, len(self.Xt)).swapaxes(1, 2)
        near = self.Xt.take(self.rows, 1).swapaxes(0, 1) * weights[:, None]
        y = np.hstack([self.y[self.rows] * weights, (sides @ self.y).reshape(-1, 2)])
        return np.concatenate([near, sums], 2), y

    def at_rows(self, duals: Any) -> Any:
        """From the program's duals, (fits, size + 2), to every row's, (fits, n)."""
        spread = np.where(self.below, duals[:, -2:-1], duals[:, -1:])
        np.put_along_axis(spread, self.rows, duals[:, :-2], 1)
        return spread

    def widen(self, coef: Any) -> bool:
        """Take in the rows that `coef` has crossed, or twice as many if it is far off or NaN."""
        if self.is_whole:
            return False
        margins = (self.y - coef @ self.Xt) * np.where(self.below, -1, 1)
        crossed = ~(margins > -_CROSSED) & self.outside & (self.weights > 0)
        if not (count := int(crossed.sum(axis=1).max())):
            return False
        if count > _FEW_CROSSED * self.size:
            self._choose(2 * self.size)
        else:
            # The rows in the window stay, and those nearest the new fit join them.
            joining = np.where(self.weights > 0, margins, np.inf)
            self.distance = np.where(self.outside, joining, -np.inf)
            self._choose(self.size + count + self.size // 4)
        return True


def window_size(rows: int, columns: int) -> int:
    """Enough for a centre that lies about a standard error from the solution."""
    return int(2 * columns + 1.5 * (rows * columns) ** 0.5)
