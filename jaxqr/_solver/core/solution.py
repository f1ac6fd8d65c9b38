"""The check loss, what a fit returns, its proof of optimality, and the rows that it lies on."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver.core.groups import NO_GROUPS, Groups
from jaxqr._solver.core.linalg import dot, epsilon
from jaxqr._solver.core.order_statistics import (
    centre_and_spread,
    sample_rows,
)

_IN_CACHE = 4096  # rows
_WITH_EFFECTS = 256  # times the rounding, in a fit with fixed effects


def check_score(residual: Array, tau: Array) -> Array:
    """The check loss's slope, psi(r) = tau - 1(r < 0)."""
    return tau - (residual < 0).astype(residual.dtype)


def symmetric_score(residual: Array, tau: Array) -> Array:
    """psi(r) for standard errors: at r = 0 it is tau - 1/2, the mean of the loss's two slopes.

    Either slope alone would give the fit of -y at 1 - tau other standard errors than that of y.
    """
    return (tau - 0.5) + 0.5 * namespace(residual).sign(residual)


def check_loss(residual: Array, tau: Array) -> Array:
    """The check loss, rho(r) = r (tau - 1(r < 0))."""
    return residual * check_score(residual, tau)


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
    NOT_IDENTIFIED = 7
    BEYOND_BOUND = 8
    INVALID_PENALTY = 9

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
        "the columns are collinear on the rows with positive weight, or so nearly that the "
        "precision cannot tell them apart; drop the redundant ones, or centre them or use float64"
    ),
    Status.NOT_FINITE: "X or y holds NaN or infinity; drop those rows or give them zero weight",
    Status.INVALID_TAU: "tau must lie strictly between 0 and 1",
    Status.INVALID_WEIGHTS: "weights must be finite and non-negative, and not all zero",
    Status.INVALID_BANDWIDTH: "bandwidth must be finite and non-negative; 0 gives the exact fit",
    Status.NOT_IDENTIFIED: (
        "the quantile lies at the bound in nearly every row, so it is not identified; use "
        "quantiles further from the bound"
    ),
    Status.BEYOND_BOUND: "the outcome lies beyond its bound in some rows; correct the bound",
    Status.INVALID_PENALTY: "lasso and ridge must be finite and non-negative",
}


class Solution(NamedTuple):
    """Quantile fits. Each field has the shape of `tau`; `coef` has one more axis.

    Attributes:
        coef: The coefficients; NaN unless the fit converged.
        loss: The weighted sum of the check loss, or of the smoothed loss; with any penalty.
        gap: How far `loss` can lie above the minimum: the duality gap of an exact fit, half the
            squared Newton decrement of a smoothed one.
        iterations: Interior-point iterations or simplex pivots over all attempts, or Newton steps.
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


class Optimum(NamedTuple):
    """The coefficients, (p,), the duals, each (n,), and whether the duals are `feasible`."""

    coef: Array
    above: Array
    below: Array
    iterations: Array
    feasible: Array


def row_gaps(residual: Array, above: Array, below: Array) -> Array:
    """Each row's term in the duality gap, max(r * below, -r * above).

    No term is negative, so their sum loses no digits.
    """
    return namespace(residual).maximum(residual * below, -residual * above)


def gap_rounding(noise: Array, size: Array) -> Array:
    """That in a row's term of the duality gap, from its outcome's and its fitted value's size."""
    eps = epsilon(size)
    return eps ** (2 / 3) + 32 * (noise + eps * size)


def disagree(gaps: Array, weights: Array, root_leverage: Array | int, rounding: Array) -> Array:
    """The rows whose term in the duality gap is more than `rounding`."""
    xp = namespace(gaps)
    return ~(gaps * (xp.minimum(weights, 1) / xp.maximum(root_leverage, 1)) <= rounding)


def audit(
    residual: Array,
    tau: Array,
    duals: tuple[Array, Array],
    weights: Array,
    root_leverage: Array | int,
    rounding: Array,
) -> Array:
    """The loss, the duality gap, and the weight of the rows that disagree with their duals.

    They are stacked along a first axis, and add up over blocks of rows. The `duals` are `above` and
    `below`, each (..., n).
    """
    gaps = row_gaps(residual, *duals)
    misses = disagree(gaps, weights, root_leverage, rounding).astype(gaps.dtype)
    terms = check_loss(residual, tau[..., None]), gaps, misses
    return namespace(gaps).stack([dot(term, weights) for term in terms])


