"""The one way into the solver for a linear model. The engine is chosen here."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._runtime.batching import (
    batch_size,
    chunked_under_vmap,
    flattened_under_vmap,
    map_in_chunks,
    redo,
)
from jaxqr._runtime.loops import in_batches, map_fits
from jaxqr._runtime.programs import portable
from jaxqr._solver import absorbed_derivatives as absorbed
from jaxqr._solver.censored import Censoring, fit_censored
from jaxqr._solver.core.groups import NO_GROUPS, Groups
from jaxqr._solver.core.linalg import epsilon, masked
from jaxqr._solver.core.order_statistics import effective_rows, order_statistics
from jaxqr._solver.core.problem import (
    Neighbour,
    StandardDesign,
    StandardProblem,
    Units,
    standard_design,
    standardise,
    was_far,
)
from jaxqr._solver.core.smoothed import fit_smoothed
from jaxqr._solver.core.solution import Solution, Status
from jaxqr._solver.device import exact as device
from jaxqr._solver.device import simplex
from jaxqr._solver.device.derivatives import (
    Inputs,
    exact_tangents,
    smoothed_tangents,
    with_derivatives,
)
from jaxqr._solver.device.failures import apart_from_failures
from jaxqr._solver.fixed_effects.fits import fit_with_effects, panel_fit_bytes
from jaxqr._solver.fixed_effects.least_squares import WithinDesign, least_squares, within_design
from jaxqr._solver.host import draws
from jaxqr._solver.host import exact as host

_WINSORISING_ROUNDS = 3
_MANY = 128  # short problems, for which the simplex repays its compiling


_within_design = portable(within_design)


_CPU_BATCH, _HOST_BATCH = 9, 20

# Each fit's quantile; its shift, (k,); and its warm start, (L + p,), or NaN for a cold one.
Shifts = tuple[Array, Array, Array]


class Regression(NamedTuple):
    """`Xt`, (p, n), `y` and `weights`, (n,), with any standard form and any bounds."""

    Xt: Array
    y: Array
    weights: Array
    groups: Groups = NO_GROUPS
    design: WithinDesign | None = None
    censoring: Censoring | None = None

    def standardised(self) -> "Regression":
        """On the host, a copy with the standard form, which the fits and their Jacobians share."""
        return self._replace(design=self.within) if on_host(self) else self

    @property
    def within(self) -> WithinDesign:
        """The standard form."""
        return self.design or _within_design(self.Xt, self.weights, self.groups)


@portable
def fit_linear(
    regression: Regression, taus: Array, bandwidth: Array | None, neighbour: Neighbour | None = None
) -> Solution:
    """The exact fits at `taus`, or with a `bandwidth` the smoothed ones: (quantiles, L + p).

    There is one `bandwidth`, or one for each quantile. On the host, a `neighbour` is a warm start.
    """
    Xt, y, weights, groups, _, censoring = regression
    if censoring is not None:
        return _fit_censored(regression, taus)
    width = namespace(y).zeros((), y.dtype) if bandwidth is None else bandwidth
    if not on_host(regression):
        return fit_differentiably(Inputs(Xt, y, taus, weights, width, groups), bandwidth is None)
    if groups:
        return fit_with_effects(regression.within, y, taus, bandwidth)
    return fit_design(regression.within.design, y, taus, width, bandwidth is None, neighbour)


def _fit_censored(regression: Regression, taus: Array) -> Solution:
    """In JAX the coefficients follow the rows that they pass through, as any exact fit's do."""
    xp, (Xt, y, weights, *_) = namespace(regression), regression
    fixed, levels = xp.stop_gradient((regression, taus))
    with jax.default_matmul_precision("highest"):
        found = fit_censored(
            _engine(y).fit_exact, fixed.within.design, fixed.y, fixed.censoring, levels
        )
    if on_host(y):
        return found
    inputs = Inputs(Xt, y, taus, weights, jnp.zeros_like(taus))
    return found._replace(coef=with_derivatives(found, inputs, exact_tangents).coef)


