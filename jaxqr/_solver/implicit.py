"""Derivatives of a root that has been found, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr._runtime.arrays import on_host


def as_root(condition: Callable[[Array], Array], root: Array) -> Array:
    """`root`, (p,), differentiable to any order in whatever `condition` closes over.

    If F(root, a) = 0, then d root = -pinv(dF/d root) (dF/da) da. The condition F should be well
    scaled. Where its Jacobian is singular, the tangent is the one of least norm.
    """
    if on_host(root):
        return root

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        return jnp.linalg.pinv(jax.jacfwd(linear)(jnp.zeros(target.shape, target.dtype))) @ target

    return lax.custom_root(condition, lax.stop_gradient(root), lambda _, x: x, solve_linear)
