"""The moment conditions of MM-QR with instruments, and their root.

They are from section 4 of Machado and Santos Silva (2019).

With X = [x, d], s = X'scale and U = (y - X'location) / s, they are

    sum_i w_i C_i U_i = 0,  sum_i w_i C_i (|U_i| - 1) = 0,

where C holds `x` and the least-squares fits of `d`. The dummies of any fixed effects are in both X
and C. A short level, or a weak instrument, may leave no root with a positive scale. The divisor
is then s clipped to some bounds, and the errors are R and |R| - s over it, for the residual R.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxqr._families.mmqr.fit import MMQREstimates, with_quantiles
from jaxqr._inference.instruments import (
    projected,
    two_stage_least_squares,
)
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.linalg import epsilon, whitening
from jaxqr._solver.device.derivatives import as_root
from jaxqr._solver.fixed_effects.elimination import instrumented_solver
from jaxqr._solver.fixed_effects.least_squares import absorb, absorb_each

_NEWTON_STEPS, _HALVINGS = 100, 30
_LEAST_START = 0.2  # of the mean scale, at any row
_TO_BOUNDARY = 0.9
# Bounds on the divisor, over its usual size. With the last the equations are linear.
_NARROWER = (0.7, 1e6), (1.0, 1.0)
_MAX_ROUNDS, _KRYLOV_STEPS = 2000, 40
# A short level can swing between two states, so the steps are short, and grow shorter in time.
_LENGTH, _LEAST_LENGTH, _PATIENCE = 0.7, 0.15, 100
_LEAST_SCALE = 0.1  # with fixed effects, over its level's mean absolute residual


class Moments(NamedTuple):
    """White regressors and instruments, (p + k, n), a scaled outcome, and weights that sum to one.

    The unknowns, `both`, are (2, L + p + k): the location's coefficients, and the scale's.
    """

    Xt: Array
    Ct: Array
    y: Array
    share: Array
    groups: Groups
    floor: Array
    ceiling: Array

    def errors(self, both: Array) -> tuple[Array, Array]:
        """The two errors, (2, n), and their divisor, (n,), which is one at a row of no weight."""
        xp, (location, scale) = namespace(both), self.groups.fitted(both, self.Xt)
        residual = self.y - location
        divisor = xp.where(self.share > 0, xp.clip(scale, self.floor, self.ceiling), 1)
        return xp.stack([residual, abs(residual) - scale]) / divisor, divisor

    def sums(self, columns: Array, values: Array) -> Array:
        """The weighted sums of `values`, (..., n), times the dummies and the `columns`."""
        return joined(self.groups.sums(values * self.share), values * self.share @ columns.T)

    def values(self, both: Array) -> Array:
        return self.sums(self.Ct, self.errors(both)[0])

    def slopes(self, both: Array) -> Array:
        """Minus each error's slope in the fitted location and scale, (error, fitted, n)."""
        xp, ((u, deviation), divisor) = namespace(both), self.errors(both)
        free = (divisor > self.floor) & (divisor < self.ceiling)
        rows = [xp.ones_like(u), u * free], [xp.sign(u), 1 + deviation * free]
        return xp.stack([xp.stack(row) for row in rows]) / divisor

    def jacobian(self, both: Array) -> Array:
        """Minus that of the flattened `values`, if there are no fixed effects."""
        xp, slopes = namespace(both), self.slopes(both)
        return xp.block([[self.sums(self.Xt, self.Ct * s) for s in row] for row in slopes])

    def loadings(self, both: Array) -> Callable[[Array], Array]:
        """From an estimate's gradient in `both` to a, (2, n): its influence is w a'errors."""
        xp, slopes, groups = namespace(both), self.slopes(both), self.groups
        if not groups:
            matrix = self.jacobian(both).T
            return lambda gradient: xp.solve(matrix, gradient.ravel()).reshape(2, -1) @ self.Ct
        solve = instrumented_solver(self.Ct, self.Xt, groups, self.share * slopes[0, 0])

        def at_rows(flat: Array) -> Array:
            return groups.fitted(xp.stack([solve(part) for part in flat.reshape(2, -1)]), self.Ct)

        def product(flat: Array) -> Array:
            return self.sums(self.Xt, (slopes * at_rows(flat)[:, None]).sum(axis=0)).ravel()

        def one(gradient: Array) -> Array:
            target, eps = gradient.ravel(), epsilon(gradient)
            found = xp.gmres(product, target, eps**0.6, _KRYLOV_STEPS)
            solved = xp.linalg.norm(product(found) - target) <= eps**0.3 * xp.linalg.norm(target)
            return xp.where(solved, at_rows(found), xp.nan)

        return one


def find_root(moments: Moments, usual: Array) -> tuple[Array, Array, Array]:
    """The root, or NaN; and its floor and ceiling, which are narrower if there is none without.

    `moments.y` must be the residual of two-stage least squares, and `usual` its mean size.
    """
    xp, (Xt, Ct, y, share, groups, floor, ceiling) = namespace(moments.y), moments
    scale = instrumented_solver(Xt, Ct, groups, share)(moments.sums(Ct, abs(y)))
    start = xp.stack([0 * scale, scale])
    if groups:
        both = _reweighted_least_squares(moments, start, xp.array(True))
    else:
        both = _newton(moments, _with_positive_scale(moments, scale))
    for least, most in _NARROWER:
        failed = xp.isnan(both).any()
        floor = xp.where(failed, least * usual, floor)
        ceiling = xp.where(failed, most * usual, ceiling)
        bounded = moments._replace(floor=floor, ceiling=ceiling)
        both = xp.where(failed, _reweighted_least_squares(bounded, start, failed), both)
    return both, floor, ceiling