def shared_bandwidth(bandwidth: Array | None) -> Array | None:
    """For the fits that serve all quantiles, the mean of theirs."""
    return None if bandwidth is None else bandwidth.mean()


@portable
def usual_bandwidth(Xt: Array, y: Array, weights: Array, groups: Groups = NO_GROUPS) -> Array:
    """`bandwidth="auto"`: the spread of the residuals of a robust fit, times `bandwidth_rate`.

    It is one for data that cannot be fitted, so that the fit's status names the cause.
    """
    xp, data = namespace(y), (Xt, y, weights, groups)
    found = (_from_spread(*data) if on_host(y) else apart_from_failures(_from_spread, *data))[0]
    return xp.where(xp.isfinite(found), found, 1)


def _from_spread(Xt: Array, y: Array, weights: Array, groups: Groups) -> tuple[Array, None]:
    xp, (Xt, y) = namespace(y), (masked(own, weights > 0) for own in (Xt, y))
    design, quartiles = least_squares(Xt, weights, groups), xp.asarray([0.25, 0.75], y.dtype)
    residual = y
    for _ in range(_WINSORISING_ROUNDS + 1):
        low, high = order_statistics(residual, weights, quartiles)
        # Ties can fill all the middle.
        spread = xp.where(high > low, high - low, xp.average(abs(residual - low), weights=weights))
        residual = residual - design.fitted(residual.clip(low - 4 * spread, high + 4 * spread))
    rounding = epsilon(y) ** 0.75 * order_statistics(abs(y), weights, quartiles[1])
    spread = xp.maximum(spread / 1.349, rounding)
    columns = len(Xt) + groups.rank(weights)
    return xp.where(spread == 0, 1, spread) * bandwidth_rate(columns, weights), None


def bandwidth_rate(columns: Array | int, weights: Array) -> Array:
    """((p + log n) / n)^(2/5), whose bias is below the sampling error (He et al., 2023)."""
    rows = effective_rows(weights)
    return ((columns + namespace(weights).log(rows)) / rows) ** 0.4


def _engine(values: Array) -> ModuleType:
    """Each has `fit_exact`."""
    return host if on_host(values) else device


def outcome_batch(design: StandardDesign) -> int:
    """How many fits with outcomes of their own to take at a time."""
    p, n = design.Xt.shape
    most = _HOST_BATCH if on_host(design) else _CPU_BATCH
    return batch_size(most, n * (8 + p) * design.Xt.dtype.itemsize)


def fit_shifted(within: WithinDesign, y: Array, Dt: Array, fits: Shifts) -> Array:
    """The exact fits of `y - shift @ Dt`, (fits, L + p). One whose quantile is NaN costs little."""
    size, (taus, _, starts) = outcome_batch(within.design), fits
    if not on_host(within):
        return in_batches(_fit_shifted, fits, size, within, y, Dt)
    coefs: Any = np.full_like(starts, np.nan)
    if len(wanted := np.flatnonzero(taus > 0)):
        own = tuple(part[wanted] for part in fits)
        coefs[wanted] = in_batches(_fit_shifted, own, size, within, y, Dt)
    return coefs


@portable
def _fit_shifted(fits: Shifts, within: WithinDesign, y: Array, Dt: Array) -> Array:
    def absorbing(own: Shifts) -> Array:
        return fit_with_effects(within, y - own[1] @ Dt, own[0][None], None).coef[0]

    if within.groups:
        return map_fits(absorbing, fits, panel_fit_bytes(within))
    taus, shifts, starts = fits
    return fit_outcomes(within.design, y - shifts @ Dt, taus, starts)


