"""Probit and logit, by Newton's method on white columns."""

from collections.abc import Callable

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.linalg import epsilon, gram, positive_solver

_MAX_STEPS = 25
_FARTHEST = 7  # standard deviations, beyond which a probit's terms are lost in rounding

# From the index times the outcome's sign to the log likelihood's slope in that, and its curvature.
Link = Callable[[Array], tuple[Array, Array]]


def probit(index: Array) -> tuple[Array, Array]:
    xp, index = namespace(index), index.clip(-_FARTHEST, _FARTHEST)
    mills = xp.normal_density(index) / xp.ndtr(index)
    return mills, mills * (mills + index)


def logit(index: Array) -> tuple[Array, Array]:
    other = 1 / (1 + namespace(index).exp(index))
    return other, other * (1 - other)


def fit_binary(link: Link, Xt: Array, outcome: Array, weights: Array) -> Array:
    """The coefficients, (p,), for a boolean `outcome`, (n,). Under separation they grow large."""
    xp, share = namespace(Xt), weights / weights.sum()
    signs, identity = 2 * outcome.astype(Xt.dtype) - 1, xp.eye(len(Xt), dtype=Xt.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, _, count = state
        slopes, curvature = link(signs * (coef @ Xt))
        gradient = Xt.dot(share * signs * slopes)
        move = positive_solver(gram(Xt, share * curvature) + epsilon(Xt) ** 0.75 * identity)(
            gradient
        )
        return coef + move, move @ move, count + 1

    def going(state: tuple[Array, Array, Array]) -> Array:
        # A step's error is the square of the last one's.
        return (state[1] > epsilon(Xt) ** 0.6) & (state[2] < _MAX_STEPS)

    start = xp.zeros(len(Xt), Xt.dtype), xp.ones((), Xt.dtype), xp.array(0)
    return xp.while_loop(going, step, start)[0]
