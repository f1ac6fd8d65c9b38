"""`solve` with a penalty: a fit for each step of the path and each quantile."""

import math
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.meshes import in_any_sharding
from jaxqr._runtime.programs import Static, compiled
from jaxqr._runtime.resources import cpu_as_default
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fits import Regression
from jaxqr._solver.penalised.device import fit_penalised
from jaxqr._solver.penalised.host import fit_path
from jaxqr._solver.penalised.problem import Setting


def path_shape(penalties: dict[str, Any], columns: int) -> tuple[int, ...]:
    """The axes before the columns'. Raises if the shapes do not fit."""
    shapes = {name: own.shape for name, own in penalties.items() if own is not None}
    try:
        *path, last = np.broadcast_shapes((columns,), *shapes.values())
        if last == columns:
            return tuple(path)
    except ValueError:
        pass
    raise ValueError(
        f"A penalty is one number, or has a last axis with one for each of the {columns} columns; "
        f"the shapes are {shapes}. For a path of numbers, pass path[:, None]."
    )


def _settings(given: Setting, path: tuple[int, ...], columns: int) -> Setting:
    """With one first axis. The bandwidth is one number, or matches the flattened quantiles."""
    xp, tau = namespace(given), given.tau.ravel()
    shape = (*path, len(tau))

    def each(penalty: Array) -> Array:
        whole = xp.broadcast_to(penalty, (*path, columns))[..., None, :]
        return xp.broadcast_to(whole, (*shape, columns)).reshape(math.prod(shape), columns)

    numbers = (xp.broadcast_to(own, shape).ravel() for own in (tau, given.bandwidth))
    return Setting._make([*numbers, *jax.tree.map(each, given[2:])])


def solve_on_host(
    X: Any, y: Any, weights: Any, given: Setting, path: tuple[int, ...], dtype: Any
) -> Solution:
    """In float64, from the values that `dtype` holds. The fits lie along one first axis."""
    arrays = X.T, y, np.ones(len(y)) if weights is None else weights, given
    Xt, y, weights, given = jax.tree.map(
        lambda own: np.asarray(own, dtype).astype(float, order="C", copy=False), arrays
    )
    with cpu_as_default():
        return fit_path(Regression(Xt, y, weights), _settings(given, path, len(Xt)))


@partial(compiled, quick=False)
def solve_in_jax(*arguments: Any) -> Solution:
    """`_solve_arrays`, compiled."""
    return in_any_sharding(_solve_arrays, *arguments)


def _solve_arrays(
    X: Array, y: Array, weights: Array | None, given: Setting, how: Static
) -> Solution:
    path, dtype, exact = how.value
    weights = jax.lax.optimization_barrier(jnp.ones_like(y)) if weights is None else weights
    Xt, y, weights, given = jax.tree.map(
        lambda own: jnp.asarray(own, dtype), (X.T, y, weights, given)
    )

    def one(setting: Setting) -> Solution:
        fit = partial(fit_penalised, Xt, y, cast(Array, weights))
        if exact is not None:
            return fit(setting, exact)
        # The kind of fit that is not wanted takes no step.
        zero, tau = setting.bandwidth == 0, setting.tau
        smoothed = Setting(
            jnp.where(zero, jnp.nan, tau), jnp.where(zero, 1, setting.bandwidth), *setting[2:]
        )
        unsmoothed = setting._replace(tau=jnp.where(zero, tau, jnp.nan))
        return jax.tree.map(partial(jnp.where, zero), fit(unsmoothed, True), fit(smoothed, False))

    if len((settings := _settings(given, path, X.shape[1])).tau):
        flat = jax.vmap(one)(settings)
    else:
        none, counts = settings.tau, jnp.zeros(0, jnp.int32)
        flat = Solution(settings.penalties[0], none, none, counts, counts)
    return Solution(*(own.reshape(path + given.tau.shape + own.shape[1:]) for own in flat))
