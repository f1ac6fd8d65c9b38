"""The standard form of a penalised regression.

The columns without a penalty are made white. The others are taken less their fit on those, and
scaled to unit length. That changes their coefficients only by a factor, so zeros stay zeros.
"""

from typing import NamedTuple

from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._solver.core.linalg import epsilon, invert_factor, masked, triangular_factor
from jaxqr._solver.core.order_statistics import SAMPLE_SIZE, sample_rows
from jaxqr._solver.core.problem import StandardDesign, StandardProblem, Units, standardise
from jaxqr._solver.core.solution import Solution, StandardFit, Status


class Setting(NamedTuple):
    """One fit's quantile and bandwidth, and its penalties, each (p,) or None."""

    tau: Array
    bandwidth: Array
    lasso: Array | None
    ridge: Array | None

    @property
    def penalties(self) -> list[Array]:
        return [own for own in (self.lasso, self.ridge) if own is not None]

    @property
    def free(self) -> Array:
        """Which columns have no penalty."""
        return namespace(self).stack(self.penalties).max(axis=0) == 0

    def cost(self, coef: Array) -> Array:
        """The penalties' part of the loss."""
        pairs = (self.lasso, abs(coef)), (self.ridge, coef * coef / 2)
        return sum((own @ size for own, size in pairs if own is not None), 0 * self.tau)


class Form(NamedTuple):
    """The problem, its units, and a `Status` code. `units.transform` is not triangular."""

    problem: StandardProblem
    units: Units
    status: Array

    def checked(self, setting: Setting) -> Array:
        """The status with which a fit begins."""
        xp, (tau, width, *_) = namespace(setting), setting
        given = xp.stack(setting.penalties)
        valid = {
            Status.INVALID_TAU.value: (tau > 0) & (tau < 1),
            Status.INVALID_PENALTY.value: (xp.isfinite(given) & (given >= 0)).all(),
            Status.INVALID_BANDWIDTH.value: xp.isfinite(width) & (width >= 0),
        }
        return xp.select([~own for own in valid.values()], list(valid), self.status)

    def standard(self, setting: Setting) -> Setting:
        """In standard units, with a quantile of NaN if it cannot be fitted."""
        xp, (tau, width, lasso, ridge), units = namespace(setting), setting, self.units
        scale = units.transform.diagonal()
        if lasso is not None:
            # No column's score can reach this.
            lasso = xp.minimum(lasso * scale / units.weight_scale, 2 * self.problem.weights.sum())
        if ridge is not None:
            ridge = ridge * scale * scale * units.y_scale / units.weight_scale
        valid = self.checked(setting) == Status.CONVERGED.value
        return Setting(xp.where(valid, tau, xp.nan), width / units.y_scale, lasso, ridge)

    def solution(self, setting: Setting, fit: StandardFit) -> Solution:
        """The fit in the caller's units."""
        xp, status = namespace(setting), self.checked(setting)
        valid = status == Status.CONVERGED.value
        return Solution(
            xp.where(valid & fit.converged, self.units.coef(fit.coef), xp.nan),
            xp.where(valid, self.units.loss(fit.loss), xp.nan),
            xp.where(valid, self.units.loss(fit.gap), xp.nan),
            xp.asarray(fit.iterations, xp.int32),
            xp.where(valid & ~fit.converged, Status.NOT_CONVERGED.value, status).astype(xp.int32),
        )


def standard_form(Xt: Array, y: Array, weights: Array, free: Array) -> Form:
    """That of `Xt`, (p, n), whose `free` columns, (p,), have no penalty."""
    xp, n, used = namespace(Xt), len(y), weights > 0
    Xt, share = masked(Xt, used), weights / weights.sum()
    own, others = xp.where(free[:, None], Xt, 0), xp.where(free[:, None], 0, Xt)
    penalised = (~free).astype(Xt.dtype)
    factor = triangular_factor(xp.hstack([own, xp.diag(penalised)]), xp.hstack([share, penalised]))
    whitening, full_rank = invert_factor(factor, n)
    whitening = xp.where(free[:, None] & free, whitening, 0)
    white = whitening.T @ own
    loadings = (white * share) @ others.T
    rest = others - loadings.T @ white
    size, whole = (xp.sqrt((columns * columns) @ share) for columns in (rest, others))
    varies = size > 64 * epsilon(Xt) * whole
    scale = 1 / xp.where(varies, size, xp.where(whole > 0, whole, 1))
    transform = (whitening - whitening @ loadings + xp.diag(penalised)) * scale

    valid_weights = (xp.isfinite(weights) & (weights >= 0)).all() & used.any()
    status = xp.select(
        [~valid_weights, ~xp.isfinite(Xt).all(), ~full_rank],
        [Status.INVALID_WEIGHTS.value, Status.NOT_FINITE.value, Status.RANK_DEFICIENT.value],
        Status.CONVERGED.value,
    )
    unit = weights.sum() / used.sum().astype(Xt.dtype)
    sample = sample_rows(weights / unit, min(SAMPLE_SIZE, 24 + n // 8))
    design = StandardDesign(white, weights / unit, xp.ones_like(y), sample, transform, unit, status)
    problem, units, status = standardise(design, y)
    return Form(problem._replace(Xt=white + rest * (varies * scale)[:, None]), units, status)
