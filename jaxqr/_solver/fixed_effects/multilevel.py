"""A preconditioner for D'W D that needs no sparse factor, and so suits a device.

With the second set's signs turned, the first two sets' block is the Laplacian of a graph whose
links are the rows. Near the optimum a few rows have nearly all the weight, and the levels that they
link can only move together. Boruvka's rounds find such clusters, each joining every cluster to its
heaviest neighbour. The preconditioner adds up a Jacobi step on the clusters of every round.
"""

import math
from collections.abc import Callable

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.groups import Groups

_MERGED = 3  # clusters, that a round usually makes into one


def multilevel_preconditioner(
    groups: Groups, weights: Array, totals: Array, ridge: Array
) -> Callable[[Array], Array]:
    """Roughly the inverse of D'W D + diag(`ridge`), whose diagonal is `totals`. All are (L,)."""
    xp, (first, second, *_) = namespace(weights), groups.counts
    weights, totals, ridge = xp.stop_gradient((weights, totals, ridge))
    size, order = first + second, xp.argsort(weights)
    # A link's number is then the rank of its weight.
    ends, links = xp.stack([groups.codes[0], first + groups.codes[1]])[:, order], weights[order]
    rounds = math.ceil(math.log(size, _MERGED)) + 1

    def add_round(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        clusters, places, diagonals = found
        clusters = _merged(clusters, clusters[ends], links > 0)
        cut = xp.tile(links * (clusters[ends[0]] != clusters[ends[1]]), 2)
        diagonal = xp.segment_sum(cut, clusters[ends].ravel(), size)
        diagonal += xp.segment_sum(ridge[:size], clusters, size)
        places = xp.replaced(places, index, index * size + clusters)
        return clusters, places, xp.replaced(diagonals, index, diagonal[clusters])

    alone = xp.arange(size)
    empty = xp.zeros((rounds, size), alone.dtype), xp.zeros((rounds, size), weights.dtype)
    _, places, diagonals = xp.fori_loop(0, rounds, add_round, (alone, *empty))
    signs = xp.where(alone < first, 1, -1).astype(weights.dtype)

    def precondition(sums: Array) -> Array:
        signed = xp.tile(signs * sums[:size], rounds)
        steps = xp.segment_sum(signed, places.ravel(), rounds * size)[places] / diagonals
        return sums / totals + xp.pad(signs * steps.sum(axis=0), (0, len(sums) - size))

    return precondition


def _merged(clusters: Array, ends: Array, used: Array) -> Array:
    """Each level's cluster after a round. The links' `ends`, (2, n), come lightest first."""
    xp, size = namespace(clusters), len(clusters)
    own, ranks = xp.arange(size), xp.where(used & (ends[0] != ends[1]), xp.arange(len(used)), -1)
    heaviest = xp.segment_max(xp.tile(ranks, 2), ends.ravel(), size)
    parents = xp.where(heaviest < 0, own, ends.sum(axis=0)[xp.maximum(heaviest, 0)] - own)
    # Of two that chose each other, one is the root.
    parents = xp.where(parents[parents] == own, xp.minimum(parents, own), parents)
    return xp.fori_loop(0, size.bit_length(), lambda _, up: up[up], parents)[clusters]
