"""Mehrotra's primal-dual interior point method for the quantile regression linear program.

With the rows scaled by their weights, a fit is optimal when

    y - X coef = over - under                (primal feasibility)
    X'(above - (1 - tau)) + outside = 0      (dual feasibility)
    above + below = 1
    above * under = below * over = 0         (complementary slackness)

and all four vectors are non-negative. `over` and `under` are the positive and negative parts of the
residuals. The dual `above` is 1 at a row above the fit and 0 at a row below it. `outside` is the
score, sum_i x_i psi_i, of the rows that screening has left out. If the loss has a quadratic term
too, `outside` is a function of `coef`, and the columns' `solver` adds that term's Hessian.

On the host, the arrays of a `DenseColumns` problem may have a first axis of fits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver.core import across
from jaxqr._solver.core.linalg import (
    column_sums,
    dot,
    epsilon,
    fitted,
    gram,
    positive_solver,
    with_ridge,
)
from jaxqr._solver.core.solution import Optimum, row_gaps

_MANY_ROWS = 2048
_TO_BOUNDARY = 0.99
_DUAL_REFINEMENTS = 2


# From v, (n,), and a further score s to the c that solves X'S X c = X'v + s, and X c.
NormalSolver = Callable[[Array, Array | None], tuple[Array, Array]]
Outside = Array | Callable[[Array], Array]


class Columns(Protocol):
    """A design of n rows."""

    def fitted(self, coef: Array) -> Array:
        """X coef, (n,)."""

    def sums(self, values: Array) -> Array:
        """X' values, in the shape of `coef`."""

    def solver(self, scaling: Array, careful: bool) -> NormalSolver:
        """For S = diag(`scaling`). A `careful` one takes longer in float32, for more digits."""

    def of(self, fits: Any) -> "Columns":
        """That of the given fits of a batch."""


class DenseColumns(NamedTuple):
    """The design `Xt`, (p, n), whose rows may lie on several devices."""

    Xt: Array

    def fitted(self, coef: Array) -> Array:
        return fitted(coef, self.Xt)

    def sums(self, values: Array) -> Array:
        return across.total(column_sums(self.Xt, values))

    def of(self, fits: Any) -> "DenseColumns":
        return DenseColumns(self.Xt[fits])

    def solver(self, scaling: Array, careful: bool) -> NormalSolver:
        xp, Xt = namespace(scaling), self.Xt
        matrix, basis = across.total(gram(Xt, scaling)), None
        if careful and Xt.dtype.itemsize < 8 and across.count(Xt.shape[-1]) > _MANY_ROWS:
            # A mass of ties leaves this matrix no digits in float32 for the directions that it does
            # not span. Formed again from the columns that its own factor whitens, it has them.
            basis = xp.inv(xp.cholesky(with_ridge(matrix, 256)))
            Xt = basis @ Xt
            matrix = across.total(gram(Xt, scaling))
        solve = positive_solver(matrix)

        def step(values: Array, score: Array | None) -> tuple[Array, Array]:
            pull = across.total(column_sums(Xt, values))
            if score is not None:
                pull += score if basis is None else basis @ score
            coef = solve(pull)
            return coef if basis is None else coef @ basis, fitted(coef, Xt)

        return step


class Point(NamedTuple):
    """The coefficients, and the four vectors over the rows."""

    # `below` is kept beside `above`, since 1 - above has no digits left near the optimum.
    coef: Array
    above: Array
    below: Array
    over: Array
    under: Array

    def complementarity(self) -> Array:
        return across.mean(self.above * self.under + self.below * self.over) / 2

    def scaling(self) -> Array:
        return self.above * self.below / (self.under * self.below + self.over * self.above)

    def moved(self, direction: "Point", fraction: Array | float, as_one: bool = False) -> "Point":
        """The step that goes `fraction` of the way to the boundary, and at most all the way.

        A quadratic term ties the duals to the coefficients, so they must then move `as_one`.
        """
        xp = namespace(self.coef)
        rates = (
            xp.maximum(-direction.above / self.above, -direction.below / self.below),
            xp.maximum(-direction.over / self.over, -direction.under / self.under),
        )
        dual, primal = (
            _at_rows(fraction / xp.maximum(across.largest(rate), fraction)) for rate in rates
        )
        if as_one:
            dual = primal = xp.minimum(dual, primal)
        lengths = (primal, dual, dual, primal, primal)
        return Point(*(x + t * dx for x, t, dx in zip(self, lengths, direction, strict=True)))


