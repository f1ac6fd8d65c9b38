"""Derivatives beside a fit that failed.

Its own are NaN. But in reverse mode a mask only sets its cotangent to zero, and zero times NaN
would spoil the gradient of everything that the fit shares with others.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqr._runtime.meshes import varying
from jaxqr._runtime.resources import in_usual_modes

Result = TypeVar("Result")


def unknown_unless_masked(known: Array, tangent: Array, changes: Any) -> Array:
    """`tangent` where it is `known`. Elsewhere its slope in `changes` is NaN, if it is used."""
    known = varying(known)
    real = (leaf for leaf in jax.tree.leaves(changes) if leaf.dtype != jax.dtypes.float0)
    total = sum(leaf.sum().astype(tangent.dtype) for leaf in real)
    # No product gives zero for zero and else NaN, but the solver of a linear system may.
    unknown = lax.custom_linear_solve(
        lambda values: values,
        jnp.where(known, 0, total + jnp.zeros_like(tangent)),
        lambda _, values: jnp.where(known, values, jnp.nan),
        lambda _, values: jnp.where(known | (values == 0), values, jnp.nan),
    )
    return jnp.where(known, tangent, unknown)


def apart_from_failures(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, which gives estimates, and standard errors that have no derivative.

    If all the estimates are NaN and are masked, the gradient in the arguments is zero.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def flat(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    @in_usual_modes
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        changes = {at: own for at, own in enumerate(tangents) if type(own) is not SymbolicZero}

        def of_moving(moving: dict[int, Array]) -> Any:
            leaves = (moving.get(at, leaf) for at, leaf in enumerate(primals))
            return function(*jax.tree.unflatten(structure, leaves))

        moving = {at: primals[at] for at in changes}
        estimates, linear, errors = jax.linearize(of_moving, moving, has_aux=True)
        any_fitted = jnp.array(
            [jnp.isfinite(own).any() for own in jax.tree.leaves(estimates)]
        ).any()
        slopes = linear(jax.tree.map(lambda change: jnp.where(any_fitted, change, 0), changes))
        return (estimates, errors), (
            jax.tree.map(
                lambda v, s: unknown_unless_masked(jnp.isfinite(v), s, changes), estimates, slopes
            ),
            jax.tree.map(
                lambda v: unknown_unless_masked(jnp.array(False), jnp.zeros_like(v), changes),
                errors,
            ),
        )

    flat.defjvp(rule, symbolic_zeros=True)
    return flat(*leaves)
