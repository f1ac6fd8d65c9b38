"""The refits of a bootstrap or a jackknife at one quantile, as one batch.

The weights, (draws, n), are random and about one. Every solution then lies within sampling error of
its start, so only the rows near that can change sides, and the others enter through their score.
Each draw may also have an outcome and some columns of its own, if they differ by sampling error.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.linalg import (
    column_sums,
    dot,
    epsilon,
    gram,
    gram_function,
    positive_solver,
)
from jaxqr._solver.core.problem import StandardProblem
from jaxqr._solver.core.screening import fit_all_rows
from jaxqr._solver.core.smoothed import (
    KERNEL_REACH,
    Quadratic,
    damped_newton,
    newton_start,
    row_terms,
    with_last_step,
)
from jaxqr._solver.host.exact import (
    OmittedRows,
    fit_by_signs,
    fit_exact,
    narrow_window,
    rough_hessian,
)

_SAMPLING_ERRORS = 16  # across the rows that a draw may move past
# That of the first step; the rough steps' ridge, as a share of its Hessian; and the last steps'.
_DAMPING, _ROUGH_RIDGE, _LAST_DAMPING = 1e-3, 1e-3, 1e-6
# A draw is then within 1e-4 standard errors, which its last step squares.
_LAST_DECREMENT = 1e-8
_SURE_REACH = 0.99  # of it, which allows for rounding
# Phi(u) is within 2e-5 of (1 + tanh(u P(u^2))) / 2 for this P, up to the kernel's reach.
_TANH_OF_PHI = 0.797704, 0.036819, -0.000321
_ROUGH_STEPS, _ROUGH_DECREMENT = 3, 1e-3
_SLIGHT_SHIFT, _WORST_CONDITION = 0.9, 1e6  # A mean square below the first ensures the second.
_LEAST_NEAR = 2  # windows
_LEAST_FAR = 0.25  # of the rows, or it does not pay to set them apart


class _Split(NamedTuple):
    """The problem on the `near` rows. The `far` ones have a `score`, (draws, p), by their sides.

    They lie more than `reach` root leverages, and any margin, from every draw's start.
    """

    near: StandardProblem
    far: Any
    below: Any
    score: Any
    reach: Any

    def holds(self, problem: StandardProblem, start: Any, coefs: Any, margins: Any = None) -> Any:
        """Whether each draw's far rows keep their sides, and by at least its margin."""
        # A fitted value moves by at most sqrt(p) root leverages times the coefficients' move.
        moves = coefs.shape[1] ** 0.5 * np.linalg.norm(coefs - start, axis=1)
        held = moves < _SURE_REACH * self.reach
        if not self.far.any() or not len(at := np.flatnonzero(~held)):
            return np.True_
        own = problem if len(at) == len(held) else problem.of_fit(at)
        plane = own.fitted(coefs[at])
        if margins is not None:
            plane -= np.outer(margins[at], 2.0 * self.below - 1)
        changed = (plane > own.y) != self.below
        changed &= self.far
        held[at] = ~changed.any(axis=1)
        return held


def shifted(problem: StandardProblem, shifts: Any) -> tuple[StandardProblem, Any]:
    """The problem with these `shifts`, which it overwrites; and the draws that it cannot fit.

    The proof's tolerances hold only for columns that are nearly white.
    """
    share = problem.weights / problem.weights.sum()
    lengths = np.einsum("dmn,dmn->dn", shifts, shifts)
    lost = ~(lengths @ share < _SLIGHT_SHIFT)
    for at in np.flatnonzero(lost):
        Xt = _with_own_designs(problem._replace(shifts=shifts[at, None])).Xt[0]
        values = namespace(Xt).eigvalsh(gram(Xt, share))
        lost[at] = not values[-1] < _WORST_CONDITION * values[0]
    shifts[lost] = lengths[lost] = 0
    root_leverage = problem.root_leverage + np.sqrt(lengths.max(axis=0) / len(problem.Xt))
    return problem._replace(shifts=shifts, root_leverage=root_leverage), lost


def _residuals(problem: StandardProblem, start: Any) -> Any:
    """(1, n) or (draws, n)."""
    return np.atleast_2d(problem.y - problem.fitted(start))