def _at_rows(value: Array) -> Array:
    """A number of each fit's, ready to multiply its vectors."""
    return value[..., None] if value.ndim else value


class Progress(NamedTuple):
    """A point on the way, and whether the last step could be taken."""

    point: Point
    complementarity: Array
    iterations: Array
    healthy: Array


def interior_point(
    columns: Columns,
    y: Array,
    tau: Array,
    outside: Outside,
    start: Array,
    barrier: Array,
    max_steps: Array | int,
) -> Optimum:
    """Solve the linear program at one quantile.

    Args:
        columns: The design, with each row of the data multiplied by its weight.
        y: The outcome, multiplied likewise, (n,).
        tau: The quantile. With NaN no step is taken.
        outside: The score of the rows that are left out, (p,).
        start: The coefficients to start from, (p,).
        barrier: The first barrier parameter: about the error of `start` in a typical fitted value.
        max_steps: The most iterations to take.
    """
    xp, first = namespace(y), central_point(start, y - columns.fitted(start), _at_rows(barrier))
    state = Progress(first, barrier, xp.zeros(tau.shape, xp.int32), xp.isfinite(tau))
    return optimum(columns, y, tau, outside, advance(columns, y, tau, outside, state, max_steps))


def advance(
    columns: Columns,
    y: Array,
    tau: Array,
    outside: Any,
    state: Progress,
    max_steps: Array | int,
    target: float = 0.0,
) -> Progress:
    """Step until the complementarity is down to `target`, or to rounding."""
    xp, target = namespace(y), max(target, epsilon(y) ** 0.8 / 16)

    def step(state: Progress, fits: Any) -> Progress:
        own = (columns, y, tau, outside)
        if fits is not ...:
            own = columns.of(fits), y[fits], tau[fits], outside[fits]
        point = _mehrotra_step(*own, state.point, state.complementarity)
        level = point.complementarity()
        healthy = (level > 0) & (level < xp.inf) & xp.isfinite(point.coef).all(-1)
        if not xp.surely(healthy.all()):
            pairs = zip(point, state.point, strict=True)
            point = Point(*(xp.where(_at_rows(healthy), *pair) for pair in pairs))
        return Progress(point, level, state.iterations + 1, healthy)

    def unfinished(state: Progress) -> Array:
        return state.healthy & (state.complementarity > target) & (state.iterations < max_steps)

    return xp.while_each(unfinished, step, state)


def optimum(columns: Columns, y: Array, tau: Array, outside: Outside, end: Progress) -> Optimum:
    """The vertex near the last point, with that point's duals."""
    point, tolerance = end.point, 16 * (epsilon(y) * across.count(y.shape[-1])) ** 0.5
    scaling, above, below = point.scaling(), point.above, point.below
    if callable(outside):
        # Or else the basic observations leave no digits for the quadratic term.
        held = scaling = scaling.clip(max=epsilon(y) ** -0.5)
    else:
        held = _damped(scaling, tau, end.complementarity)
    solve = columns.solver(held, False)
    score = outside(point.coef) if callable(outside) else outside

    def imbalance() -> Array:
        return columns.sums(above - _at_rows(1 - tau)) + score

    feasible = abs(imbalance()).max(-1) <= tolerance
    # Long steps among many minimisers leave their rounding in the basic observations' duals.
    for _ in range(_DUAL_REFINEMENTS if on_host(y) and not feasible.all() else 0):
        change = scaling * solve(0 * scaling, imbalance())[1]
        above, below = (above - change).clip(0, 1), (below + change).clip(0, 1)
        feasible = abs(imbalance()).max(-1) <= tolerance
    # Under a quadratic term, the step must also undo the barrier's pull along the vertex's face.
    coef = _to_vertex(columns, y, point, scaling, solve, imbalance() if callable(outside) else None)
    return Optimum(coef, above, below, end.iterations, feasible)