def fit_outcomes(design: StandardDesign, ys: Array, taus: Array, starts: Array) -> Array:
    """The coefficients, (fits, p), for the outcomes `ys`, (fits, n), at `taus`, (fits,).

    They are NaN if a fit failed or its quantile is NaN, and they are not differentiable. `starts`,
    (fits, p), holds warm starts, or NaN for a cold one.
    """
    xp = namespace(ys)

    def together(function: Callable[..., Any]) -> Callable[..., Any]:
        return function if on_host(ys) else jax.vmap(function)

    def prepare(y: Array, start: Array) -> tuple[Array, Array, Units, Array]:
        problem, units, status = standardise(design, y, Neighbour(start).in_design(design))
        return problem.y, problem.noise, units, status == Status.CONVERGED.value

    with jax.default_matmul_precision("highest"):
        y, noise, units, valid = together(prepare)(ys, starts)
        problem = StandardProblem(
            design.Xt, y, design.weights, design.root_leverage, noise, design.sample
        )
        valid &= (taus > 0) & (taus < 1)
        fit = _engine(ys).fit_exact(
            problem, xp.where(valid, taus, xp.nan), together(Units.standard)(units, starts)
        )
        if on_host(ys) and xp.isfinite(starts).all() and was_far(problem, taus, fit):
            return fit_outcomes(design, ys, taus, starts * xp.nan)
        coefs = together(Units.coef)(units, fit.coef)
    return xp.where((valid & fit.converged)[:, None], coefs, xp.nan)