def _variation(weights: Any) -> Any:
    """How far a draw strays from the mean weights: one in a bootstrap, and less in a jackknife."""
    return np.sqrt(((weights / weights.mean(axis=0) - 1) ** 2).mean(axis=1).max())


def _split(problem: StandardProblem, tau: Any, residuals: Any, margin: Any = 0) -> _Split:
    """A row is near if any draw's start is within the `margin` and sampling error of it."""
    (p, n), draws = problem.Xt.shape, len(problem.weights)
    errors = _SAMPLING_ERRORS * np.fmin(2 * _variation(problem.weights.take(problem.sample, 1)), 1)
    moved = int(np.nan_to_num(errors * np.sqrt(p * n * tau * (1 - tau))))
    count = min(max(_LEAST_NEAR * narrow_window(problem), moved), n - 1)
    reach = np.partition(abs(residuals[0]) / problem.root_leverage, count)[count]
    edge = reach * problem.root_leverage + margin
    below = residuals.max(axis=0) < -edge
    far = below | (residuals.min(axis=0) > edge)
    if far.sum() < _LEAST_FAR * n:
        return _Split(problem, np.zeros(n, bool), below, np.zeros((draws, p)), reach)
    at, scores = np.flatnonzero(~far), far * (tau - below)
    Xt, y, weights, root_leverage = (own.take(at, -1, mode="clip") for own in problem[:4])
    near = problem._replace(Xt=Xt, y=y, weights=weights, root_leverage=root_leverage)
    if problem.shifts is None:
        # The columns are fewer than the draws, and so take the scores.
        return _Split(near, far, below, column_sums(problem.Xt * scores, problem.weights), reach)
    near = near._replace(shifts=problem.shifts.take(at, -1, mode="clip"))
    return _Split(near, far, below, problem.sums(problem.weights * scores), reach)


def _with_own_designs(problem: StandardProblem) -> StandardProblem:
    """With any `shifts` in `Xt`, which is then (draws, p, n)."""
    if problem.shifts is None:
        return problem
    Xt: Any = np.tile(problem.Xt, (len(problem.shifts), 1, 1))
    Xt[:, -problem.shifts.shape[1] :] += problem.shifts
    return problem._replace(Xt=Xt, shifts=None)


def fit_draws(problem: StandardProblem, tau: Any, start: Any) -> Any:
    """The exact fits, (draws, p), from `start`, (p,) or (draws, p). One that failed is NaN."""
    draws, (p, n) = len(problem.weights), problem.Xt.shape
    coefs, proved = np.broadcast_to(start, (draws, p)).copy(), np.zeros(draws, bool)
    if n <= narrow_window(problem):
        fit = fit_all_rows(_with_own_designs(problem), tau * np.ones(draws))
        return np.where(fit.converged[:, None], fit.coef, np.nan)
    if np.isfinite(tau + start.sum()):
        coefs, proved = _screened(problem, tau, start)
    missed = np.flatnonzero(~proved)
    # A fit that missed a few rows is a nearer start than the original one.
    batches = [missed] if problem.shifts is None else missed[:, None]
    for at in filter(len, batches):
        own = _with_own_designs(problem.of_fit(at))
        if np.isfinite(own.y).all():
            own = own._replace(Xt=own.Xt.reshape(p, n))
            fit = fit_exact(own, np.full(len(at), tau), coefs[at])
            coefs[at], proved[at] = fit.coef, fit.converged
    return np.where(proved[:, None], coefs, np.nan)


def _screened(problem: StandardProblem, tau: Any, start: Any) -> tuple[Any, Any]:
    """The coefficients of each draw, and which are proved optimal."""
    residuals, draws = _residuals(problem, start), len(problem.weights)
    split, size = _split(problem, tau, residuals), narrow_window(problem)
    typical = problem.of_fit(0)._replace(weights=problem.weights.mean(axis=0), shifts=None)
    hessian = rough_hessian(typical, tau, residuals[0] / problem.root_leverage)
    coefs, converged = start * np.ones((draws, 1)), np.zeros(draws, bool)
    for _ in range(2):
        if len(at := np.flatnonzero(~converged & np.isfinite(coefs[:, 0]))):
            near = split.near if len(at) == draws else split.near.of_fit(at)
            omitted = OmittedRows(split.score[at], hessian)
            fit = fit_by_signs(near, np.full(len(at), tau), coefs[at], size, omitted=omitted)
            coefs[at], converged[at] = fit.coef, fit.converged
    converged &= split.holds(problem, start, coefs)
    return np.where(np.isfinite(coefs), coefs, start), converged


