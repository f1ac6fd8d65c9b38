"""The variances of the rank control's effects on independent rows, from cross products. Host only.

They are the sums of the squared influence. That is `score * (a @ own) + b @ shared`, where `own` is
the outcome's design, and `shared` the influence on the anchors, the control and the terms.
"""

from typing import Any

import jax
import numpy as np

from jaxqr._estimators.estimator import Moments
from jaxqr._estimators.regression import score_products
from jaxqr._families.structural.rank_influence import Block, Moves
from jaxqr._runtime import on_numpy
from jaxqr._runtime.loops import each
from jaxqr._solver.row_blocks import host_blocks

_MOST_SHARED = 2000  # numbers for each row, beyond which the rows' own influence is the less work


def effect_moments(moves: Moves, rows: Block) -> Moments | None:
    anchors, (columns, terms) = moves.anchors.size, moves.gradient.terms.shape
    if rows.rows.groups or anchors + columns * (1 + terms) > _MOST_SHARED:
        return None
    blocks = host_blocks(len(rows.numbers))
    sums = None
    for first in range(0, len(blocks), 8):
        starts = np.array([[own.start, own.stop] for own in blocks[first : first + 8]])
        parts = each(_products, starts, moves, rows)
        sums = [
            part.sum(axis=0) + (0 if sums is None else sums[at]) for at, part in enumerate(parts)
        ]
    assert sums is not None
    own, crossed, shared = sums
    outcome = moves.linearisation.outcome
    directions = np.linalg.solve(outcome.transform, outcome.bread.directions)
    of_strength = np.column_stack(moves.from_first(moves.linearisation.strength))

    def at_tau2(at: int) -> tuple[Any, Any, Any]:
        used = np.r_[:anchors, anchors + at, anchors + columns + at * terms + np.arange(terms)]
        in_anchors, in_control, in_terms = moves.effect_loadings(at)
        gradient, square = moves.gradient.matrix[at], shared[np.ix_(used, used)]
        a = gradient @ outcome.bread.scaled @ directions.mT
        b = np.concatenate(
            [gradient @ outcome.by_first + in_anchors, in_control[..., None], in_terms], -1
        )
        through_own, through_shared = a @ crossed[..., used], b @ square
        variance = np.vecdot(a @ own, a) + np.vecdot(2 * through_own + through_shared, b)
        strength = np.pad(of_strength[at], (0, terms))
        return variance, (through_own + through_shared) @ strength, strength @ square @ strength

    variance, covariance, noise = on_numpy.map(at_tau2, np.arange(columns))
    return Moments(variance, covariance, noise[:, None, None] + 0 * variance)


def _products(ends: Any, moves: Moves, rows: Block) -> tuple[Any, Any, Any]:
    """A block's sums of score^2 own own', of score own shared', and of shared shared'."""
    block = jax.tree.map(lambda leaf: leaf[slice(*ends)], rows)
    with np.errstate(all="ignore"):
        on_anchors = moves.on_anchors(block)
        parts = (
            moves.on_control(block, on_anchors),
            moves.on_terms(block).reshape(-1, len(block.numbers)),
        )
        shared: Any = np.concatenate([on_anchors, *map(np.nan_to_num, parts)])
        own = moves.linearisation.outcome.transform[0].T @ block.design.T * block.weights
        products = score_products(own, shared, moves.options.taus[0], *moves.sides(block))
        return *products, shared.dot(shared.T)
