"""Penalised fits on the host, along a path from the heaviest penalty down.

Each exact fit takes only the rows near the last fit, and the columns whose score has nearly reached
their penalty. It adds those that prove to matter, so that screening never changes the answer.
"""

from typing import Any

import jax
import numpy as np

from jaxqr._runtime.loops import in_chains
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.order_statistics import sample_rows
from jaxqr._solver.core.problem import StandardProblem
from jaxqr._solver.core.solution import Optimum, Solution
from jaxqr._solver.fits import Regression, fit_linear
from jaxqr._solver.host.globs import Windows, window_size
from jaxqr._solver.penalised.fits import audited, cold_barrier, fit_smoothed, solve_rows
from jaxqr._solver.penalised.problem import Form, Setting, standard_form

_NEARLY = 0.85  # of its penalty, for a column's score
_FEW_COLUMNS = 64
_SAMPLE_WINDOWS = 3  # the size of the sample from which a long problem starts


@portable
def fit_path(regression: Regression, settings: Any) -> Solution:
    """A fit for each of the `settings`, which have a first axis."""
    free, parts = settings.free, []
    order = np.lexsort((-np.sum(settings.penalties, (0, 2)), settings.tau))
    patterns, which = np.unique(free, axis=0, return_inverse=True)
    groups = [order[which.ravel()[order] == at] for at in range(len(patterns))]
    for pattern, fits in zip(patterns, groups, strict=True):
        form = standard_form(*regression[:3], pattern)
        parts.append(in_chains(_fit, jax.tree.map(lambda a, at=fits: a[at], settings), None, form))
    back = np.argsort(np.concatenate(groups))
    return Solution._make(np.concatenate(own)[back] for own in zip(*parts, strict=True))


@portable
def _fit(given: Setting, last: Any, form: Form) -> tuple[Solution, Any]:
    setting, problem = form.standard(given), form.problem
    if setting.bandwidth > 0 or np.isnan(setting.tau):
        return form.solution(given, fit_smoothed(problem, setting)), None
    is_near = last is not None and last[0] == setting.tau
    fit = audited(problem, setting, found := _exact(problem, setting, last[1] if is_near else None))
    if not fit.converged:
        rows = problem.Xt * problem.weights, problem.y * problem.weights
        found = solve_rows(*rows, setting, 0 * problem.Xt[:, 0], cold_barrier(problem))
        fit = audited(problem, setting, found)
    return form.solution(given, fit), (setting.tau, found.coef) if fit.converged else None


def _exact(problem: StandardProblem, setting: Any, start: Any) -> Optimum:
    (Xt, y, weights, *_), (p, n) = problem, problem.Xt.shape
    lasso = np.zeros(p) if setting.lasso is None else setting.lasso
    sampled = _SAMPLE_WINDOWS * window_size(n, p)
    if start is None and 2 * sampled < n:
        at = sample_rows(weights, sampled)
        sample: Any = {"Xt": Xt[:, at], "y": y[at], "weights": np.ones(sampled)}
        lighter = jax.tree.map(lambda penalty: penalty * sampled / weights.sum(), setting[2:])
        start = _exact(problem._replace(**sample), Setting(*setting[:2], *lighter), None).coef
    coef = np.zeros(p) if start is None else start
    residual = y - coef @ Xt
    columns = (lasso == 0) | (coef != 0) | (p <= _FEW_COLUMNS)
    score = Xt.dot(weights * (setting.tau - (residual < np.quantile(residual, setting.tau))))
    columns |= _strongest(score, _NEARLY * lasso, columns)
    # A program needs a column.
    columns[np.argmax(abs(score) - lasso)] = True
    size = n if start is None else window_size(n, int(columns.sum()))
    windows, iterations = Windows(Xt, y, weights, coef[None], size), 0
    while True:
        (rows,), (outcome,) = windows.program()
        barrier: Any = cold_barrier(problem) if start is None else np.float64(0.05)
        own = Setting._make([*setting[:2], *(a if a is None else a[columns] for a in setting[2:])])
        found: Any = solve_rows(rows[columns], outcome, own, coef[columns], barrier)
        iterations, solved, count = iterations + found.iterations, np.zeros(p), len(outcome)
        solved[columns] = found.coef
        score = rows.dot(found.above[:count] - (1 - setting.tau))
        lacking = (abs(score) > lasso) & ~columns
        if not (windows.widen(solved[None]) | lacking.any()):
            break
        columns = columns | _strongest(score, _NEARLY * lasso, columns)

    def at_all(duals: Any, sign: int) -> Any:
        of_penalties = 0.5 - sign * score / np.where(columns, 1, 2 * lasso)
        of_penalties[columns] = duals[count:]
        return np.concatenate([windows.at_rows(duals[None, :count])[0], of_penalties])

    above, below = at_all(found.above, 1), at_all(found.below, -1)
    return found._replace(coef=solved, above=above, below=below, iterations=iterations)


def _strongest(score: Any, least: Any, taken: Any) -> Any:
    """The further columns whose score is over the `least`; at most as many as are `taken`."""
    ratio = np.where(taken, 0, abs(score) / least)
    most = min(max(_FEW_COLUMNS, taken.sum()), len(ratio))
    return (ratio > 1) & (ratio >= np.sort(ratio)[-most])


@portable
def fit_with_effects(regression: Regression, taus: Any, lassos: Any) -> Solution:
    """Exact fits, (quantiles, L + p), with a lasso, (quantiles, p), on the slopes alone.

    Two rows c e_j and -c e_j, in a level of their own, add 2 c min(tau, 1 - tau) |coef_j|.
    """
    (Xt, y, weights, groups, *_), p = regression, len(regression.Xt)
    first, own_levels = groups.counts[0], np.tile(np.arange(p), 2)
    codes: Any = [np.concatenate([own, np.zeros(2 * p, own.dtype)]) for own in groups.codes]
    codes[0][len(y) :] = first + own_levels
    extended = Groups(tuple(codes), (first + p, *groups.counts[1:]))
    spreads, fits = np.array(Xt).std(axis=1), []
    outcome, rows = np.pad(y, (0, 2 * p)), np.hstack([Xt, np.diag(spreads), -np.diag(spreads)])
    for tau, lasso in zip(taus, lassos, strict=True):
        sizes = np.minimum(lasso / spreads, 2 * weights.sum()) / (2 * min(tau, 1 - tau))
        arrays: Any = rows, outcome, np.concatenate([weights, sizes, sizes])
        fit: Any = fit_linear(Regression._make([*arrays, extended, None, None]), tau[None], None)
        coef = np.delete(fit.coef, np.s_[first : first + p], axis=1)
        coef[0, -p:][(abs(coef[0, -p:]) * spreads < 1e-9 * y.std()) & (lasso > 0)] = 0
        fits.append(fit._replace(coef=coef))
    return Solution._make(map(np.concatenate, zip(*fits, strict=True)))
