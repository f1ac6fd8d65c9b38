"""One fit whose rows lie on several devices or machines."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxqr._runtime import resources, workarounds
from jaxqr._runtime.modes import in_usual_modes
from jaxqr._solver.across import AXIS
from jaxqr._solver.solution import Solution
from jaxqr._solver.solve import check_row_count, check_shapes, fit_quantiles


@in_usual_modes
def solve_split(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    bandwidth: float = 0.0,
) -> Solution:
    """`solve`, with the rows split over all devices, or those of `jaxqr.resources`.

    After `jax.distributed.initialize`, every process makes this call with its own rows, of any
    number, and gets the fit to all of them. It does not work under `jit`, `vmap` or `grad`.

    Raises:
        ValueError: If the shapes do not fit together, or the processes ask for different fits.

    Examples:
        >>> import numpy as np
        >>> import jaxqr
        >>> X = np.column_stack([np.ones(5), np.arange(5.0)])
        >>> y = np.array([1.0, 3.0, 50.0, 7.0, 9.0])
        >>> [round(float(b), 2) for b in jaxqr.solve_split(X, y, 0.5).coef]
        [1.0, 2.0]
    """
    if any(
        isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((X, y, tau, weights, bandwidth))
    ):
        raise TypeError("solve_split does not work under jit, vmap or grad. Use jaxqr.solve there.")
    workarounds.check_not_forked()
    X, y, taus = np.asarray(X), np.asarray(y), np.asarray(tau, float)
    weights = np.ones(y.shape[:1]) if weights is None else np.asarray(weights)
    dtype = jnp.promote_types(jnp.result_type(X, y, 0.0), jnp.float32)
    mesh = Mesh(np.array(resources.current().devices or jax.devices()), (AXIS,))
    length = _rows_for_each_device(X, y, taus, weights, bandwidth, dtype, mesh)

    def spread(rows: np.ndarray) -> Array:
        filled = np.zeros((length * len(mesh.local_devices), *rows.shape[1:]), dtype)
        filled[: len(rows)] = rows
        sharding = NamedSharding(mesh, PartitionSpec(AXIS))
        return jax.make_array_from_process_local_data(sharding, filled)

    shared = taus.ravel().astype(dtype), np.asarray(bandwidth, dtype)
    flat = _program(mesh, bool(bandwidth == 0))(spread(X), spread(y), spread(weights), *shared)
    fields = (np.asarray(field.addressable_data(0)) for field in flat)
    return Solution(*(jnp.asarray(f.reshape(taus.shape + f.shape[1:])) for f in fields))


def _rows_for_each_device(
    X: Any, y: Any, taus: np.ndarray, weights: Any, bandwidth: float, dtype: Any, mesh: Mesh
) -> int:
    """All processes raise together, since one that left alone would keep the others waiting."""
    try:
        check_shapes(X, y, weights, bandwidth)
        if taus.size == 0:
            raise ValueError("tau is empty. Give at least one quantile.")
        # Python's hash of numbers is the same in every process, except for NaN.
        asked = np.nan_to_num([X.shape[1], dtype.itemsize, bandwidth, *taus.ravel()])
        own = [len(X), -(-len(X) // len(mesh.local_devices)), hash(tuple(asked)) % 2**31]
    except ValueError:
        _of_each_process([0, 0, -1], mesh)
        raise
    rows, lengths, requests = _of_each_process(own, mesh).T
    if np.any(requests != own[2]):
        raise ValueError(
            "The processes differ in their columns, dtype, tau or bandwidth, or one has arrays "
            "that do not fit together. Give each the same, except for its own rows."
        )
    check_row_count(sum(map(int, rows)), X.shape[1])
    return int(lengths.max())


def _of_each_process(numbers: list[int], mesh: Mesh) -> np.ndarray:
    if not mesh.is_multi_process:
        return np.array([numbers])
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.array(numbers, np.int32)))


@functools.lru_cache(maxsize=16)
def _program(mesh: Mesh, exact: bool) -> Callable[..., Solution]:
    def on_device(X: Array, y: Array, weights: Array, taus: Array, bandwidth: Array) -> Solution:
        return fit_quantiles(X.T, y, taus, weights, bandwidth, exact=exact)

    rows, whole = PartitionSpec(AXIS), PartitionSpec()
    specs = rows, rows, rows, whole, whole
    return jax.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    )
