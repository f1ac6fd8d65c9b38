"""`solve` and `solve_split`, on a caller's arrays."""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxqr._runtime import resources, workarounds
from jaxqr._runtime.arrays import as_jax, namespace
from jaxqr._runtime.batching import on_cpu, placement
from jaxqr._runtime.meshes import cond, in_any_sharding
from jaxqr._runtime.programs import Static, compiled, is_under_transformation, portable
from jaxqr._runtime.resources import check_room, cpu_as_default, in_usual_modes
from jaxqr._runtime.workarounds import check_not_forked
from jaxqr._solver.core.across import AXIS
from jaxqr._solver.core.groups import Groups, as_groups
from jaxqr._solver.core.linalg import invert_factor
from jaxqr._solver.core.solution import Solution, Status
from jaxqr._solver.device.derivatives import Inputs
from jaxqr._solver.fits import Regression, fit_differentiably, fit_linear, fit_raw, usual_bandwidth

_COPIES = 3  # of X, that a fit holds at least


@in_usual_modes
def solve(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike | Literal["auto"] = 0.0,
    *,
    groups: Sequence[ArrayLike] = (),
    lasso: ArrayLike | None = None,
    ridge: ArrayLike | None = None,
) -> Solution:
    """Linear quantile regression on arrays; works under `jit`, `vmap` and `grad`.

    It minimises `sum(weights * rho(y - X @ coef))`, where `rho(r) = r * (tau - (r < 0))`.

    Args:
        X: The design, (n, p). No constant is added.
        y: The outcome, (n,). The fit runs in the common dtype of `X` and `y`.
        tau: Quantiles in (0, 1), in an array of any shape.
        weights: Non-negative row weights, (n,). A row of zero weight is ignored, whatever it holds.
        bandwidth: 0 for the exact fit. Above 0, the standard deviation, in the units of `y`, of
            the Gaussian that smooths the check loss. "auto" takes one from the residuals' spread.
            An array in the shape of `tau` gives each quantile its own.
        groups: A list with, for each set of fixed effects, the rows' labels, (n,). As JAX's arrays
            they must be integers. `X` must then hold no constant, and `coef` has only its slopes.
        lasso: Adds `sum(lasso * abs(coef))` to the loss. It is one number for all columns, even a
            constant, or one for each, (p,). Further axes before that one are a path of penalties,
            and come first in the result. With a penalty, `X` may have more columns than rows.
        ridge: Likewise, adds `sum(ridge * coef**2) / 2`.

    Returns:
        A `Solution`, whose `coef` has the shape `tau.shape + (p,)`. Bad values cannot raise under
        `jit`, so they give NaN coefficients and a `status` that says why.

    Raises:
        ValueError: If the shapes do not fit together.
        MemoryError: If the fit cannot have the memory that it needs.

    Examples:
        The median line passes through four of these points, and ignores the outlier.

        >>> import jax.numpy as jnp
        >>> import jaxqr
        >>> X = jnp.column_stack([jnp.ones(5), jnp.arange(5.0)])
        >>> y = jnp.array([1.0, 3.0, 50.0, 7.0, 9.0])
        >>> [round(float(b), 2) for b in jaxqr.solve(X, y, 0.5).coef]
        [1.0, 2.0]
    """
    check_not_forked()
    X, y, tau = map(_as_array, (X, y, tau))
    weights = None if weights is None else _as_array(weights)
    check_shapes(X, y, weights)
    penalties = {"lasso": lasso, "ridge": ridge}
    if not (penalised := lasso is not None or ridge is not None):
        check_row_count(*X.shape)
    elif len(groups):
        raise ValueError("solve takes a penalty or groups, not both. Use dummies, or quantreg.")
    automatic, absorbed = is_auto(bandwidth), as_groups(groups, len(y))
    bandwidth = 0.0 if automatic else for_each_quantile(bandwidth, tau.shape)
    # A traced program may be meant for a larger machine.
    if not isinstance(X, jax.core.Tracer):
        size = X.size * _dtype_of(X, y).itemsize
        check_room(_COPIES * size, f"A fit of {len(X):,} rows and {X.shape[1]:,} columns")
    others = y, tau, weights, bandwidth, absorbed, penalties
    on_host = bool(tau.size) and _stays_on_host(X, others, tau.size)
    if automatic and penalised:
        raise ValueError(
            "bandwidth='auto' rests on a fit without a penalty. Give a number, such as a fifth of "
            "the residuals' standard deviation."
        )
    if penalised:
        return _solve_penalised(X, y, tau, weights, bandwidth, penalties, on_host)
    if automatic:
        given = X.T, y, np.ones(len(y)) if weights is None else weights
        arrays: Any = (
            np.asarray(a, float) if on_host else jnp.asarray(a, _dtype_of(X, y)) for a in given
        )
        Xt, outcome, row_weights = arrays
        bandwidth = usual_bandwidth(Xt, outcome, row_weights, absorbed)
    if on_host:
        return _solve_on_host(X, y, tau, weights, bandwidth, absorbed)
    X, y, tau, weights = jax.tree.map(as_jax, (X, y, tau, weights))
    exact = Static(False if automatic else _is_exact(bandwidth))
    return _solve(X, y, tau, weights, bandwidth, absorbed, exact)