def fit_smoothed_draws(problem: StandardProblem, tau: Any, start: Any, bandwidths: Any) -> Any:
    """Likewise the smoothed fits under `bandwidths`, (draws,), of one outcome on one design."""
    margins = KERNEL_REACH * bandwidths
    split = _split(problem, tau, _residuals(problem, start), np.fmax.reduce(margins))
    coefs = _newton(split.near, split.score, tau, start, bandwidths)
    held = split.holds(problem, start, coefs, margins)
    if len(at := np.flatnonzero(~held | np.isnan(coefs[:, 0]))):
        coefs[at] = _newton(problem.of_fit(at), 0 * split.score[at], tau, start, bandwidths[at])
    return coefs


def _newton(rows: StandardProblem, omitted: Any, tau: Any, start: Any, bandwidths: Any) -> Any:
    (Xt, y, weights, root_leverage, *_), p = rows, len(start)
    products, ones = gram_function(Xt, len(weights)), np.ones(len(weights))

    def quadratic(coef: Any, h: Any, damping: Any, fits: Any) -> Quadratic:
        residual = y - coef @ Xt
        loss, score, curvature = row_terms(
            residual, tau, h[:, None], damping[:, None], weights[fits]
        )
        loss -= dot(omitted[fits], coef - start)
        gradient, hessian = column_sums(Xt, score) + omitted[fits], products(curvature)
        rounding = p * (8 * epsilon(h) * (1 + dot(coef, coef) ** 0.5)) ** 2 / h
        return Quadratic(loss, gradient, curvature.sum(-1), rounding, positive_solver(hessian))

    # All draws share the start's residuals, so their first step needs no kernel of its own.
    shared: Any = np.fmax.reduce(bandwidths, keepdims=True), np.full(1, _DAMPING), np.ones(len(y))
    _, score, curvature = row_terms(y - start @ Xt, tau, *shared)
    hessian = products(weights * curvature)
    coefs = start + positive_solver(hessian)(weights @ (Xt * score).T + omitted)
    coefs = _rough_steps(rows, omitted, tau, coefs, bandwidths, _ROUGH_RIDGE * hessian)
    first = newton_start(coefs, tau * ones, bandwidths, _LAST_DAMPING)
    end = damped_newton(quadratic, weights.sum(axis=1).mean(), bandwidths, first, _LAST_DECREMENT)
    return np.where(end.converged[:, None], with_last_step(end, root_leverage.max()), np.nan)


def _rough_steps(
    rows: StandardProblem, omitted: Any, tau: Any, coefs: Any, bandwidths: Any, ridge: Any
) -> Any:
    """Newton's steps in float32 on a cheaper kernel. One exact pass then mostly ends the fit."""
    Xt, y, weights = (own.astype(np.float32) for own in rows[:3])
    products, (a, b, c) = gram_function(Xt, len(coefs)), _TANH_OF_PHI
    level = (tau - 0.5) * column_sums(rows.Xt, rows.weights) + omitted
    for _ in range(_ROUGH_STEPS):
        u = np.subtract(y, coefs.astype(np.float32) @ Xt)
        u *= (1 / bandwidths[:, None]).astype(np.float32)
        squares = np.clip(u, -KERNEL_REACH, KERNEL_REACH, out=u) ** 2
        sides = np.tanh(u * (a + squares * (b + c * squares)), out=u)
        gradient = level + column_sums(Xt, sides * weights) / 2
        squares *= -0.5
        kernel = np.exp(squares, out=squares)
        kernel *= weights
        hessian = products(kernel) / (bandwidths[:, None, None] * (2 * np.pi) ** 0.5) + ridge
        step = positive_solver(hessian)(gradient)
        coefs = coefs + step
        if not np.median(dot(step, gradient)) > _ROUGH_DECREMENT:
            break
    return coefs