def central_point(coef: Array, residual: Array, barrier: Array) -> Point:
    """The point with these residuals at which every complementary product equals `barrier`."""
    xp = namespace(residual)
    root = xp.hypot(residual, 2 * barrier)
    small = barrier + 2 * barrier**2 / (root + xp.abs(residual))
    over, under = small + xp.maximum(residual, 0), small + xp.maximum(-residual, 0)
    return Point(coef, barrier / under, barrier / over, over, under)


def _mehrotra_step(
    columns: Columns, y: Array, tau: Array, outside: Outside, point: Point, level: Array
) -> Point:
    xp = namespace(y)
    coef, above, below, over, under = point
    # Fresh residuals undo the drift of long steps, but at the end their rounding would dominate.
    early = level > 64 * epsilon(y) * dot(coef, coef) ** 0.5
    residual = xp.where(_at_rows(early), y - columns.fitted(coef), over - under)
    scaling, excess = point.scaling(), above - _at_rows(1 - tau)
    solve, curved = columns.solver(_damped(scaling, tau, level), True), callable(outside)
    score = outside(coef) if callable(outside) else outside

    def direction(under_target: Array | float, over_target: Array | float) -> Point:
        pull = residual + under_target / above - over_target / below
        d_coef, d_fitted = solve(scaling * pull + excess, score)
        d_above = scaling * (pull - d_fitted)
        d_over = (over_target + over * d_above) / below - over
        d_under = (under_target - under * d_above) / above - under
        return Point(d_coef, d_above, -d_above, d_over, d_under)

    affine = direction(0.0, 0.0)
    trial = point.moved(affine, 1.0, curved)
    progress = trial.complementarity() / level
    centre = _at_rows(level * xp.minimum(progress, 1) ** 3)
    # Correcting for the primal step that was possible, not the whole one, avoids long stalls.
    corrected = direction(
        centre - affine.above * (trial.under - under), centre - affine.below * (trial.over - over)
    )
    # Go closer to the boundary as the steps begin to succeed: convergence is then superlinear.
    return point.moved(
        corrected, 1 - xp.clip(progress, epsilon(y) ** 0.3, 1 - _TO_BOUNDARY), curved
    )


def _damped(scaling: Array, tau: Array, level: Array) -> Array:
    """The scaling, plus a share of the rounding in a typical basic observation's.

    Among many minimisers no such row holds the fit, and the last steps would follow rounding.
    """
    basic = (4 * tau * (1 - tau)) ** 2 / level
    return scaling + _at_rows(epsilon(scaling) * basic / across.count(scaling.shape[-1]))


def _to_vertex(
    columns: Columns, y: Array, point: Point, scaling: Array, solve: NormalSolver, score: Any
) -> Array:
    """Pass exactly through the basic observations, unless that widens the duality gap.

    Their scaling dwarfs all others, so one weighted least-squares step lands on the vertex. Where
    the minimiser is a set, the step ends inside that set.
    """
    xp = namespace(y)
    residual = y - columns.fitted(point.coef)
    step, moves = solve(scaling * residual, score)
    before, after = (
        across.largest(row_gaps(r, point.above, point.below)) for r in (residual, residual - moves)
    )
    return xp.where(_at_rows(after <= 2 * before), point.coef + step, point.coef)
