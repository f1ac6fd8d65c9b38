"""`screening` on the host, in few passes, for fits that have no mass of ties.

Each row outside the window then has a dual of 0 or 1, by its side of the start. Arrays have a first
axis of fits.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqr._solver.linalg import column_sums, dot, gram, positive_solver
from jaxqr._solver.losses import check_score
from jaxqr._solver.problem import StandardProblem
from jaxqr._solver.screening import WINDOW_STEPS, audit, tolerance
from jaxqr._solver.solution import StandardFit
from jaxqr._solver.windows import solve_window

# The columns are white, so a score's length counts the rows between a plane and the solution. As a
# share of the window: where to stop stepping, and beyond what it is not worth solving.
_NEAR, _TOO_FAR = 0.125, 0.3
_MAX_STEPS = 7
_ROW_BITS = 17  # of a float32, which leaves it two digits
_HESSIAN_ROWS = 100  # for each column
_SAMPLING_ERRORS = 12  # across the rows that a bootstrap draw may move past
_RIDGE = 0.05  # holds back a dummy that has few rows in the band


class _Sides:
    """The side of each row from a plane. These are only guesses, so float32 will do.

    Attributes:
        residual: Each row's residual, (fits, n).
        below: Whether that is negative.
        score: The sum of the rows' scores, and of the `far` ones that the problem leaves out.
        y_score: The same sum, of the scores times `y`.
    """

    def __init__(self, problem: StandardProblem, tau: Any, coef: Any, far: Any) -> None:
        Xt, y, weights = problem.Xt, problem.y, problem.weights
        fitted = coef.astype(np.float32) @ Xt.astype(np.float32)
        self.coef, self.residual = coef, np.subtract(y.astype(np.float32), fitted, out=fitted)
        self.below = self.residual < 0
        pull = self.below.astype(coef.dtype)
        if (weights != 1).any():
            pull *= weights
        self.score = far + tau[:, None] * column_sums(Xt, weights) - column_sums(Xt, pull)
        self.y_score = tau * (dot(y, weights) if y.ndim > 1 else dot(weights, y)) - dot(pull, y)

    @property
    def imbalance(self) -> np.ndarray:
        return np.sqrt(dot(self.score, self.score))

    def update(self, fits: np.ndarray, other: "_Sides", taken: np.ndarray) -> None:
        """Give `fits` those of `other` that are `taken`."""
        if len(fits) == len(self.coef) and taken.all():
            vars(self).update(vars(other))
            return
        for name, array in vars(self).items():
            array[fits[taken]] = getattr(other, name)[taken]


class Far(NamedTuple):
    """The score of the rows that a problem leaves out, (fits, p), and the Hessian of all rows."""

    score: Any
    hessian: Any


def fit_by_signs(
    problem: StandardProblem,
    tau: Any,
    start: Any,
    size: int,
    band: Any = None,
    far: Far | None = None,
) -> StandardFit:
    """The interior point on the `size` rows nearest `start`, (fits, p), at `tau`, (fits,).

    A start that is not near the solution first takes a few Newton steps, unless it is a pilot with
    the bandwidth `band`, (fits,). A fit whose window is plainly too small is skipped.
    """
    sides = _Sides(problem, tau, start.copy(), 0 if far is None else far.score)
    if band is None:
        _approach(problem, tau, sides, size, far)
    distance = sides.residual
    distance *= ((1 / problem.root_leverage) / (problem.weights > 0)).astype(np.float32)
    # Last, so that the NaN at a row of no weight has no sign either, and comes after all others.
    np.abs(distance, out=distance)
    rows = _smallest(distance, size)
    inside = np.arange(len(rows))[:, None], rows
    reached = distance[inside]
    edge = reached.max(axis=1, where=reached < np.inf, initial=0).astype(float)
    hopeful = sides.imbalance < _TOO_FAR * size if band is None else edge >= band
    tau = np.where(hopeful & (edge > 0), tau, np.nan)

    y, weights = (a[rows] if a.ndim == 1 else a[inside] for a in (problem.y, problem.weights))
    Xt = problem.Xt.take(rows, 1, mode="clip").swapaxes(0, 1)
    window = problem._replace(
        Xt=Xt, y=y, weights=weights, root_leverage=problem.root_leverage[rows]
    )
    held = weights * (tau[:, None] - sides.below[inside])
    outside = sides.score - column_sums(Xt, held)
    optimum = solve_window(
        Xt * weights[:, None], y * weights, tau, outside, sides.coef, edge / 32, WINDOW_STEPS
    )

    loss, gap, misses = audit(window, tau, optimum.coef, optimum.above, optimum.below)
    # While they keep their sides, the other rows' loss is linear in the coefficients.
    loss += (
        sides.y_score
        - dot(held, y)
        - dot(outside - (0 if far is None else far.score), optimum.coef)
    )
    crossed, missed = _audit_outside(problem, optimum.coef, sides.below, inside)
    coef = np.where(optimum.feasible[:, None], optimum.coef, np.nan)
    converged = optimum.feasible & (misses + missed == 0) & np.isfinite(loss)
    return StandardFit._make([coef, loss + crossed, gap + crossed, optimum.iterations, converged])


def _smallest(distance: np.ndarray, count: int) -> np.ndarray:
    """About where each fit's `count` smallest distances are."""
    n = distance.shape[1]
    if n > 2**_ROW_BITS:
        return np.argpartition(distance, count - 1)[:, :count]
    # With the row's number in its last bits, a key is selected three times as fast as a position.
    keys = distance.view(np.int32) & -(2**_ROW_BITS)
    keys |= np.arange(n, dtype=np.int32)
    keys.partition(count - 1)
    return keys[:, :count] & (2**_ROW_BITS - 1)


