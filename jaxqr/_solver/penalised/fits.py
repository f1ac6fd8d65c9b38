"""One penalised fit in standard form, exact or smoothed, by the interior point.

lasso_j |coef_j| is the loss at the median of a row 2 lasso_j e_j whose outcome is zero. A ridge is
a quadratic term. A smoothed fit takes proximal Newton steps, each of them such a program whose only
rows are the lasso's.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.interior_point import NormalSolver, interior_point
from jaxqr._solver.core.linalg import dot, epsilon, positive_solver
from jaxqr._solver.core.problem import StandardProblem
from jaxqr._solver.core.smoothed import (
    Quadratic,
    damped_newton,
    newton_start,
    row_terms,
    with_last_step,
)
from jaxqr._solver.core.solution import Optimum, StandardFit, check_loss, row_gaps
from jaxqr._solver.penalised.problem import Setting

_MAX_STEPS = 200


class _WithPenalties(NamedTuple):
    """The rows of `Xt`, (p, n), and then a row `sizes[j] e_j` for each column."""

    Xt: Array
    sizes: Array
    hessian: Array | None

    def fitted(self, coef: Array) -> Array:
        return namespace(coef).concatenate([coef @ self.Xt, coef * self.sizes])

    def sums(self, values: Array) -> Array:
        n = self.Xt.shape[1]
        return self.Xt.dot(values[:n]) + self.sizes * values[n:]

    def of(self, fits: Any) -> "_WithPenalties":
        return self

    def solver(self, scaling: Array, careful: bool) -> NormalSolver:
        xp, n = namespace(scaling), self.Xt.shape[1]
        root = self.Xt * xp.sqrt(scaling[:n])
        matrix = root.dot(root.T) + xp.diag(self.sizes**2 * scaling[n:])
        matrix = matrix if self.hessian is None else matrix + self.hessian
        # A zero's row outweighs all others, and would set the size of the solver's ridge.
        lengths = xp.sqrt(xp.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
        solve = positive_solver(matrix / lengths / lengths[:, None])

        def step(values: Array, score: Array | None) -> tuple[Array, Array]:
            coef = solve((self.sums(values) + (0 if score is None else score)) / lengths) / lengths
            return coef, self.fitted(coef)

        return step


def _with_zeros(coef: Array, lasso: Array, duals: tuple[Array, Array], curved: bool) -> Array:
    """Zero for each coefficient whose row is basic: it is nearer zero than its dual to a bound."""
    xp, eps = namespace(coef), epsilon(coef)
    # A quadratic term can hold a coefficient very near zero, where a vertex leaves a clear gap.
    share = eps**0.5 if curved else max(eps**0.5, 1e-5)
    is_basic = (abs(coef) < eps**0.7) | (abs(coef) < share * xp.minimum(*duals))
    return xp.where(is_basic & (lasso > 0), 0, coef)


def solve_rows(Xt: Array, y: Array, setting: Setting, start: Array, barrier: Array) -> Optimum:
    """On weighted rows. The duals have those of the p penalties after the rows'."""
    xp, (tau, _, lasso, ridge), p = namespace(y), setting, len(Xt)
    lasso = xp.zeros_like(start) if lasso is None else lasso
    columns = _WithPenalties(Xt, 2 * lasso, None if ridge is None else xp.diag(ridge))
    # The penalties' rows are at the median, and not at tau.
    score = lasso * (1 - 2 * tau)
    outside: Any = score if ridge is None else lambda coef: score - ridge * coef
    y = xp.concatenate([y, xp.zeros_like(start)])
    found = interior_point(columns, y, tau, outside, start, barrier, _MAX_STEPS)
    duals = found.above[-p:], found.below[-p:]
    return found._replace(coef=_with_zeros(found.coef, lasso, duals, ridge is not None))


def audited(problem: StandardProblem, setting: Setting, found: Optimum) -> StandardFit:
    """The fit, proved by the duality gap of all rows and all penalties."""
    (Xt, y, weights, *_), (coef, above, below, *_), n = problem, found, len(problem.y)
    residual = y - coef @ Xt
    loss = check_loss(residual, setting.tau) @ weights + setting.cost(coef)
    gap = row_gaps(residual, above[:n], below[:n]) @ weights
    if setting.lasso is not None:
        gap += row_gaps(-coef, above[n:], below[n:]) @ (2 * setting.lasso)
    most = epsilon(y) ** (2 / 3) * loss + problem.rounding(coef)[0] * weights.sum()
    return StandardFit(coef, loss, gap, found.iterations, found.feasible & (gap <= most))


def cold_barrier(problem: StandardProblem) -> Array:
    """For a start at zero."""
    return namespace(problem).maximum(abs(problem.y * problem.weights).mean() / 2, 0.1)


def fit_smoothed(problem: StandardProblem, setting: Setting) -> StandardFit:
    """By the steps of any smoothed fit, with the least subgradient for the gradient."""
    xp, (Xt, y, weights, *_), (tau, final, lasso, ridge) = namespace(problem), problem, setting

    def quadratic(coef: Array, h: Array, damping: Array, _: Any) -> Quadratic:
        loss, score, curvature = row_terms(y - coef @ Xt, tau, h[None], damping, weights)
        smooth, hessian = Xt.dot(score), (Xt * curvature).dot(Xt.T)
        if ridge is not None:
            smooth, hessian = smooth - ridge * coef, hessian + xp.diag(ridge)
        rounding = len(Xt) * (8 * epsilon(y) * (1 + dot(coef, coef) ** 0.5)) ** 2 / h
        gradient = smooth
        if lasso is not None:
            held = xp.where(coef == 0, xp.clip(smooth, -lasso, lasso), lasso * xp.sign(coef))
            gradient = smooth - held

        def step(gradient: Array) -> Array:
            if lasso is None:
                return positive_solver(hessian)(gradient)
            return _proximal_step(hessian, smooth, coef, lasso, tau)

        return Quadratic(loss + setting.cost(coef), gradient, curvature.sum(), rounding, step)

    wide = xp.maximum(cold_barrier(problem), final)
    start = newton_start(xp.zeros_like(Xt[:, 0]), tau, wide, damping=1e-1)
    end = damped_newton(quadratic, weights.sum(), final, start)
    coef = with_last_step(end, xp.sqrt((Xt * Xt).mean(axis=0).max()))
    return StandardFit(coef, end.loss, abs(end.decrement) / 2, end.steps, end.converged)


def _proximal_step(hessian: Array, score: Array, coef: Array, lasso: Array, tau: Array) -> Array:
    """The d that minimises d'H d / 2 - score'd + lasso'|coef + d|. A NaN `tau` takes no step."""
    xp, half = namespace(coef), 0 * tau + 0.5
    columns, zero = _WithPenalties(hessian[:, :0], 2 * lasso, hessian), xp.zeros_like(coef)
    barrier = (1 + xp.minimum(lasso, abs(score)) @ (1 + abs(coef))) / len(coef)
    found = interior_point(
        columns, -2 * lasso * coef, half, lambda d: score - hessian @ d, zero, barrier, _MAX_STEPS
    )
    is_zero = _with_zeros(coef + found.coef, lasso, (found.above, found.below), True) == 0
    return xp.where(is_zero, -coef, found.coef)
