"""Least squares on any number of sets of fixed effects, with no dummy matrix."""

from typing import NamedTuple

import jax
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged
from jaxqr._solver.linalg import epsilon

_MAX_STEPS = 10_000


@jax.tree_util.register_pytree_node_class
class Groups:
    """Each row's level in each set of fixed effects, and how many levels each set can have."""

    def __init__(self, codes: tuple[Array, ...] = (), counts: tuple[int, ...] = ()) -> None:
        self.codes, self.counts = codes, counts

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[int, ...]]:
        return self.codes, self.counts

    @classmethod
    def tree_unflatten(cls, counts: tuple[int, ...], codes: tuple[Array, ...]) -> "Groups":
        return cls(tuple(codes), counts)

    def sums(self, values: Array) -> tuple[Array, ...]:
        """For each set, the sum of `values`, (n,), within each level, (levels,)."""
        pairs = zip(self.codes, self.counts, strict=True)
        return tuple(namespace(values).segment_sum(values, codes, count) for codes, count in pairs)

    def at_rows(self, effects: tuple[Array, ...]) -> Array | int:
        """The sum over the sets of each row's effect, (n,); 0 if there is no set."""
        return sum(effect[codes] for effect, codes in zip(effects, self.codes, strict=True))


class Absorbed(NamedTuple):
    """A variable's residual, (n,), and each set's fixed effects, (levels,).

    The residual, `rest`, is NaN if the iterations did not converge.
    """

    rest: Array
    effects: tuple[Array, ...]


def absorb(values: Array, groups: Groups, weights: Array) -> Absorbed:
    """The weighted least-squares fit of `values`, (n,), on the fixed effects.

    One set takes one pass. Several take conjugate gradients on the normal equations.
    """
    xp = namespace(values)
    if not groups.codes:
        return Absorbed(values, ())
    eps = epsilon(values)
    totals = tuple(xp.where(total > 0, total, 1) for total in groups.sums(weights))

    def means(sums: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(part / total for part, total in zip(sums, totals, strict=True))

    def normal(effects: tuple[Array, ...]) -> tuple[Array, ...]:
        # The sets share a constant, and a ridge at rounding level makes up for that.
        sums = groups.sums(weights * groups.at_rows(effects))
        return tuple(s + 64 * eps * t * e for s, t, e in zip(sums, totals, effects, strict=True))

    # The first set takes the level out, which leaves the tolerance to what varies.
    first = means(groups.sums(weights * values))[0]
    rest = values - first[groups.codes[0]]
    if len(groups.codes) == 1:
        return Absorbed(rest, (first,))
    size = xp.average(xp.abs(xp.stop_gradient(rest)), weights=weights)
    effects = xp.conjugate_gradients(
        normal, groups.sums(weights * rest), eps**0.8, _MAX_STEPS, means
    )
    rest -= groups.at_rows(effects)
    left = sum(xp.sum(xp.abs(part)) for part in groups.sums(weights * rest)) / xp.sum(weights)
    return Absorbed(
        xp.where(left <= eps**0.5 * size, rest, xp.nan), (first + effects[0], *effects[1:])
    )


@staged
def absorb_each(columns: Array, groups: Groups, weights: Array) -> Absorbed:
    """`absorb` for each of the variables in `columns`, (variables, n)."""
    xp = namespace(columns)
    if not groups.codes:
        return Absorbed(columns, ())
    return xp.map(lambda column: absorb(column, groups, weights), columns)
