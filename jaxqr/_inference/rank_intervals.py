"""Koenker's (1994) intervals, which invert a test on the regression rank scores.

With coef_j held at b, the others' fit has the scores psi, and T(b) = x_j'psi is a falling step
function. The test rejects where |T| passes c = t sqrt(tau (1 - tau) sum(e^2)), with e the residual
of x_j on the other columns. It does so at the minimiser of the loss plus or minus c coef_j, so one
linear program finds that jump, and one pivot the jump before it. As in R, the bound lies between
the two.
"""

from typing import Any

import numpy as np
from scipy import special

from jaxqr._runtime.loops import map_fits
from jaxqr._solver.core.interior_point import DenseColumns, interior_point
from jaxqr._solver.core.linalg import gram
from jaxqr._solver.core.problem import StandardProblem, standardise
from jaxqr._solver.fits import Regression
from jaxqr._solver.host.globs import Windows, window_size

_MAX_STEPS = 500
_ON_FIT, _JUST_INSIDE = 1e-9, 1e-3  # in standard units, of a residual and of a score


def rank_intervals(regression: Regression, taus: Any, coefs: Any, bread: Any, level: float) -> Any:
    """The two ends, (2, quantiles, p); infinite where the test never rejects.

    `bread`, (quantiles, p, p), is J^-1, whose densities weight the residual e; or None.
    """
    design: Any = regression.within.design
    problem, units, _ = standardise(design, regression.y)
    (p, n), products = design.Xt.shape, gram(design.Xt, design.weights**2)
    # Coefficient j moves along this direction of the white ones.
    scale = np.linalg.norm(design.transform, axis=1)
    along = design.transform / scale[:, None]
    if bread is None:
        toward = np.linalg.solve(products, along.T).T[None]
    else:
        toward = np.linalg.solve(design.transform, bread).mT
    toward = toward / np.vecdot(toward, along)[..., None]
    squares = np.vecdot(toward @ products, toward)
    cutoffs = special.stdtrit(n - p, (1 + level) / 2) * np.sqrt(
        squares * (taus * (1 - taus))[:, None]
    )
    start: Any = units.standard(coefs)
    known = np.isfinite(cutoffs) & np.isfinite(start).all(axis=1, keepdims=True)

    def ends(fits: Any) -> Any:
        side, fit, term = fits.T
        own = taus[fit], start[fit], (2 * side - 1)[:, None] * along[term], cutoffs[fit, term]
        return (2 * side - 1) * _reach(problem, *own) * units.y_scale * scale[term]

    wanted, moves = np.broadcast_to(known, (2, *known.shape)), np.full((2, *known.shape), np.nan)
    if known.any():
        fit_bytes = 8 * (4 * n + 4 * p * min(n, 4 * window_size(n, p)))
        moves[wanted] = map_fits(ends, np.argwhere(wanted), fit_bytes, together=True)
    return coefs + moves


def _reach(problem: StandardProblem, tau: Any, start: Any, direction: Any, cutoff: Any) -> Any:
    """How far each bound lies from its `start`, in its `direction`, (fits, p)."""
    outer, reach = _tilted(problem, tau, start, direction * cutoff[:, None]), np.inf * tau
    for at in np.flatnonzero(np.isfinite(outer).all(axis=1)):
        before, after, inner = _jump(problem, tau[at], outer[at], direction[at])
        near, far = ((own - start[at]) @ direction[at] for own in (inner, outer[at]))
        share = np.nan_to_num((cutoff[at] - before) / (after - before), nan=1).clip(0, 1)
        reach[at] = max(far - np.nan_to_num((1 - share) * (far - max(near, 0))), 0)
    return reach


def _tilted(problem: StandardProblem, tau: Any, start: Any, tilt: Any) -> Any:
    """The minimisers of the loss less tilt'coef; NaN where that has no minimum."""
    (Xt, y, weights, *_), (p, n) = problem, problem.Xt.shape
    windows = Windows(Xt, y, weights, start, window_size(n, p))
    barrier: Any = np.full(len(tau), 0.1)
    while True:
        rows, outcome = windows.program()
        found = interior_point(DenseColumns(rows), outcome, tau, tilt, start, barrier, _MAX_STEPS)
        solved = found.feasible & (found.iterations < _MAX_STEPS)
        coef = np.where(solved[:, None], found.coef, np.nan)
        if not windows.widen(coef):
            return coef


def _jump(problem: StandardProblem, tau: Any, coef: Any, direction: Any) -> tuple[Any, Any, Any]:
    """|T| before the jump at this fit and after it, and the fit at the jump before.

    Those values are the least and the greatest t for which some scores have X'psi = -t direction.
    """
    Xt, y, weights, *_ = problem
    residual = y - coef @ Xt
    basic = (abs(residual) < _ON_FIT) & (weights > 0)
    fixed = Xt @ (weights * (tau - (residual < 0)) * ~basic)
    rows, which = np.unique(Xt[:, basic], axis=1, return_inverse=True)
    rows = rows * np.bincount(which.ravel(), weights[basic], rows.shape[1])
    if rows.shape[1] == len(Xt) == np.linalg.matrix_rank(rows):
        base, slope = np.linalg.solve(rows, -np.column_stack([fixed, direction])).T
        moves = abs(slope) > _ON_FIT * abs(slope).max()
        limits = np.sort((np.array([[tau - 1], [tau]]) - base[moves]) / slope[moves], axis=0)
        edge = np.linalg.inv(rows)[np.flatnonzero(moves)[limits[0].argmax()]]
        edge *= -np.sign(edge @ direction)
        steps = residual / (edge @ Xt)
        step = steps.min(where=(steps > 0) & ~basic & (weights > 0), initial=np.inf)
        return limits[0].max(), limits[1].min(), coef + step * edge
    from scipy.optimize import linprog

    # With ties, the scores are not unique.
    bounds = [(None, None)] + [(tau - 1, tau)] * rows.shape[1]
    balance, cost = np.column_stack([direction, rows]), np.eye(len(bounds))[0]
    found = (linprog(sign * cost, A_eq=balance, b_eq=-fixed, bounds=bounds) for sign in (1, -1))
    before, after = (own.x[0] if own.success else np.nan for own in found)
    tilt = direction * max(np.nan_to_num(before) - _JUST_INSIDE, 0)
    return before, after, _tilted(problem, tau[None], coef[None], tilt[None])[0]
