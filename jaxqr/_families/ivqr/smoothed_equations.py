"""Smoothed estimating equations for IVQR (Kaplan and Sun, 2017).

With e = y - x'beta - d'alpha and Psi = [x, z], which includes any fixed effects' dummies, they are

    sum_i w_i Psi_i (tau - G(e_i / h)) = 0,  G(u) = clip((1 - u) / 2, 0, 1).

At a wide bandwidth h their root is that of two-stage least squares, except for the intercept.
Newton's method follows the root from there as h shrinks to the bandwidth wanted (continuation).
"""

from typing import NamedTuple

from jax import Array

from jaxqr._inference.densities import spread
from jaxqr._inference.instruments import two_stage_least_squares, winsorised
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import map_fits
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups, joined
from jaxqr._solver.core.linalg import epsilon, whitening
from jaxqr._solver.core.order_statistics import effective_rows
from jaxqr._solver.device.derivatives import as_root
from jaxqr._solver.fixed_effects.elimination import instrumented_solver
from jaxqr._solver.fixed_effects.least_squares import absorb_each

_NEWTON_STEPS = 25
_HALVINGS = 6
_FIRST_SHRINK = 0.4
_SLOWEST_SHRINK = 0.97
_PLUG_IN_ROUNDS = 3


class Smoothed(NamedTuple):
    """The coefficients, (quantiles, L + p + k), NaN without a root; and the bandwidths."""

    coef: Array
    bandwidth: Array


class _Equations(NamedTuple):
    """White regressors and instruments, an outcome centred and scaled, weights that sum to one."""

    Xt: Array
    Zt: Array
    y: Array
    share: Array
    groups: Groups

    def residual(self, coef: Array) -> Array:
        return self.y - self.groups.fitted(coef, self.Xt)

    def moments(self, coef: Array, tau: Array, bandwidth: Array) -> Array:
        scores = self.share * (tau - ((1 - self.residual(coef) / bandwidth) / 2).clip(0, 1))
        return joined(self.groups.sums(scores), self.Zt @ scores)


class _Root(NamedTuple):
    coef: Array
    bandwidth: Array


@portable
def solve_smoothed(rows: Rows, taus: Array, bandwidths: Array | None) -> Smoothed:
    """Solve the equations at each of `taus`. There must be one instrument for each of `d`.

    `bandwidths`, (quantiles,), are in the units of `y`. With None a plug-in rule chooses them, and
    derivatives hold them fixed.
    """
    xp = namespace(rows)
    fixed = winsorised(xp.stop_gradient(rows))
    centre = two_stage_least_squares(fixed).coef
    groups = rows.groups
    residual = fixed.y - groups.fitted(centre, fixed.regressors)
    share = rows.weight / xp.sum(rows.weight)
    # A perfect fit leaves only rounding, which the equations must not chase.
    rounding = epsilon(residual) ** 0.5 * xp.average(xp.abs(fixed.y), weights=fixed.weight)
    unit = xp.average(xp.abs(residual), weights=fixed.weight) + rounding
    unit = xp.where(unit > 0, unit, 1)
    X, Z = (absorb_each(Xt, groups, rows.weight) for Xt in (rows.regressors, rows.exogenous))
    to_x, to_z = (whitening(within.rest, fixed.weight)[0] for within in (X, Z))
    y = (rows.y - groups.fitted(centre, rows.regressors)) / unit
    equations = _Equations(to_x.T @ X.rest, to_z.T @ Z.rest, y, share, groups)
    constants = xp.stop_gradient(equations)

    def one(fit: tuple[Array, Array | None]) -> Smoothed:
        tau, given = fit
        root = _continuation(
            constants, *xp.stop_gradient((tau, given if given is None else given / unit))
        )
        bandwidth = root.bandwidth if given is None else given / unit
        coef = root.coef
        if not groups:
            coef = as_root(lambda coef: equations.moments(coef, tau, bandwidth), coef)
        slopes = to_x @ groups.slopes(coef)
        coef = centre + unit * joined(groups.effects(coef) - slopes @ X.effects, slopes)
        solved = (root.bandwidth <= bandwidth) & (bandwidth > 0) & (tau > 0) & (tau < 1)
        solved &= xp.isfinite(root.bandwidth)
        return Smoothed(xp.where(solved, coef, xp.nan), unit * bandwidth)

    return map_fits(one, (taus, bandwidths), y.size * (4 + len(to_x)) * y.dtype.itemsize)


