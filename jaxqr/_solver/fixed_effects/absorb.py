"""Least squares on any number of sets of fixed effects, with no dummy matrix."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.staging import staged
from jaxqr._solver.fixed_effects.elimination import effects_solver
from jaxqr._solver.groups import Groups
from jaxqr._solver.linalg import epsilon

_MAX_STEPS, _REFINEMENTS = 10_000, 4
_WIDE_WEIGHTS = 1e6  # the ratio of two, from which conjugate gradients lose the lighter


class Absorbed(NamedTuple):
    """A variable's residual, (n,), and its fixed effects, (L,).

    The residual, `rest`, is NaN if the iterations did not converge.
    """

    rest: Array
    effects: Array


def absorb(values: Array, groups: Groups, weights: Array) -> Absorbed:
    """The weighted least-squares fit of `values`, (n,), on the fixed effects.

    One set takes one pass. Several take conjugate gradients on the normal equations. On the host
    they are factored instead, if the weights span many powers of ten or those steps fail.
    """
    xp = namespace(values)
    if not groups:
        return Absorbed(values, values[..., :0])
    eps, totals = epsilon(values), groups.sums(weights)
    totals = xp.where(totals > 0, totals, 1)

    def normal(effects: Array) -> Array:
        # The sets share a constant, and a ridge at rounding level makes up for that.
        return groups.sums(weights * groups.at_rows(effects)) + 64 * eps * totals * effects

    # The first set takes the level out, which leaves the tolerance to what varies.
    codes, count = groups.codes[0], groups.counts[0]
    first = xp.segment_sum(weights * values, codes, count) / totals[:count]
    rest = values - first[codes]
    if len(groups.codes) == 1:
        return Absorbed(rest, first)
    size = xp.average(xp.abs(xp.stop_gradient(rest)), weights=weights)
    first = xp.pad(first, (0, groups.size - count))

    def checked(effects: Array) -> Absorbed:
        residual = rest - groups.at_rows(effects)
        left = xp.sum(xp.abs(groups.sums(weights * residual))) / xp.sum(weights)
        return Absorbed(xp.where(left <= eps**0.5 * size, residual, xp.nan), first + effects)

    host, sums = on_host(rest), groups.sums(weights * rest)
    if not host or not ((weights > 0) & (_WIDE_WEIGHTS * weights < weights.max())).any():
        found = checked(
            xp.conjugate_gradients(normal, sums, eps**0.8, _MAX_STEPS, lambda own: own / totals)
        )
        if not host or xp.isfinite(found.rest).all() or not xp.isfinite(sums).all():
            return found
    solve, effects = effects_solver(groups, weights), xp.zeros_like(first)
    for _ in range(_REFINEMENTS):
        effects = effects + solve(groups.sums(weights * (rest - groups.at_rows(effects))))
    return checked(effects)


@staged
def absorb_each(columns: Array, groups: Groups, weights: Array) -> Absorbed:
    """`absorb` for each of the variables in `columns`, (variables, n)."""
    xp = namespace(columns)
    if not groups or not len(columns):
        return Absorbed(columns, xp.zeros((len(columns), groups.size), columns.dtype))
    return xp.map(lambda column: absorb(column, groups, weights), columns)