def _solve_penalised(
    X: Any, y: Any, tau: Any, weights: Any, bandwidth: Any, penalties: dict[str, Any], on_host: bool
) -> Solution:
    from jaxqr._solver.penalised import solve as penalised

    penalties = {
        name: None if own is None else namespace(own).asarray(own)
        for name, own in penalties.items()
    }
    path, dtype = penalised.path_shape(penalties, X.shape[1]), _dtype_of(X, y)
    setting = penalised.Setting(tau, bandwidth, **penalties)
    if on_host and all(path):
        flat = penalised.solve_on_host(X, y, weights, setting, path, dtype)
        return _from_host(flat, path + tau.shape, dtype, X)
    arrays = jax.tree.map(as_jax, (X, y, weights, setting))
    return penalised.solve_in_jax(*arrays, Static((path, dtype, _is_exact(bandwidth))))


def for_each_quantile(bandwidth: Any, shape: tuple[int, ...]) -> Any:
    """One number as it is, or else a vector that matches the flattened quantiles."""
    if not isinstance(bandwidth, list | tuple) and np.ndim(bandwidth) == 0:
        return bandwidth
    widths = namespace(bandwidth).asarray(bandwidth)
    if widths.shape != shape:
        raise ValueError(
            f"bandwidth must be one number, or one for each quantile, in the shape {shape}; its "
            f"shape is {widths.shape}. For several at one quantile, use jax.vmap."
        )
    return widths.ravel()


def _is_exact(bandwidth: Any) -> bool | None:
    """None if it is not known to be the same for all fits, which then compile both algorithms."""
    if isinstance(bandwidth, jax.core.Tracer):
        return None
    zero = np.asarray(bandwidth) == 0
    return bool(zero.all()) if zero.all() == zero.any() else None


def _exact_or_smoothed(fit: Callable[..., Solution], taus: Array, bandwidth: Array) -> Solution:
    """Each quantile by its own kind of `fit(taus, bandwidth, exact)`. A NaN is skipped."""
    xp, zero = namespace(taus, bandwidth), bandwidth == 0
    exact = fit(xp.where(zero, taus, xp.nan), xp.zeros_like(bandwidth), True)
    smoothed = fit(xp.where(zero, xp.nan, taus), xp.where(zero, 1, bandwidth), False)
    return Solution(*(xp.where(zero, a.T, b.T).T for a, b in zip(exact, smoothed, strict=True)))


def is_auto(bandwidth: Any) -> bool:
    """Whether the bandwidth is left to the data. Any other word is an error."""
    if isinstance(bandwidth, str) and bandwidth != "auto":
        raise ValueError(f"bandwidth must be a number or 'auto'; got {bandwidth!r}.")
    return isinstance(bandwidth, str)


def _as_array(values: ArrayLike) -> Any:
    """NumPy's numbers stay as they are, since the host may need no copy of them."""
    return values if type(values) is np.ndarray and values.dtype.kind == "f" else as_jax(values)


def _stays_on_host(X: Array, others: Any, fits: int) -> bool:
    """Whether this is a plain call on one CPU, or a small one on NumPy's arrays.

    It then waits for no program of its own.
    """
    arrays = [leaf for leaf in jax.tree.leaves((X, others)) if isinstance(leaf, Array)]
    if is_under_transformation(arrays):
        return False
    if not on_cpu():
        return not isinstance(X, Array) and not placement().for_work(X.size * fits).devices
    return len({device for array in arrays for device in array.devices()}) <= 1


