"""The solver's entry point."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqr._runtime.arrays import as_jax, namespace
from jaxqr._runtime.batching import chunked_under_vmap, flattened_under_vmap, map_in_chunks, redo
from jaxqr._runtime.modes import in_usual_modes
from jaxqr._runtime.resources import check_room
from jaxqr._runtime.staging import compiled
from jaxqr._runtime.workarounds import check_not_forked
from jaxqr._solver import simplex
from jaxqr._solver.derivatives import Inputs, exact_tangents, smoothed_tangents, with_derivatives
from jaxqr._solver.exact import fit_exact
from jaxqr._solver.problem import Design, Neighbour, standard_design, standardise, was_far
from jaxqr._solver.smoothed import fit_smoothed
from jaxqr._solver.solution import Solution, Status

_COPIES = 3  # of X, that a fit holds at least
_MANY = 128  # short problems, for which the simplex repays its compiling


@in_usual_modes
def solve(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike = 0.0,
) -> Solution:
    """Linear quantile regression on arrays; works under `jit`, `vmap` and `grad`.

    It minimises `sum(weights * rho(y - X @ coef))`, where `rho(r) = r * (tau - (r < 0))`.

    Args:
        X: The design, (n, p). No constant is added.
        y: The outcome, (n,). The fit runs in the common dtype of `X` and `y`.
        tau: Quantiles in (0, 1), in an array of any shape.
        weights: Non-negative row weights, (n,). A row of zero weight is ignored, whatever it holds.
        bandwidth: 0 for the exact fit. Above 0, the standard deviation, in the units of `y`, of
            the Gaussian that smooths the check loss.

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
    X, y = as_jax(X), as_jax(y)
    weights = None if weights is None else as_jax(weights)
    check_shapes(X, y, weights, bandwidth)
    check_row_count(*X.shape)
    # A traced program may be meant for a larger machine.
    if not isinstance(X, jax.core.Tracer):
        check_room(_COPIES * X.nbytes, f"A fit of {len(X):,} rows and {X.shape[1]:,} columns")
    # A bandwidth that is known now saves compiling both algorithms.
    exact = None if isinstance(bandwidth, jax.core.Tracer) else bool(np.asarray(bandwidth) == 0)
    return _solve(X, y, jnp.asarray(tau), weights, bandwidth, _Known(exact))


def check_shapes(X: Array, y: Array, weights: Array | None, bandwidth: ArrayLike) -> None:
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
    if np.ndim(bandwidth) != 0:
        raise ValueError("bandwidth must be a single number. Use jax.vmap for several.")
    if jnp.iscomplexobj(X) or jnp.iscomplexobj(y):
        raise ValueError("X and y must be real, not complex.")


def check_row_count(n: int, p: int) -> None:
    """Raise if there are fewer rows than columns."""
    if n < p:
        raise ValueError(f"X has {n} rows and {p} columns; a fit needs at least {p} rows.")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Known:
    """Whether the bandwidth is zero; None if it is traced."""

    exact: bool | None


@partial(compiled, quick=False)
def _solve(
    X: Array, y: Array, tau: Array, weights: Array | None, bandwidth: ArrayLike, known: _Known
) -> Solution:
    dtype = jnp.promote_types(jnp.result_type(X, y, 0.0), jnp.float32)
    # Without the barrier XLA works out all that follows from the ones while it compiles, slowly.
    weights = lax.optimization_barrier(jnp.ones_like(y)) if weights is None else weights
    inputs = Inputs(*(jnp.asarray(a, dtype) for a in (X.T, y, tau.ravel(), weights, bandwidth)))
    if known.exact is None:
        # Under vmap both branches run, and the smoothed one must not divide by zero.
        is_exact = inputs.bandwidth == 0
        inputs = inputs._replace(bandwidth=jnp.where(is_exact, 1, inputs.bandwidth))
        flat = lax.cond(is_exact, *(partial(solve_flat, exact=e) for e in (True, False)), inputs)
    else:
        flat = solve_flat(inputs, known.exact)
    return Solution(*(field.reshape(tau.shape + field.shape[1:]) for field in flat))