def fit_draws(
    regression: Regression,
    taus: Array,
    starts: Array,
    multipliers: Array,
    bandwidths: Any = None,
    last_columns: Any = None,
) -> Array:
    """The coefficients, (draws, quantiles, p), with the weights times each row of `multipliers`.

    The multipliers, (draws, n), must be about one: the design then keeps its rank, and stays nearly
    white. `starts`, (quantiles, p), holds the fits under the original weights.

    The host also takes `bandwidths`, (draws,), to smooth the fits. Or else each draw may have its
    own `y`, its own start at each quantile, and its own `last_columns`, (draws, m, n), all of which
    differ by sampling error. A draw whose columns are then far from white is NaN.
    """
    xp, design, y = namespace(regression), regression.within.design, regression.y
    with jax.default_matmul_precision("highest"):
        near = Neighbour(xp.atleast_2d(starts[len(starts) // 2])[0]).in_design(design)
        problem, units, status = standardise(design, xp.atleast_2d(y)[0], near)
        if last_columns is not None:
            problem, lost = draws.shifted(problem, _white_shifts(regression, last_columns))
        even = xp.surely((problem.weights == 1).all()) and multipliers.dtype == y.dtype
        problem = problem._replace(weights=multipliers if even else problem.weights * multipliers)
        if last_columns is not None or y.ndim > 1:
            centres = problem.fitted(units.centre)
            problem = problem._replace(y=(masked(y, design.weights > 0) - centres) / units.y_scale)

        def at_quantile(pair: tuple[Array, Array]) -> Array:
            tau, start = xp.where(status == Status.CONVERGED.value, pair[0], xp.nan), pair[1]
            own = problem, tau, units.standard(start)
            if bandwidths is not None:
                return units.coef(draws.fit_smoothed_draws(*own, bandwidths / units.y_scale))
            return units.coef((draws if on_host(y) else device).fit_draws(*own))

        coefs = xp.map(at_quantile, (taus, starts)).swapaxes(0, 1)
    return coefs if last_columns is None else xp.where(lost[:, None, None], xp.nan, coefs)


def _white_shifts(regression: Regression, columns: Any) -> Any:
    """From each draw's last `columns`. The transform is triangular, so the others stay."""
    design, count = regression.within.design, columns.shape[1]
    to_white, used = design.transform[-count:, -count:].T, design.weights > 0
    shifts = to_white @ masked(columns, used)
    shifts -= to_white @ masked(regression.Xt[-count:], used)
    return shifts


def fit_differentiably(inputs: Inputs, exact: bool) -> Solution:
    """`solve` for a vector of quantiles and a transposed design, all of one dtype.

    The solution's `coef` is (quantiles, L + p). If `exact`, the bandwidth is not used in the fit.
    """
    p, n = inputs.Xt.shape
    if inputs.taus.size == 0:
        none = jnp.zeros(0, jnp.int32)
        return Solution(jnp.zeros((0, p), inputs.y.dtype), inputs.taus, inputs.taus, none, none)
    inputs = inputs._replace(bandwidth=jnp.broadcast_to(inputs.bandwidth, inputs.taus.shape))
    if inputs.groups:
        Xt, y, taus, weights, width, groups = lax.stop_gradient(inputs)
        with jax.default_matmul_precision("highest"):
            within = within_design(Xt, weights, groups)
            solution = fit_with_effects(within, y, taus, None if exact else width)
        tangents = absorbed.exact_tangents if exact else absorbed.smoothed_tangents
        return with_derivatives(solution, inputs, tangents)
    call_bytes = n * (4 * p + (16 + p) * len(inputs.taus)) * inputs.y.dtype.itemsize
    fit = chunked_under_vmap(partial(fit_raw, exact=exact), call_bytes)
    if exact and n <= simplex.MOST_ROWS and p <= simplex.MOST_COLUMNS:
        fit = partial(_as_one_of_many, call_bytes)
    solution = fit(*lax.stop_gradient(inputs[:5]))
    return with_derivatives(solution, inputs, exact_tangents if exact else smoothed_tangents)


def _as_one_of_many(call_bytes: int, *inputs: Array) -> Solution:
    many = flattened_under_vmap(partial(_fit_many, call_bytes))(*(part[None] for part in inputs))
    return Solution(*(field[0] for field in many))


def _fit_many(call_bytes: int, *problems: Array) -> Solution:
    """Short problems along a first axis. The interior point takes what the simplex cannot prove."""
    count = len(problems[0])

    def one(index: Array | int) -> Solution:
        return fit_raw(*(part[index] for part in problems), exact=True)

    if count == 1:
        return Solution(*(field[None] for field in one(0)))
    if count < _MANY:
        return map_in_chunks(one, jnp.arange(count), call_bytes)
    *fields, proved = simplex.fit_short(*problems[:-1])
    solution = Solution._make([*fields, jnp.zeros(proved.shape, jnp.int32)])
    return redo(one, solution, ~proved.all(axis=1), call_bytes, cpu_width=8)


def fit_raw(
    Xt: Array, y: Array, taus: Array, weights: Array, bandwidth: Array, *, exact: bool
) -> Solution:
    """`fit_differentiably`, without its rules for `vmap` and `grad`."""
    # A GPU would otherwise round the factors of a float32 product to ten bits.
    with jax.default_matmul_precision("highest"):
        return fit_design(standard_design(Xt, weights), y, taus, bandwidth, exact)


def fit_design(
    design: StandardDesign,
    y: Array,
    taus: Array,
    bandwidth: Array,
    exact: bool,
    neighbour: Neighbour | None = None,
) -> Solution:
    """`fit_raw` on a design in standard form. On the host, a `neighbour` is a warm start."""
    xp = namespace(y)
    white = None if neighbour is None else neighbour.in_design(design)
    problem, units, status = standardise(
        design, y, None if white is None else white[len(white) // 2]
    )
    valid_bandwidth = xp.isfinite(bandwidth) & (bandwidth >= 0)
    status = xp.where(valid_bandwidth, status, Status.INVALID_BANDWIDTH.value)
    status = xp.where((taus > 0) & (taus < 1), status, Status.INVALID_TAU.value)
    valid = status == Status.CONVERGED.value
    taus = xp.where(valid, taus, xp.nan)
    starts = None if white is None else (white - units.centre) / units.y_scale
    if exact:
        fit = _engine(y).fit_exact(problem, taus, starts)
    else:
        known = starts is not None and xp.surely(xp.isfinite(starts).all())
        fit = fit_smoothed(problem, taus, bandwidth / units.y_scale, starts if known else None)
    if neighbour is not None and was_far(problem, taus, fit):
        return fit_design(design, y, taus, bandwidth, exact)
    status = xp.where(valid & ~fit.converged, Status.NOT_CONVERGED.value, status)
    return Solution(
        coef=xp.where((valid & fit.converged)[:, None], units.coef(fit.coef), xp.nan),
        loss=xp.where(valid, units.loss(fit.loss), xp.nan),
        gap=xp.where(valid, units.loss(fit.gap), xp.nan),
        iterations=fit.iterations,
        status=status.astype(xp.int32),
    )