def _with_positive_scale(moments: Moments, scale: Array) -> Array:
    """A start, whose `scale` is drawn towards a constant until it is positive."""
    xp, Xt, share = namespace(scale), moments.Xt, moments.share
    flat = Xt @ share
    ours, theirs = scale @ Xt, flat @ Xt
    low = (share > 0) & (ours < _LEAST_START * theirs)
    reach = xp.where(low, (1 - _LEAST_START) * theirs / (theirs - ours), 1).min()
    return xp.stack([0 * flat, flat + xp.clip(reach, 0, 1) * (scale - flat)])


def _newton(moments: Moments, start: Array) -> Array:
    """Newton's steps, cut short to keep the scale positive."""
    xp, used, tolerance = namespace(start), moments.share > 0, epsilon(start) ** 0.75

    def misfit(both: Array) -> Array:
        return xp.linalg.norm(moments.values(both))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        both, size, count = state
        direction = xp.solve(moments.jacobian(both), moments.values(both).ravel()).reshape(2, -1)
        falls = -(direction[1] @ moments.Xt) / moments.errors(both)[1]
        longest = _TO_BOUNDARY / xp.maximum(xp.where(used, falls, 0).max(), _TO_BOUNDARY)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            return search[0] / 2, misfit(both + search[0] / 2 * direction)

        def too_far(search: tuple[Array, Array]) -> Array:
            return (search[1] >= size) & (search[0] > longest * 0.5**_HALVINGS)

        length, after = xp.while_loop(too_far, halve, (2 * longest, 2 * size))
        return both + length * direction, after, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > tolerance) & (state[2] < _NEWTON_STEPS)

    both, size, _ = xp.while_loop(unfinished, step, (start, misfit(start), xp.array(0)))
    return xp.where(size <= tolerance, both, xp.nan)


def _reweighted_least_squares(moments: Moments, start: Array, wanted: Array) -> Array:
    """Two-stage least squares of both equations under the weights 1 / s, until they settle.

    Among thousands of levels, Newton's steps would always be too long for some one of them.
    """
    xp, (Xt, Ct, _, share, groups, *_) = namespace(start), moments
    tolerance = epsilon(start) ** 0.55

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        both, _, count = state
        errors, divisor = moments.errors(both)
        solve = instrumented_solver(Xt, Ct, groups, share / divisor)
        move = xp.stack([solve(sums) for sums in moments.sums(Ct, errors)])
        size = xp.sqrt((groups.fitted(move, Xt) / divisor) ** 2 @ share).sum()
        length = xp.clip(_LENGTH * _PATIENCE / (count + 1), _LEAST_LENGTH, _LENGTH)
        return both + length * move, size, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > tolerance) & (state[2] < _MAX_ROUNDS)

    both, size, _ = xp.while_loop(unfinished, step, (start, share.sum() * wanted, xp.array(0)))
    return xp.where(size <= tolerance, both, xp.nan)


class InstrumentedFit(NamedTuple):
    """The estimates, NaN without a root.

    Attributes:
        effects: The fixed effects of the location and of the scale, (2, L).
        weights: The weights, but zero for a row that its fixed effects fit perfectly.
        both: The root of the `moments`.
        transform: The map from its slopes to the caller's units, (p + k, p + k).
    """

    estimates: MMQREstimates
    effects: Array
    weights: Array
    moments: Moments
    both: Array
    transform: Array

    @property
    def sigma(self) -> Array:
        """The fitted scale at each row, in the units of the `moments`."""
        return self.moments.groups.fitted(self.both[1], self.moments.Xt)

    @property
    def bounded(self) -> Array:
        """Whether the moments had no root until their divisor's bounds were narrowed."""
        return namespace(self.both).isfinite(self.moments.ceiling).all()


@portable
def fit_instrumented(rows: Rows, taus: Array, bandwidth: Array | None) -> InstrumentedFit:
    """Estimate at every quantile. A `bandwidth`, in the units of U, smooths its quantiles."""
    xp, groups = namespace(rows), rows.groups
    centre = two_stage_least_squares(xp.stop_gradient(rows)).coef
    residual = rows.y - groups.fitted(centre, rows.regressors)
    unit = xp.stop_gradient(xp.average(abs(residual), weights=rows.weight))
    y, weights, usual = residual / unit, rows.weight, xp.ones_like(residual)
    if groups:
        largest = Groups(groups.codes[:1], groups.counts[:1])
        usual = abs(y) - absorb(abs(y), largest, weights).rest
        weights = xp.where(_LEAST_SCALE * usual > epsilon(y) ** 0.5, weights, 0)
    floor = usual * _LEAST_SCALE * bool(groups)
    X, C = (absorb_each(Xt, groups, weights) for Xt in (rows.regressors, projected(rows).exogenous))
    to_x, to_c = (whitening(within.rest, weights)[0] for within in (X, C))
    white = to_x.T @ X.rest, to_c.T @ C.rest
    moments = Moments(*white, y, weights / weights.sum(), groups, floor, xp.full_like(y, xp.inf))
    both, floor, ceiling = find_root(*xp.stop_gradient((moments, usual)))
    moments = moments._replace(floor=floor, ceiling=ceiling)
    if not groups:
        flat = as_root(lambda flat: moments.values(flat.reshape(2, -1)).ravel(), both.ravel())
        both = flat.reshape(2, -1)

    slopes = groups.slopes(both) @ to_x.T
    found = unit * joined(groups.effects(both) - slopes @ X.effects, slopes)
    found += xp.stack([centre, 0 * centre])
    location, scale = groups.slopes(found)
    u = moments.errors(both)[0][0]
    estimates = with_quantiles(location, scale, u, weights, taus, bandwidth)
    return InstrumentedFit(estimates, groups.effects(found), weights, moments, both, unit * to_x)
