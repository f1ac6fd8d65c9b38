"""The variances of the rank control's effects on independent rows, from cross products. Host only.

They are the sums of the squared influence. That is `score * (a @ own) + b @ shared`, where `own` is
the outcome's design, and `shared` the influence on the anchors, the control and the terms.
"""

from typing import Any

import jax
import numpy as np

from jaxqr._estimators.estimator import Moments
from jaxqr._families.structural.rank_influence import Block, Moves
from jaxqr._inference.regression import score_products
from jaxqr._runtime import on_numpy
from jaxqr._runtime.loops import each
from jaxqr._solver.core.across import host_blocks

_SHORT = 6000  # rows
_MOST_SHARED = 2000  # numbers for each row, beyond which the rows' own influence is the less work


def effect_moments(moves: Moves, rows: Block) -> Moments | None:
    basis = moves.options.model.anchors.basis
    anchors, (columns, terms) = len(basis) * len(moves.transform), moves.gradient.terms.shape
    if rows.rows.groups or anchors + columns * (1 + terms) > _MOST_SHARED:
        return None
    count = len(rows.numbers)
    # Even one block is shared out, unless it is short.
    pieces = max(len(host_blocks(count)), 2 if count > _SHORT else 1)
    edges = np.linspace(0, count, pieces + 1).astype(int)
    blocks = np.column_stack([edges[:-1], edges[1:]])
    sums = None
    for first in range(0, len(blocks), 8):
        parts = each(_products, blocks[first : first + 8], moves, rows)
        sums = [
            part.sum(axis=0) + (0 if sums is None else sums[at]) for at, part in enumerate(parts)
        ]
    assert sums is not None
    own, crossed, shared = sums
    outcome = moves.linearisation.outcome
    bread = outcome.bread.scaled @ np.linalg.solve(outcome.transform, outcome.bread.directions).mT
    # The effects rest on the anchors only through their polynomial, which has fewer coefficients.
    span = np.kron(basis, np.eye(len(moves.transform)))

    by_first = outcome.by_first @ span.T
    to_slopes = moves.transform[-rows.rows.z.shape[1] :]

    def at_tau2(at: int) -> tuple[Any, ...]:
        used = np.r_[:anchors, anchors + at, anchors + columns + at * terms + np.arange(terms)]
        gradient, square = moves.gradient.matrix[at], shared[used].take(used, 1)

        def joined(in_anchors: Any, in_control: Any, in_terms: Any = None) -> Any:
            in_terms = np.zeros((*in_control.shape, terms)) if in_terms is None else in_terms
            return np.concatenate([in_anchors @ span.T, in_control[..., None], in_terms], -1)

        a, b = gradient @ bread, joined(*moves.effect_loadings(at))
        b[..., :anchors] += gradient @ by_first
        strength = joined(*moves.from_first(moves.linearisation.strength[at], at))
        slopes = joined(*moves.from_first(to_slopes, at))
        through_own, through_shared = a @ crossed.take(used, -1), b @ square
        return (
            np.vecdot(a @ own, a) + np.vecdot(2 * through_own + through_shared, b),
            (through_own + through_shared) @ strength,
            strength @ square @ strength,
            slopes @ square @ slopes.T,
        )

    variance, covariance, noise, instruments = on_numpy.map(at_tau2, np.arange(columns))
    return Moments(variance, covariance, noise[:, None, None] + 0 * variance, instruments)


def _products(ends: Any, moves: Moves, rows: Block) -> tuple[Any, Any, Any]:
    """A block's sums of score^2 own own', of score own shared', and of shared shared'."""
    block = jax.tree.map(lambda leaf: leaf[slice(*ends)], rows)
    with np.errstate(all="ignore"):
        on_anchors = moves.on_anchors(block)
        parts = (
            moves.on_control(block, on_anchors),
            moves.on_terms(block).reshape(-1, len(block.numbers)),
        )
        basis, count = moves.options.model.anchors.basis, len(block.numbers)
        on_polynomial = basis.dot(on_anchors.reshape(basis.shape[1], -1)).reshape(-1, count)
        shared: Any = np.concatenate([on_polynomial, *map(np.nan_to_num, parts)])
        own = moves.linearisation.outcome.transform[0].T @ block.design.T * block.weights
        products = score_products(own, shared, moves.options.taus[0], *moves.sides(block))
        return *products, shared.dot(shared.T)
