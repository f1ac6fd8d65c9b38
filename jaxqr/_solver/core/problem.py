"""A regression in standard form: white columns, and an outcome centred on a robust fit.

The design becomes X T, whose weighted mean of x x' is the identity. The outcome becomes (y - X T
centre) / y_scale. The algorithms' tolerances then hold in any units.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._runtime.arrays import namespace, on_host
from jaxqr._solver.core import across
from jaxqr._solver.core.across import take_rows
from jaxqr._solver.core.linalg import (
    column_sums,
    dot,
    epsilon,
    fitted,
    invert_factor,
    masked,
    triangular_factor,
)
from jaxqr._solver.core.order_statistics import SAMPLE_SIZE, centre_and_spread, sample_rows
from jaxqr._solver.core.solution import StandardFit, Status, audit, gap_rounding

_CENTRING_ROUNDS = 3
_WINSOR_SPREADS, _FARTHEST = 6.0, 1e3
_FEW_ROWS = 100_000
_LEAST_LOSS = 0.05  # in spreads, for each row; that of normal errors is over 2


class StandardDesign(NamedTuple):
    """The part of the standard form that does not depend on the outcome.

    The fields are those of `StandardProblem` and `Units`, and a `Status` code.
    """

    Xt: Array
    weights: Array
    root_leverage: Array
    sample: Array
    transform: Array
    weight_scale: Array
    status: Array


class StandardProblem(NamedTuple):
    """The data as the algorithms see them.

    Attributes:
        Xt: The white design, (p, n). A batch of windows has a first axis of fits.
        y: The residuals of a robust fit, in units of their spread, (n,) or (fits, n).
        weights: Weights whose positive members have mean one, (n,) or (fits, n).
        root_leverage: sqrt(x_i'x_i / p) in the white design, (n,). It measures how far a row's
            fitted value moves with the coefficients, and is about one at a typical row.
        noise: The rounding error in a typical `y`: a scalar, or (fits,).
        sample: The numbers of a few rows, drawn in proportion to their weights.
        shifts: For the host's draws, how far each one's last m columns lie from those of `Xt`,
            (fits, m, n). No draw's root leverage may then exceed the one given.
    """

    Xt: Array
    y: Array
    weights: Array
    root_leverage: Array
    noise: Array
    sample: Array
    shifts: Any = None

    def of_fit(self, index: Any) -> "StandardProblem":
        """The problem with that fit's own arrays alone, or on the host those fits'."""
        shared_axes = 2, 1, 1, 1, 0, 1, 2
        pairs = zip(self, shared_axes, strict=True)
        return StandardProblem(*(own[index] if np.ndim(own) > axes else own for own, axes in pairs))

    def fitted(self, coef: Array) -> Array:
        """X coef, (..., n)."""
        values = fitted(coef, self.Xt)
        if self.shifts is None:
            return values
        shifted = fitted(coef[..., -self.shifts.shape[1] :], self.shifts)
        shifted += values
        return shifted

    def sums(self, values: Array) -> Array:
        """X' values, (..., p), for `values` of the shape (..., n)."""
        sums = column_sums(self.Xt, values)
        if self.shifts is not None:
            sums[:, -self.shifts.shape[1] :] += column_sums(self.shifts, values)
        return sums

    def rounding(self, coef: Array) -> Array:
        """That in a typical row's term of the duality gap, (..., 1), for `coef`, (..., p)."""
        return gap_rounding(self.noise, dot(coef, coef) ** 0.5)[..., None]

    def audit(self, tau: Array, coef: Array, above: Array, below: Array) -> Array:
        """The `audit` of these rows."""
        residual, scales = self.y - self.fitted(coef), (self.weights, self.root_leverage)
        return audit(residual, tau, (above, below), *scales, self.rounding(coef))


class Units(NamedTuple):
    """The map from the standard form to the caller's units.

    Attributes:
        transform: The upper triangular T that whitens the design, (p, p).
        centre: The robust fit's coefficients on the white design, (p,).
        y_scale: The spread of its residuals.
        weight_scale: The mean of the positive weights.
    """

    transform: Array
    centre: Array
    y_scale: Array
    weight_scale: Array

    def coef(self, standard: Array) -> Array:
        """The coefficients of the caller's columns, T (centre + y_scale * standard), (..., p)."""
        return (self.centre + self.y_scale[..., None] * standard) @ self.transform.T

    def standard(self, coef: Array) -> Array:
        """The inverse of `coef`."""
        white = namespace(coef, self.transform).solve_triangular(self.transform, coef.T).T
        return (white - self.centre) / self.y_scale[..., None]

    def loss(self, standard: Array) -> Array:
        """A loss in the caller's units."""
        return standard * self.y_scale * self.weight_scale


class Neighbour(NamedTuple):
    """A warm start: a similar problem's `coef`, (quantiles, p), and its `Xt` if that differs."""

    coef: Array
    Xt: Array | None = None

    def in_design(self, design: StandardDesign) -> Array:
        """The coefficients of the white columns whose fitted values come nearest to its own."""
        if self.Xt is None:
            return namespace(design).solve_triangular(design.transform, self.coef.T).T
        weighted = self.Xt if (design.weights == 1).all() else self.Xt * design.weights
        return self.coef @ weighted.dot(design.Xt.T) / design.weights.sum()


def standard_design(Xt: Array, weights: Array) -> StandardDesign:
    """Whiten the design `Xt`, (p, n), under `weights`, (n,), and check both."""
    xp = namespace(Xt)
    n = across.count(len(weights))
    total, used = across.total((xp.sum(weights), xp.sum(weights > 0, dtype=Xt.dtype)))
    valid_weights = ~across.anywhere(~(xp.isfinite(weights) & (weights >= 0))) & (used > 0)
    weight_scale = total / used
    weights = weights / weight_scale
    factor = across.joint_factor(triangular_factor(Xt, weights / used))
    transform, full_rank = invert_factor(factor, n)
    status = xp.select(
        [~valid_weights, ~xp.all(xp.isfinite(factor)), ~full_rank],
        [Status.INVALID_WEIGHTS.value, Status.NOT_FINITE.value, Status.RANK_DEFICIENT.value],
        Status.CONVERGED.value,
    )
    Xt = masked(transform.T @ Xt, weights > 0)
    root_leverage = xp.maximum(
        xp.sqrt(
            xp.einsum("pn,pn->n", Xt, Xt) / len(Xt) if on_host(Xt) else xp.mean(Xt * Xt, axis=0)
        ),
        1e-3,
    )
    # In a short problem, sorting a full sample would take longer than the fit.
    sample = sample_rows(weights, min(SAMPLE_SIZE, 24 + n // 8))
    return StandardDesign(Xt, weights, root_leverage, sample, transform, weight_scale, status)


def standardise(
    design: StandardDesign, y: Array, near: Array | None = None
) -> tuple[StandardProblem, Units, Array]:
    """The standard form of `y`, (n,), its units, and a status that says if it can be fitted.

    On the host, coefficients of the white design that lie `near` a fit, (p,), replace the robust
    fit as the centre.
    """
    xp = namespace(design.Xt)
    Xt, weights, root_leverage, sample, transform, weight_scale, status = design
    y = masked(y, weights > 0)
    unusable = across.anywhere(~xp.isfinite(y)) & (status != Status.INVALID_WEIGHTS.value)
    centre, y_scale, noise = _robust_fit(Xt, y, weights, sample, near)
    residual = (y - centre @ Xt) / y_scale[..., None]
    return (
        StandardProblem(Xt, residual, weights, root_leverage, noise / y_scale, sample),
        Units(transform, centre, y_scale, weight_scale),
        xp.where(unusable, Status.NOT_FINITE.value, status),
    )


def was_far(problem: StandardProblem, taus: Array, fit: StandardFit) -> bool:
    """Whether `near` was so poor a centre that it cost digits, or made the tolerances too wide."""
    tiny = fit.loss < _LEAST_LOSS * taus * (1 - taus) * problem.weights.sum()
    return bool(tiny.any() or (abs(fit.coef) > _FARTHEST).any())


def _robust_fit(
    Xt: Array, y: Array, weights: Array, sample: Array, near: Array | None
) -> tuple[Array, Array, Array]:
    """Least squares on winsorised residuals: its coefficients, their spread, and y's rounding."""
    xp, share = namespace(y), weights / across.total(weights.sum())
    if near is not None and on_host(near):
        noise = epsilon(y) * xp.sqrt(dot(near, near))
        _, spread = centre_and_spread(y[..., sample] - near @ Xt[:, sample], 16 * noise)
        if (spread > 0).all():
            return near, spread, noise

    def refit(round_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coef, _, noise = state
        residual = y - coef @ Xt
        middle, spread = centre_and_spread(across.take(residual, sample), 16 * noise)
        # All of the sample is tied: take the rows that it missed, or else any unit at all.
        missed = across.total(dot(xp.abs(residual - middle[..., None]), share))
        spread = xp.maximum(xp.where(spread > 0, spread, missed), 16 * noise)
        spread = xp.where(spread > 0, spread, xp.where(middle != 0, xp.abs(middle), 1))
        if xp.surely(round_ == _CENTRING_ROUNDS):
            return coef, spread, noise
        limits = ((middle + side * _WINSOR_SPREADS * spread)[..., None] for side in (-1, 1))
        step = across.total(column_sums(Xt, share * residual.clip(*limits)))
        coef = coef + xp.where(round_ < _CENTRING_ROUNDS, step, 0)
        return coef, spread, epsilon(y) * xp.sqrt(dot(coef, coef))

    zero, origin = (xp.zeros(y.shape[:-1] + last, y.dtype) for last in ((), (len(Xt),)))
    return xp.fori_loop(0, _CENTRING_ROUNDS + 1, refit, (origin, zero, zero))


def location_scale_fit(problem: StandardProblem, tau: Any, at: Any) -> tuple[Any, Any]:
    """On the host, the fits, (fits, p), if the columns only shift and scale the outcome.

    With them comes whether each serves: on the rows `at`, its score is near sampling error.
    """
    Xt, y, weights, *_ = problem
    scale = Xt.dot(weights * np.minimum(abs(y), _WINSOR_SPREADS)) / weights.sum()
    rows = (
        slice(None)
        if len(y) < 8 * len(at) and weights.min() == 1
        else sample_rows(weights, 4 * len(at))
    )
    spreads = scale @ Xt[:, rows]
    errors = np.sort((y[rows] / np.maximum(spreads, 0.1 * spreads.mean())).astype(np.float32))
    coef = np.outer(errors[(np.nan_to_num(tau) * len(errors)).astype(int)], scale)
    sample = Xt.take(at, 1)
    score = column_sums(sample, tau[:, None] - (y[at] < coef @ sample))
    chance = tau * (1 - tau) * len(at) * (len(Xt) + 6 * len(Xt) ** 0.5)
    # On few rows, further steps from a rougher start cost less than the fit to a sample does.
    return coef, dot(score, score) < chance * max(_FEW_ROWS / len(y), 1)


def rough_quantile_fit(problem: StandardProblem, tau: Array) -> tuple[Array, Array]:
    """A cold start: coefficients, (p,), that shift the plane towards `tau`, and a bandwidth.

    Both come from the order statistics of `y` in the problem's sample.
    """
    xp = namespace(problem.y)
    sorted_y = xp.sort(across.take(problem.y, problem.sample))
    size = sorted_y.shape[-1]

    def quantile(level: Array) -> Array:
        at = (level * size).astype(xp.int32).clip(0, size - 1)
        return take_rows(sorted_y, at[..., None])[..., 0]

    sums = column_sums(problem.Xt, problem.weights), problem.weights.sum(-1, keepdims=True)
    constant = xp.divide(*across.total(sums))
    half_width = xp.clip(xp.minimum(tau, 1 - tau) / 2, 0.02, 0.125)
    level = xp.clip(tau, 2 * half_width, 1 - 2 * half_width)
    bandwidth = (quantile(level + half_width) - quantile(level - half_width)) / 2
    return constant * quantile(level)[..., None], xp.maximum(bandwidth, 0.25)
