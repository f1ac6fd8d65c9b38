"""What a fit returns."""

import enum
from typing import NamedTuple

from jax import Array


class Status(enum.IntEnum):
    """How a fit ended. `Status(int(code)).message` names the cause and the remedy.

    Examples:
        >>> import jaxqr
        >>> collinear = [[1.0, 2.0], [1.0, 2.0], [1.0, 2.0]]
        >>> solution = jaxqr.solve(collinear, [1.0, 2.0, 3.0], 0.5)
        >>> jaxqr.Status(int(solution.status)).name
        'RANK_DEFICIENT'
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    RANK_DEFICIENT = 2
    NOT_FINITE = 3
    INVALID_TAU = 4
    INVALID_WEIGHTS = 5
    INVALID_BANDWIDTH = 6

    @property
    def message(self) -> str:
        """The cause and the remedy, in words.

        Examples:
            >>> import jaxqr
            >>> jaxqr.Status.INVALID_TAU.message
            'tau must lie strictly between 0 and 1'
        """
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the fit converged",
    Status.NOT_CONVERGED: (
        "the solver could not prove the fit optimal; use float64, and look for extreme values "
        "or nearly collinear columns"
    ),
    Status.RANK_DEFICIENT: (
        "the columns are collinear on the rows with positive weight; drop the redundant ones"
    ),
    Status.NOT_FINITE: "X or y holds NaN or infinity; drop those rows or give them zero weight",
    Status.INVALID_TAU: "tau must lie strictly between 0 and 1",
    Status.INVALID_WEIGHTS: "weights must be finite and non-negative, and not all zero",
    Status.INVALID_BANDWIDTH: "bandwidth must be finite and non-negative; 0 gives the exact fit",
}


class Solution(NamedTuple):
    """Quantile fits. Each field has the shape of `tau`; `coef` has one more axis.

    Attributes:
        coef: The coefficients; NaN unless the fit converged.
        loss: The weighted sum of the check loss, or of the smoothed loss.
        gap: How far `loss` can lie above the minimum: the duality gap of an exact fit, half the
            squared Newton decrement of a smoothed one.
        iterations: Interior-point iterations over all attempts, or Newton steps.
        status: A `Status` code.

    Examples:
        >>> import jaxqr
        >>> constant = [[1.0], [1.0], [1.0]]
        >>> solution = jaxqr.solve(constant, [1.0, 2.0, 7.0], 0.5)
        >>> round(float(solution.coef[0]), 3), round(float(solution.loss), 3)
        (2.0, 3.0)
    """

    coef: Array
    loss: Array
    gap: Array
    iterations: Array
    status: Array

    @property
    def converged(self) -> Array:
        """Whether each fit was proved optimal.

        Examples:
            >>> import jaxqr
            >>> constant = [[1.0], [1.0], [1.0]]
            >>> jaxqr.solve(constant, [1.0, 2.0, 7.0], [0.5, 1.5]).converged.tolist()
            [True, False]
        """
        return self.status == Status.CONVERGED.value


class StandardFit(NamedTuple):
    """What an algorithm finds for one quantile, in the units of the standardised problem.

    `coef` is (p,), and the other fields are scalars as in `Solution`. A batch adds a first axis.
    """

    coef: Array
    loss: Array
    gap: Array
    iterations: Array
    converged: Array