def _audit_outside(problem: StandardProblem, coef: Any, below: Any, inside: Any) -> tuple[Any, Any]:
    """The duality gap of the rows that have changed sides, and how many did by over rounding."""
    fitted = coef @ problem.Xt
    changed = (fitted > problem.y) != below
    changed[inside] = False
    fit, row = np.divmod(np.flatnonzero(changed), changed.shape[1])
    y, weights = (a[row] if a.ndim == 1 else a[fit, row] for a in (problem.y, problem.weights))
    gaps = np.abs(y - fitted[fit, row])
    scaled = gaps * np.minimum(weights, 1) / np.maximum(problem.root_leverage[row], 1)
    missed = ~(scaled <= tolerance(problem, coef)[fit])
    return np.bincount(fit, gaps * weights, len(coef)), np.bincount(fit, missed, len(coef))


def _approach(
    problem: StandardProblem, tau: np.ndarray, sides: _Sides, size: int, far: Far | None
) -> None:
    """Newton steps that keep their first Hessian."""
    fits = np.flatnonzero(sides.imbalance > _NEAR * size)
    if not len(fits):
        return
    if far is None:
        hessian = rough_hessian(problem.of_fit(fits), tau[fits], sides.residual[fits])
    else:
        hessian = far.hessian[fits]
    for _ in range(_MAX_STEPS):
        step = positive_solver(hessian)(sides.score[fits])
        coef, held = sides.coef[fits] + step, 0 if far is None else far.score[fits]
        moved = _Sides(problem.of_fit(fits), tau[fits], coef, held)
        gained = moved.imbalance < sides.imbalance[fits]
        sides.update(fits, moved, gained)
        going = sides.imbalance[fits] > _NEAR * size
        if not going.any():
            return
        # A step that gained nothing went too far.
        fits, hessian = fits[going], (hessian * np.where(gained, 1, 2)[:, None, None])[going]


def rough_hessian(problem: StandardProblem, tau: np.ndarray, residual: np.ndarray) -> Any:
    """Powell's X' diag(w f) X by a uniform kernel, (fits, p, p). It overwrites `residual`."""
    (p, n), distance = problem.Xt.shape, np.abs(residual, out=residual)
    share = np.minimum(np.clip(_HESSIAN_ROWS * p / n, 0.03, 0.4), 1.5 * np.minimum(tau, 1 - tau))
    sample = np.sort(distance[:, problem.sample])
    width = sample[np.arange(len(tau)), (share * sample.shape[1]).astype(int)][:, None]
    hessian = gram(problem.Xt, (distance < width) * problem.weights) / (2 * width[..., None])
    return hessian + _RIDGE * np.eye(p) * hessian.trace(0, 1, 2)[:, None, None] / p


def fit_draws(problem: StandardProblem, tau: Any, start: Any, size: int) -> tuple[Any, Any]:
    """The coefficients of each bootstrap draw, (draws, p), and which are proved optimal.

    The problem's weights, (draws, n), are random and about one. Every solution then lies within
    sampling error of `start`, (p,), so only the rows near it can change sides.
    """
    (p, n), draws = problem.Xt.shape, len(problem.weights)
    count = max(2 * size, int(_SAMPLING_ERRORS * np.sqrt(p * n * tau * (1 - tau))))
    if 2 * count > n:
        return np.tile(start, (draws, 1)), np.zeros(draws, bool)
    base = problem._replace(weights=problem.weights.mean(axis=0))
    residual = problem.y - start @ problem.Xt
    distance = np.where(base.weights > 0, np.abs(residual) / problem.root_leverage, np.inf)
    near = np.argpartition(distance, count)[:count]
    is_far = base.weights > 0
    is_far[near] = False
    far_score = column_sums(problem.Xt * (is_far * check_score(residual, tau)), problem.weights)
    hessian = rough_hessian(base, tau[None], residual[None].copy()).repeat(draws, axis=0)

    inner = problem._replace(
        Xt=problem.Xt.take(near, 1),
        y=problem.y[near],
        weights=problem.weights.take(near, 1),
        root_leverage=problem.root_leverage[near],
    )
    coefs, converged = np.tile(start, (draws, 1)), np.zeros(draws, bool)
    for _ in range(2):
        if len(at := np.flatnonzero(~converged & np.isfinite(coefs[:, 0]))):
            far = Far(far_score[at], hessian[at])
            fit = fit_by_signs(inner.of_fit(at), np.full(len(at), tau), coefs[at], size, far=far)
            coefs[at], converged[at] = fit.coef, fit.converged
    # A far row keeps its side while the plane moves by less than its residual.
    moves = (coefs - start) @ (problem.Xt * np.where(is_far, 1 / residual, 0))
    return np.where(np.isfinite(coefs), coefs, start), converged & (moves.max(axis=1) < 1)
