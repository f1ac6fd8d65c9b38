"""The normal equations of the effects, D'W D a = s, for weights of any spread.

The first set's block is a diagonal F, so it is eliminated. With C for its block against the other
sets and A for theirs, those solve the Schur complement A - C'F^-1 C. The sets share a constant, and
more if they are nested or not connected. A ridge at rounding level then picks one of the solutions,
all of which have the same D a.
"""

from collections.abc import Callable
from itertools import accumulate

from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import memory_budget
from jaxqr._solver.core.groups import Groups, joined, rounding_of_complement, rounding_of_sums
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.fixed_effects.multilevel import multilevel_preconditioner

# From sums over the levels, (..., L), to the effects, (..., L).
EffectsSolver = Callable[[Array], Array]

_DENSE_PER_ROW, _MOST_DENSE = 6, 2**27  # entries of C: on the host, and on a device
_FEW_ENTRIES = 2**17  # for which sparse matrices cost more to set up than they save
_DENSE_BYTES = 32  # for each entry, with its copies
_MAX_STEPS = 5000


def effects_solver(groups: Groups, weights: Array, usual: Array | None = None) -> EffectsSolver:
    """Factor D'W D for `weights`, (n,). A level that has no weight gets an effect of zero.

    The ridge also covers the rounding of sums under the `usual` weights, (n,). Without that, levels
    whose weights have all become tiny would drift far along a direction that no row sees.
    """
    xp, totals = namespace(weights), groups.sums(weights)
    totals = xp.where(totals > 0, totals, 1)
    if len(groups.counts) == 1:
        return lambda sums: sums / totals
    count, sizes = groups.counts[0], totals if usual is None else totals + groups.sums(usual)
    ridge = rounding_of_sums(weights) * sizes
    host = on_host(weights)
    if host and _entries(groups) > max(_DENSE_PER_ROW * len(weights), _FEW_ENTRIES):
        from jaxqr._solver.fixed_effects.sparse import sparse_complement

        cross, solve_others = sparse_complement(groups, weights, totals, ridge[count:])
    elif _entries(groups) <= _MOST_DENSE and (host or is_dense(groups)):
        cross, *blocks = (_block(groups, weights, index) for index in range(len(groups.counts)))
        complement = xp.concatenate(blocks) - (cross.T / totals[:count]) @ cross
        ridge = ridge[count:] + rounding_of_complement(complement, groups)
        solve_others = xp.cholesky_solver(complement + xp.diag(ridge))
    else:
        return _iterative_solver(groups, weights, totals, ridge)

    def solve(sums: Array) -> Array:
        first = sums[..., :count] / totals[:count]
        others = solve_others((sums[..., count:] - first @ cross).T)
        return xp.concatenate([first - (cross @ others).T / totals[:count], others.T], axis=-1)

    return solve


def _entries(groups: Groups) -> int:
    """Those of C, or of the complement if it has more."""
    others = sum(groups.counts[1:])
    return max(*groups.counts[:1], others, 0) * others


def is_dense(groups: Groups) -> bool:
    """Whether a device can factor these sets' complement within the budget."""
    return _DENSE_BYTES * _entries(groups) <= memory_budget()


def instrumented_solver(
    Xt: Array, Zt: Array, groups: Groups, weights: Array
) -> Callable[[Array], Array]:
    """From m, (L + p,), to the c that solves [D, Z]'W [D, X] c = m. There may be no sets."""
    xp, weighted = namespace(weights), Zt * weights
    if not groups:
        return lambda moments: xp.solve(weighted @ Xt.T, moments)
    solve = effects_solver(groups, weights)
    of_x, of_z = solve(groups.sums(Xt * weights)), groups.sums(weighted)
    matrix = weighted @ groups.removed(Xt, of_x).T

    def one(moments: Array) -> Array:
        of_levels = solve(groups.effects(moments))
        slopes = xp.solve(matrix, groups.slopes(moments) - of_z @ of_levels)
        return joined(of_levels - slopes @ of_x, slopes)

    return one


def _block(groups: Groups, weights: Array, index: int) -> Array:
    """The block of D'W D of one set against all but the first, as a plain matrix."""
    xp, height = namespace(weights), groups.counts[index]
    *starts, width = accumulate(groups.counts[1:], initial=0)
    places = groups.codes[index] * width
    pairs = zip(groups.codes[1:], starts, strict=True)
    parts = [xp.segment_sum(weights, places + (codes + at), height * width) for codes, at in pairs]
    return sum(parts[1:], parts[0]).reshape(height, width)


def _iterative_solver(groups: Groups, weights: Array, totals: Array, ridge: Array) -> EffectsSolver:
    xp, guess = namespace(weights), multilevel_preconditioner(groups, weights, totals, ridge)

    def normal(effects: Array) -> Array:
        return groups.sums(weights * groups.at_rows(effects)) + ridge * effects

    def one(sums: Array) -> Array:
        return xp.conjugate_gradients(normal, sums, epsilon(sums) ** 0.75, _MAX_STEPS, guess)

    return lambda sums: xp.map(one, sums.reshape(-1, groups.size)).reshape(sums.shape)