def _continuation(equations: _Equations, tau: Array, bandwidth: Array | None) -> _Root:
    xp = namespace(equations.y)
    p, groups = len(equations.Xt), equations.groups
    start = _Root(xp.zeros(groups.size + p, tau.dtype), xp.full_like(tau, xp.inf))
    if bandwidth is not None:
        return _continue_to(equations, tau, start, bandwidth)

    def update(_: Array, root: _Root) -> _Root:
        residual, columns = equations.residual(root.coef), p + groups.rank(equations.share)
        return _continue_to(equations, tau, root, _plug_in(residual, equations.share, tau, columns))

    return xp.fori_loop(0, _PLUG_IN_ROUNDS, update, start)


def _continue_to(equations: _Equations, tau: Array, start: _Root, target: Array) -> _Root:
    """The root at `target`, or else at the narrowest bandwidth that had one."""
    xp = namespace(equations.y)
    widest = 4 * (1 + xp.max(xp.where(equations.share > 0, xp.abs(equations.y), 0)))

    def attempt(state: tuple[_Root, Array, Array]) -> tuple[_Root, Array, Array]:
        root, shrink, _ = state
        # The unit of y is the mean absolute residual, so a bandwidth of a few holds most rows.
        first = xp.where(shrink <= _FIRST_SHRINK, 4, widest)
        bandwidth = xp.where(xp.isinf(root.bandwidth), first, shrink * root.bandwidth)
        bandwidth = xp.maximum(bandwidth, target)
        coef, solved = _newton(equations, tau, bandwidth, root.coef)
        root = _Root(xp.where(solved, coef, root.coef), xp.where(solved, bandwidth, root.bandwidth))
        shrink = xp.where(solved, xp.maximum(shrink**2, _FIRST_SHRINK), xp.sqrt(shrink))
        return root, shrink, ~(solved & (bandwidth <= target)) & (shrink < _SLOWEST_SHRINK)

    state = (start, xp.full_like(tau, _FIRST_SHRINK), target > 0)
    return xp.while_loop(lambda state: state[2], attempt, state)[0]


def _newton(
    equations: _Equations, tau: Array, bandwidth: Array, start: Array
) -> tuple[Array, Array]:
    xp = namespace(equations.y)
    Xt, Zt, y, share, groups = equations
    eps = epsilon(y)
    tolerance = eps**0.75 + 16 * eps * (1 + xp.linalg.norm(start))

    def misfit(coef: Array) -> Array:
        return xp.linalg.norm(equations.moments(coef, tau, bandwidth))

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, size, count = state
        distance = xp.abs(equations.residual(coef))
        # The second term moves a dummy none of whose rows is in the band. It fades with the misfit.
        slope = xp.where(distance < bandwidth, 0.5 / bandwidth, (size + eps**0.5) / distance / 16)
        moments = equations.moments(coef, tau, bandwidth)
        direction = instrumented_solver(Xt, Zt, groups, share * slope)(moments)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            return search[0] / 2, misfit(coef + search[0] / 2 * direction)

        def too_far(search: tuple[Array, Array]) -> Array:
            return (search[1] > size) & (search[0] > 0.5**_HALVINGS)

        length, after = xp.while_loop(too_far, halve, (xp.full_like(size, 2), 2 * size))
        return coef + length * direction, after, count + 1

    first = (start, misfit(start), xp.array(0))
    coef, size, _ = xp.while_loop(
        lambda s: (s[1] > tolerance) & (s[2] < _NEWTON_STEPS), step, first
    )
    return coef, size <= tolerance


def _plug_in(residual: Array, share: Array, tau: Array, columns: Array | int) -> Array:
    """The least of three rules: Kaplan and Sun's, from kernels or for normal errors; Silverman's.

    Theirs is infinite where the density is flat, as at the median of a symmetric one.
    """
    xp = namespace(residual)
    n, scale, u = effective_rows(share), spread(residual, share), xp.ndtri(tau)
    scale = xp.where(scale > 0, scale, 1)
    height = xp.normal_density(u)
    for_level = 0.776 * scale * (n * height * (u**2 - 1) ** 2) ** -0.2
    for_slope = scale * (0.423 / (n * height * u**2 * (3 - u**2) ** 2)) ** (1 / 7)
    level = xp.normal_density(residual / for_level) @ share / for_level
    slope = (residual * xp.normal_density(residual / for_slope)) @ share / for_slope**3
    by_kernels = (3 * columns * level / (n * slope**2)) ** (1 / 3)
    if_normal = scale * (3 * columns / (n * u**2 * height)) ** (1 / 3)
    rules = xp.stack([by_kernels, if_normal, 1.06 * scale * n**-0.2])
    return xp.min(xp.where(rules > 0, rules, xp.inf))
