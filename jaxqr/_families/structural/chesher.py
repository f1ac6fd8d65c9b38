"""Chesher's (2003) structural derivatives of a formula's columns, by `jax.grad`.

An effect is the slope of the rows' mean quantile in a move of one variable. In a hybrid equation
the instruments move with it, by as much as holds the first stage's shock fixed. On the host,
`product_rule` is a shortcut to the same numbers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._families.structural.polynomials import Polynomial, Values, Variable, evaluate

# From the variables and the size of each move, (effect,), to the variables after it.
Move = Callable[[Values, Array], Values]


def move_count(variables: Values, kinds: tuple[str, ...]) -> int:
    """How many variables these `kinds` hold."""
    return sum(len(getattr(variables, kind)) if kind in "xz" else 1 for kind in kinds)


def moved(variables: Values, kinds: tuple[str, ...], moves: Array) -> Values:
    """The variables of these `kinds`, each raised in every row by its part of `moves`."""
    ends = np.cumsum([move_count(variables, (kind,)) for kind in kinds])
    changed: dict[str, Any] = {
        kind: getattr(variables, kind) + (own[:, None] if kind in "xz" else own)
        for kind, own in zip(kinds, jnp.split(moves, ends[:-1]), strict=True)
    }
    return variables._replace(**changed)


def mean_slopes(
    columns: tuple[Polynomial, ...],
    coefs: Array,
    variables: Values,
    share: Array,
    move: Move,
    count: int,
) -> Array:
    """The gradient of sum_i share_i columns_i'coef in the `count` moves, (fits, count).

    `coefs` is (fits, p). A row whose `share` is zero need have no slope.
    """

    def gradient(at: np.ndarray, variables: Values, share: Array) -> Array:
        def mean_quantile(moves: Array, coef: Array) -> Array:
            return coef @ evaluate(tuple(columns[p] for p in at), move(variables, moves)) @ share

        if not len(at):
            return jnp.zeros((len(coefs), count), coefs.dtype)
        still = jnp.zeros(count, coefs.dtype)
        return jax.vmap(jax.grad(mean_quantile), (None, 0))(still, coefs[:, at])

    # One row gives the slope of a straight column, which spares a wide model most of the work.
    straight, some = np.array([*map(_is_straight, columns)]), jnp.argmax(share)
    of_straight = gradient(straight.nonzero()[0], _at(variables, some[None]), share.sum()[None])
    return of_straight + gradient((~straight).nonzero()[0], counted_rows(variables, share), share)


def counted_rows(variables: Values, share: Array) -> Values:
    """The variables, with another row's for each whose `share` is zero."""
    return _at(variables, jnp.where(share > 0, jnp.arange(len(share)), jnp.argmax(share)))


def _is_straight(column: Polynomial) -> bool:
    """The instruments are not, since they move by another amount in each row."""
    return all(
        len(factors) < 2 and all(isinstance(f, Variable) and f.kind != "z" for f in factors)
        for _, factors in column
    )


def _at(variables: Values, rows: Array) -> Values:
    by_row = {name: getattr(variables, name) for name in ("d", "v", "x", "z", "s")}
    return variables._replace(**jax.tree.map(lambda own: own[..., rows], by_row))
