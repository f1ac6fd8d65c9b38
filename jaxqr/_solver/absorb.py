"""Least squares on any number of sets of fixed effects, with no dummy matrix."""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged
from jaxqr._solver.groups import Groups
from jaxqr._solver.linalg import epsilon

_MAX_STEPS = 10_000


class Absorbed(NamedTuple):
    """A variable's residual, (n,), and its fixed effects, (L,).

    The residual, `rest`, is NaN if the iterations did not converge.
    """

    rest: Array
    effects: Array


def absorb(values: Array, groups: Groups, weights: Array) -> Absorbed:
    """The weighted least-squares fit of `values`, (n,), on the fixed effects.

    One set takes one pass. Several take conjugate gradients on the normal equations.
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
    effects = xp.conjugate_gradients(
        normal, groups.sums(weights * rest), eps**0.8, _MAX_STEPS, lambda sums: sums / totals
    )
    rest -= groups.at_rows(effects)
    left = xp.sum(xp.abs(groups.sums(weights * rest))) / xp.sum(weights)
    effects += xp.pad(first, (0, groups.size - count))
    return Absorbed(xp.where(left <= eps**0.5 * size, rest, xp.nan), effects)


@staged
def absorb_each(columns: Array, groups: Groups, weights: Array) -> Absorbed:
    """`absorb` for each of the variables in `columns`, (variables, n)."""
    xp = namespace(columns)
    if not groups or not len(columns):
        return Absorbed(columns, xp.zeros((len(columns), groups.size), columns.dtype))
    return xp.map(lambda column: absorb(column, groups, weights), columns)