@portable
def _fit_on_host(regression: Regression, taus: Any, bandwidth: Any, dtype: Any) -> Solution:
    xp, within = namespace(taus), regression.within
    design, size = within.design, len(regression.Xt)
    # Columns that differ only by their own rounding are collinear.
    factor = xp.solve_triangular(design.transform, np.eye(size)).astype(dtype)
    if design.status == Status.CONVERGED and not invert_factor(factor, len(regression.y))[1]:
        design = design._replace(status=xp.int32(Status.RANK_DEFICIENT))
    regression = regression._replace(design=within._replace(design=design))

    def fit(taus: Any, bandwidth: Any, exact: bool) -> Solution:
        solution = fit_linear(regression, taus, None if exact else bandwidth)
        return solution._replace(coef=regression.groups.slopes(solution.coef))

    exact = _is_exact(bandwidth)
    return (
        _exact_or_smoothed(fit, taus, bandwidth) if exact is None else fit(taus, bandwidth, exact)
    )


def _solve_on_host(
    X: Array, y: Array, tau: Array, weights: Any, bandwidth: Any, groups: Groups
) -> Solution:
    dtype = _dtype_of(X, y)
    given = X, y, tau, np.ones(len(y)) if weights is None else weights, bandwidth
    arrays: Any = [np.asarray(a, dtype).astype(float, copy=False) for a in given]
    columns, outcome, taus, weights, bandwidth = arrays
    with cpu_as_default():
        regression = Regression(columns.T, outcome, weights, groups)
        flat = _fit_on_host(regression, taus.ravel(), bandwidth, dtype)
    return _from_host(flat, tau.shape, dtype, X)


def _from_host(flat: Solution, shape: tuple[int, ...], dtype: Any, X: Array) -> Solution:
    fields = (f.reshape(shape + f.shape[1:]) for f in flat)
    with np.errstate(over="ignore"):
        solution = Solution(*(f.astype(dtype if f.dtype.kind == "f" else np.int32) for f in fields))
    return jax.device_put(solution, X.sharding if getattr(X, "committed", False) else None)


def _dtype_of(X: ArrayLike, y: ArrayLike) -> np.dtype:
    return jnp.promote_types(jnp.result_type(X, y, 0.0), jnp.float32)


def check_shapes(X: Array, y: Array, weights: Array | None) -> None:
    """Raise unless the arguments of `solve` fit together."""
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"X must have the shape (rows, columns), not {X.shape}. "
            "Use X[:, None] for one column, and jax.vmap for many problems."
        )
    n = len(X)
    for name, vector in (("y", y), ("weights", weights)):
        if vector is not None and vector.shape != (n,):
            raise ValueError(
                f"{name} must have the shape ({n},), one value for each row of X, "
                f"not {vector.shape}."
            )
    if jnp.iscomplexobj(X) or jnp.iscomplexobj(y):
        raise ValueError("X and y must be real, not complex.")


def check_row_count(n: int, p: int) -> None:
    """Raise if there are fewer rows than columns."""
    if n < p:
        raise ValueError(f"X has {n} rows and {p} columns; a fit needs at least {p} rows.")


@partial(compiled, quick=False)
def _solve(*arguments: Any) -> Solution:
    return in_any_sharding(_solve_arrays, *arguments)


def _solve_arrays(
    X: Array,
    y: Array,
    tau: Array,
    weights: Array | None,
    bandwidth: ArrayLike,
    groups: Groups,
    exact: Static,
) -> Solution:
    dtype = _dtype_of(X, y)
    # Without the barrier XLA works out all that follows from the ones while it compiles, slowly.
    weights = lax.optimization_barrier(jnp.ones_like(y)) if weights is None else weights
    given = X.T, y, tau.ravel(), weights, bandwidth
    Xt, y, taus, weights, widths = (jnp.asarray(own, dtype) for own in given)

    def fit(taus: Array, widths: Array, exact: bool) -> Solution:
        solution = fit_differentiably(Inputs(Xt, y, taus, weights, widths, groups), exact)
        return solution._replace(coef=solution.coef[:, -len(Xt) :])

    if exact.value is not None:
        flat = fit(taus, widths, exact.value)
    elif widths.ndim:
        flat = _exact_or_smoothed(fit, taus, widths)
    else:
        # Under vmap both branches run, and the smoothed one must not divide by zero.
        kinds = (partial(fit, exact=own) for own in (True, False))
        flat = cond(widths == 0, *kinds, taus, jnp.where(widths == 0, 1, widths))
    return Solution(*(field.reshape(tau.shape + field.shape[1:]) for field in flat))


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
    dtype = _dtype_of(X, y)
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
        check_shapes(X, y, weights)
        if np.ndim(bandwidth) or isinstance(bandwidth, str):
            raise ValueError(f"bandwidth must here be a single number; got {bandwidth!r}.")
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
        return fit_raw(X.T, y, taus, weights, bandwidth, exact=exact)

    rows, whole = PartitionSpec(AXIS), PartitionSpec()
    specs = rows, rows, rows, whole, whole
    return jax.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    )