def proved(optimum: Optimum, totals: Any, screened: bool) -> StandardFit:
    """The fit, which has converged if its duals are feasible and every row agrees with its own.

    `totals` are the `audit` of all rows. Rows on very different scales can disagree by rounding, so
    a small gap also proves a fit, unless it is `screened` and a wider window can settle that.
    """
    loss, gap, misses = totals
    agrees, coef = misses == 0, optimum.coef
    if screened:
        coef = namespace(coef).where(optimum.feasible[..., None], coef, float("nan"))
    else:
        agrees |= gap <= epsilon(coef) ** (2 / 3) * loss
    return StandardFit(coef, loss, gap, optimum.iterations, optimum.feasible & agrees)


def residual_resolution(y: Array, weights: Array) -> Array:
    """The size below which a residual of `y` is the solver's own rounding."""
    xp = namespace(y)
    _, spread = centre_and_spread(y[sample_rows(weights)])
    spread = xp.where(spread > 0, spread, xp.average(xp.abs(y), weights=weights))
    return epsilon(y) ** 0.75 * xp.where(spread > 0, spread, 1)


def clean_residuals(
    Xt: Array, y: Array, coef: Array, resolution: Array, groups: Groups = NO_GROUPS
) -> Array:
    """`y - coef @ Xt`, (..., n), with the basic observations' residuals at exactly zero."""
    xp = namespace(y)
    if groups:
        resolution = _WITH_EFFECTS * resolution + 64 * epsilon(y) * abs(y)
        y, coef = groups.removed(y, groups.effects(coef)), groups.slopes(coef)
    residual = xp.overwriting(xp.subtract, y, coef @ Xt)
    return without_rounding(residual, Xt, coef, resolution + 16 * epsilon(y) * abs(y), 16)


def fitted_difference(
    Xt: Array, lower: Array, upper: Array, resolution: Array, groups: Groups = NO_GROUPS
) -> Array:
    """`(upper - lower) @ Xt`, (..., n), with differences at rounding level set to zero."""
    floor = 2 * resolution
    if groups:
        sizes = groups.at_rows(abs(groups.effects(upper)))
        floor = _WITH_EFFECTS * floor + 64 * epsilon(upper) * sizes
    return without_rounding(groups.fitted(upper - lower, Xt), Xt, groups.slopes(upper), floor, 32)


def crossed_rows(Xt: Array, coefs: Array, used: Array, resolution: Array, groups: Groups) -> Array:
    """At how many `used` rows the fits `coefs`, (quantiles, L + p), fall as the quantile rises."""
    lower, upper = coefs[:-1], coefs[1:]

    def count(Xt: Array, used: Array) -> Array:
        return ((fitted_difference(Xt, lower, upper, resolution, groups) < 0).any(0) & used).sum()

    if not on_host(Xt) or groups:
        return count(Xt, used)
    # Only the rows at which a fit falls need a look at their rounding. With ties that is most.
    rows = falling_rows(Xt, upper - lower)
    blocks = np.array_split(rows, len(rows) // _IN_CACHE + 1)
    return namespace(rows).sum([count(Xt[:, at], used[at]) for at in blocks])


def falling_rows(Xt: Any, steps: Any) -> Any:
    """On the host, the rows at which any of the `steps`, (fits, p), lowers the fitted value."""
    firsts = range(0, Xt.shape[1], _IN_CACHE)
    falls = [(steps @ Xt[:, at : at + _IN_CACHE] < 0).any(axis=0) for at in firsts]
    return np.flatnonzero(np.concatenate(falls))


def without_rounding(values: Array, Xt: Array, coef: Array, floor: Array, units: int) -> Array:
    """`values`, (..., n), set to zero where |value| <= floor + units * eps * |coef| @ |Xt|.

    On the host it may overwrite `values`.
    """
    xp, sizes = namespace(values), abs(units * epsilon(values) * coef)
    if not on_host(values) or Xt.size > Xt.shape[-2] * Xt.shape[-1] or not values.size:
        return xp.where(abs(values) <= floor + sizes @ abs(Xt), 0, values)
    # Few values are under the bound that holds for every row.
    Xt, floor = Xt.reshape(Xt.shape[-2:]), xp.asarray(floor)
    bound = floor.max() + (sizes @ xp.maximum(Xt.max(axis=1), -Xt.min(axis=1)))[..., None]
    at = xp.unravel_index(xp.flatnonzero((values <= bound) & (values >= -bound)), values.shape)
    own = xp.broadcast_to(sizes, (*values.shape[:-1], len(Xt)))[at[:-1]]
    limit = xp.broadcast_to(floor, values.shape)[at] + (own * abs(Xt[:, at[-1]].T)).sum(-1)
    values[at] = xp.where(abs(values[at]) <= limit, 0, values[at])
    return values