def solve_flat(inputs: Inputs, exact: bool) -> Solution:
    """`solve` for a vector of quantiles and a transposed design, all of one dtype.

    The solution's `coef` is (quantiles, p). If `exact`, the bandwidth is not used in the fit.
    """
    p, n = inputs.Xt.shape
    if inputs.taus.size == 0:
        none = jnp.zeros(0, jnp.int32)
        return Solution(jnp.zeros((0, p), inputs.y.dtype), inputs.taus, inputs.taus, none, none)
    call_bytes = n * (4 * p + (16 + p) * len(inputs.taus)) * inputs.y.dtype.itemsize
    fit = chunked_under_vmap(partial(fit_quantiles, exact=exact), call_bytes)
    if exact and n <= simplex.MOST_ROWS and p <= simplex.MOST_COLUMNS:
        fit = partial(_as_one_of_many, call_bytes)
    return with_derivatives(fit, exact_tangents if exact else smoothed_tangents)(inputs)


def _as_one_of_many(call_bytes: int, *inputs: Array) -> Solution:
    many = flattened_under_vmap(partial(_fit_many, call_bytes))(*(part[None] for part in inputs))
    return Solution(*(field[0] for field in many))


def _fit_many(call_bytes: int, *problems: Array) -> Solution:
    """Short problems along a first axis. The interior point takes what the simplex cannot prove."""
    count = len(problems[0])

    def one(index: Array | int) -> Solution:
        return fit_quantiles(*(part[index] for part in problems), exact=True)

    if count == 1:
        return Solution(*(field[None] for field in one(0)))
    if count < _MANY:
        return map_in_chunks(one, jnp.arange(count), call_bytes)
    *fields, proved = simplex.fit_short(*problems[:-1])
    solution = Solution._make([*fields, jnp.zeros(proved.shape, jnp.int32)])
    return redo(one, solution, ~proved.all(axis=1), call_bytes, cpu_width=8)


def fit_quantiles(
    Xt: Array, y: Array, taus: Array, weights: Array, bandwidth: Array, *, exact: bool
) -> Solution:
    """`solve_flat`, without its rules for `vmap` and `grad`."""
    # A GPU would otherwise round the factors of a float32 product to ten bits.
    with jax.default_matmul_precision("highest"):
        return fit_design(standard_design(Xt, weights), y, taus, bandwidth, exact)


def fit_design(
    design: Design,
    y: Array,
    taus: Array,
    bandwidth: Array,
    exact: bool,
    neighbour: Neighbour | None = None,
) -> Solution:
    """`fit_quantiles` on a design in standard form. On the host, a `neighbour` is a warm start."""
    xp = namespace(y)
    white = None if neighbour is None or not exact else neighbour.in_design(design)
    problem, units, status = standardise(
        design, y, None if white is None else white[len(white) // 2]
    )
    valid_bandwidth = xp.isfinite(bandwidth) & (bandwidth >= 0)
    status = xp.where(valid_bandwidth, status, Status.INVALID_BANDWIDTH.value)
    status = xp.where((taus > 0) & (taus < 1), status, Status.INVALID_TAU.value)
    valid = status == Status.CONVERGED.value
    taus = xp.where(valid, taus, xp.nan)
    if exact:
        starts = None if white is None else (white - units.centre) / units.y_scale
        fit = fit_exact(problem, taus, starts)
        if neighbour is not None and was_far(problem, taus, fit.loss):
            return fit_design(design, y, taus, bandwidth, exact)
    else:
        fit = fit_smoothed(problem, taus, bandwidth / units.y_scale)
    status = xp.where(valid & ~fit.converged, Status.NOT_CONVERGED.value, status)
    return Solution(
        coef=xp.where((valid & fit.converged)[:, None], units.coef(fit.coef), xp.nan),
        loss=xp.where(valid, units.loss(fit.loss), xp.nan),
        gap=xp.where(valid, units.loss(fit.gap), xp.nan),
        iterations=fit.iterations,
        status=status.astype(xp.int32),
    )
