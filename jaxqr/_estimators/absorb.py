"""Least squares on any number of sets of fixed effects, with no dummy matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqr._solver.linalg import epsilon
from jaxqr._solver.staging import staged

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
        pairs = zip(self.codes, self.counts, strict=True)
        return tuple(jax.ops.segment_sum(values, codes, count) for codes, count in pairs)

    def at_rows(self, effects: tuple[Array, ...]) -> Array | int:
        return sum(effect[codes] for effect, codes in zip(effects, self.codes, strict=True))


class Absorbed(NamedTuple):
    """What the fixed effects leave of a variable, NaN if they did not converge; and the effects."""

    rest: Array
    effects: tuple[Array, ...]


def absorb(values: Array, groups: Groups, weights: Array) -> Absorbed:
    """One set takes one pass. Several take conjugate gradients on the normal equations."""
    if not groups.codes:
        return Absorbed(values, ())
    eps = epsilon(values)
    totals = tuple(jnp.where(total > 0, total, 1) for total in groups.sums(weights))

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
    size = jnp.average(jnp.abs(lax.stop_gradient(rest)), weights=weights)
    effects, _ = cg(normal, groups.sums(weights * rest), tol=eps**0.8, maxiter=_MAX_STEPS, M=means)
    rest -= groups.at_rows(effects)
    left = sum(jnp.sum(jnp.abs(part)) for part in groups.sums(weights * rest)) / jnp.sum(weights)
    return Absorbed(
        jnp.where(left <= eps**0.5 * size, rest, jnp.nan), (first + effects[0], *effects[1:])
    )


@staged
def absorb_each(columns: Array, groups: Groups, weights: Array) -> Absorbed:
    """`absorb` for each of the variables along the first axis."""
    if not groups.codes:
        return Absorbed(columns, ())
    return lax.map(lambda column: absorb(column, groups, weights), columns)
