"""New estimates that are functions of a table's, with standard errors by the delta method."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._results.table import Table, ascending, combined
from jaxqr._runtime.modes import usual_modes


def slope(table: Table, over: str) -> Table:
    """Differences between each quantile's neighbours; at the ends, with its one neighbour."""
    axis, taus = list(table.grid).index(over), table.grid[over]
    order = ascending(taus)
    if len(order) < 2:
        raise ValueError(f"A slope needs two or more of {over}. Fit more of them.")
    rank = np.searchsorted(taus[order], taus)
    below, above = order[np.maximum(rank - 1, 0)], order[np.minimum(rank + 1, len(order) - 1)]
    flat = np.arange(table.estimate.size).reshape(table.estimate.shape)
    parts = np.stack([flat.take(at, axis) for at in (below, above)], axis=-1)
    run = (taus[above] - taus[below]).reshape(-1, *[1] * (flat.ndim - axis))
    return combined(table, table.grid, table.terms, parts, np.array([-1, 1]) / run)


def delta(table: Table, function: Callable[[dict[str, Array]], Any]) -> Table:
    """The table of what `function` makes of the estimates."""

    class ByTerm(dict[str, Array]):
        def __missing__(self, name: str) -> Array:
            return self[table.terms[table.place_of(name)]]

    def outputs(estimates: Array) -> list[Array]:
        found = function(ByTerm({term: estimates[..., at] for at, term in enumerate(table.terms)}))
        named.update(found if isinstance(found, Mapping) else {"value": found})
        return [jnp.asarray(value, float) for value in named.values()]

    named: dict[Any, Any] = {}
    with jax.enable_x64(True), usual_modes():
        try:
            # In forward mode a failed cell's NaN reaches only the outputs that read it.
            jacobians = jax.device_get(jax.jacfwd(outputs)(jnp.asarray(table.estimate)))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "JAX cannot differentiate the function. Write it with jax.numpy, not numpy or math."
            ) from error
        values = jax.device_get(outputs(jnp.asarray(table.estimate)))
    if not sum(value.size for value in values):
        raise ValueError("The function returned no number. Return one, an array or a dict of them.")

    if all(value.shape == table.estimate.shape[:-1] for value in values):
        grid, terms, estimate = table.grid, [str(name) for name in named], np.stack(values, axis=-1)
        jacobian = np.stack(jacobians, axis=len(grid)).reshape(estimate.size, -1)
    else:
        grid, estimate = {}, np.concatenate([value.ravel() for value in values])
        terms = [
            f"{name}{list(index) if index else ''}"
            for name, value in zip(named, values, strict=True)
            for index in np.ndindex(value.shape)
        ]
        jacobian = np.concatenate([part.reshape(-1, table.estimate.size) for part in jacobians])
    finite = np.isfinite(jacobian).all(axis=1, keepdims=True)
    jacobian = np.where(finite, jacobian, 0)
    width = max(1, int(np.count_nonzero(jacobian, axis=1).max()))
    parts = np.argsort(jacobian == 0, axis=1, kind="stable")[:, :width]
    weights = np.take_along_axis(jacobian, parts, axis=1)
    shape = (*estimate.shape, width)
    found = combined(table, grid, terms, parts.reshape(shape), weights.reshape(shape))
    return found._replace(estimate=estimate)
