"""Quantile regression (Koenker and Bassett, 1978), as the driver runs it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.quantreg.standard_errors import iid_root, iid_variances, regression_influence
from jaxqr._inference.influence import Influence
from jaxqr._inference.regression import FitMethod, RegressionFit, fit_regression
from jaxqr._inference.resampling import HOST_DRAWS, Resampler
from jaxqr._inference.rows import Rows, Sampling, reweighted
from jaxqr._inference.short_panels import Correction, Panel, exact_correction
from jaxqr._model.contract import EffectMoments, Estimator, KnownCovariance, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import compiled
from jaxqr._solver.core.problem import Neighbour
from jaxqr._solver.core.screening import scatter
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fits import Regression, fit_draws
from jaxqr._solver.nonlinear.fit import fit_nonlinear

JITTERS = 10  # draws


class Function(Protocol):
    """A static pytree: a quantile at one row, from the coefficients and the row's `x`."""

    @property
    def linear(self) -> bool: ...

    def __call__(self, coef: Array, values: list[Array]) -> Array: ...


class OneEquation(NamedTuple):
    """A `QuantileModel` of `y`: by a `function` of `x`, or else on its columns as they are."""

    function: Function | None
    start: Any
    rows: Rows

    @property
    def is_linear(self) -> bool:
        return self.function is None or self.function.linear

    def regression(self, coef: Array | None = None) -> Regression:
        Xt, y = self.rows.x.T, self.rows.y
        if self.function is not None:
            Xt, y = _linearised(self.function, self.start if coef is None else coef, self.rows)
        return Regression(Xt, y, self.rows.weight, self.rows.groups, None, self.rows.censoring)

    def solve(self, taus: Array, weights: Array) -> Solution:
        return _solve(self, taus, weights)

    def generated(self, coefs: Array) -> tuple[tuple[()], None]:
        return (), None


@compiled
def function_values(function: Function, coefs: Array, x: Array) -> Array:
    """The quantiles at each row of `x` under each of `coefs`, (rows, fits)."""
    return jax.vmap(lambda row: jax.vmap(lambda coef: function(coef, list(row)))(coefs))(x)


@compiled
def _linearised(function: Function, coef: Array, rows: Rows) -> tuple[Array, Array]:
    def at_row(y: Array, x: Array) -> tuple[Array, Array]:
        value, columns = jax.value_and_grad(function)(at, list(x))
        return columns, y - value + (0 if function.linear else at @ columns)

    at = jnp.zeros_like(coef) if function.linear else coef
    return jax.vmap(at_row, out_axes=-1)(rows.y, rows.x)


@compiled
def _solve(model: OneEquation, taus: Array, weights: Array) -> Solution:
    function, start, rows = model
    assert function is not None

    def residuals(coef: Array) -> Array:
        return rows.y - jax.vmap(lambda x: function(coef, list(x)))(rows.x)

    return fit_nonlinear(residuals, weights, taus, start)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuantReg(Estimator[RegressionFit]):
    """The coefficients that minimise sum_i w_i rho(y_i - q(x_i)), (quantiles, p).

    Attributes:
        bandwidth: That by which the loss is smoothed, if it is: one, or one for each quantile.
        function: q, and its `start`, if it is not x'coef.
        jitter: The step of a discrete outcome: see `JitteredQuantReg`.
    """

    taus: Any
    method: FitMethod
    bandwidth: Any = None
    function: Function | None = None
    start: Any = None
    jitter: Any = None

    def model(self, rows: Rows) -> OneEquation:
        return OneEquation(self.function, self.start, rows)

    def fit(self, rows: Rows, sampling: Sampling) -> RegressionFit:
        return fit_regression(self.model(rows), self.taus, self.bandwidth, self.method)[0]

    def estimates(self, rows: Rows, fit: RegressionFit) -> Array:
        return fit.solution.coef

    def influence(self, rows: Rows, fit: RegressionFit, independent: bool) -> Influence:
        numbered = rows, namespace(rows).arange(len(rows.y))
        return Influence(numbered, Partial(_influence, self, fit, independent))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: RegressionFit) -> Self:
        return self.at_quantiles(self.taus[list(cell)])

    def at_quantiles(self, taus: np.ndarray) -> Self:
        """With other quantiles, between which it interpolates their own bandwidths."""
        widths, order = self.bandwidth, np.argsort(self.taus)
        if np.ndim(widths):
            widths = np.interp(taus, self.taus[order], widths[order])
        return replace(self, taus=taus, bandwidth=widths)

    def precision(self, fit: RegressionFit) -> Precision:
        jacobian, identity = (
            fit.score_jacobian,
            np.eye(fit.solution.coef.shape[1], dtype=self.taus.dtype),
        )
        with np.errstate(all="ignore"):
            estimable = jacobian.bread.is_estimable(cast(Array, identity))
        taus = namespace(fit).broadcast_to(self.taus[:, None], estimable.shape)
        return Precision(estimable, jacobian.nearby[:, None], iid_quantiles=taus)

    def known_covariance(
        self, rows: Rows, fit: RegressionFit, independent: bool
    ) -> KnownCovariance:
        known = independent and self.model(rows).is_linear and not rows.groups
        if known and rows.censoring:
            return KnownCovariance(moments=EffectMoments(iid_variances(rows, fit, self.taus)))
        return KnownCovariance(None, iid_root(self.model(rows), fit, self.taus) if known else None)

    def resampler(self, rows: Rows, sampling: Sampling, fit: RegressionFit) -> Resampler:
        coef = fit.solution.coef
        draw_bytes = 8 * len(rows.y) * (4 * coef.shape[1] + len(coef))
        plain = Resampler(Partial(_in_draws, self, rows, coef), draw_bytes)
        if not self.draws_share_design(rows):
            return plain
        # The host's batch holds only the rows near the fit.
        return plain._replace(shortcut=Resampler(plain.estimate, 8 * 6 * len(rows.y), HOST_DRAWS))

    def draws_share_design(self, rows: Rows) -> bool:
        """Whether a batch of refits is one problem for the solver."""
        plain = self.bandwidth is None and not (
            self.method.optimal_weights or rows.groups or rows.censoring
        )
        return plain and self.model(rows).is_linear

    def panel_correction(self, rows: Rows, fit: RegressionFit, panel: Panel) -> Correction:
        if fit.weighting is not None:
            rows = rows._replace(weight=fit.weighting.weights(self.model(rows)))
        return exact_correction(rows, self.taus, panel)

    def restricted(self, rows: Rows, fit: RegressionFit, change: Callable[..., Any]) -> Any:
        return change(self.model(rows).regression(), self.taus, fit.solution.coef)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JitteredQuantReg(QuantReg):
    """The mean of the fits to y + jitter u, for uniform u (Machado and Santos Silva, 2005).

    A row's draws are evenly spaced, so the mean hardly depends on them. The fit's `linearisation`
    has a first axis of draws.
    """

    def fit(self, rows: Rows, sampling: Sampling) -> RegressionFit:
        xp = namespace(rows)
        fits = xp.map(
            lambda draw: QuantReg.fit(self, self._drawn(rows, draw), sampling), xp.arange(JITTERS)
        )
        mean = jax.tree.map(lambda own: own.mean(axis=0), fits._replace(linearisation=None))
        solution = mean.solution._replace(status=fits.solution.status.max(axis=0))
        return mean._replace(solution=solution, linearisation=fits.linearisation)

    def _drawn(self, rows: Rows, draw: Any) -> Rows:
        noise = (scatter(namespace(rows).arange(len(rows.y))) + draw / JITTERS) % 1
        return rows._replace(y=rows.y + (self.jitter * noise).astype(rows.y.dtype))

    def influence(self, rows: Rows, fit: RegressionFit, independent: bool) -> Influence:
        numbered = rows, namespace(rows).arange(len(rows.y))
        return Influence(numbered, Partial(_mean_influence, self, fit))

    def precision(self, fit: RegressionFit) -> Precision:
        first = namespace(fit).take_items(fit.linearisation, 0)
        return super().precision(fit._replace(linearisation=first))._replace(iid_quantiles=None)

    def known_covariance(
        self, rows: Rows, fit: RegressionFit, independent: bool
    ) -> KnownCovariance:
        return KnownCovariance()

    def resampler(self, rows: Rows, sampling: Sampling, fit: RegressionFit) -> Resampler:
        refit = replace(self, method=replace(self.method, density=None))
        return Estimator.resampler(refit, rows, sampling, fit)

    def panel_correction(self, rows: Rows, fit: RegressionFit, panel: Panel) -> Correction:
        return super().panel_correction(self._drawn(rows, 0), fit, panel)


def _mean_influence(estimator: QuantReg, fit: RegressionFit, block: tuple[Rows, Array]) -> Array:
    def add(draw: Array, total: Array) -> Array:
        own = fit._replace(linearisation=xp.take_items(fit.linearisation, draw))
        return total + _influence(estimator, own, xp.array(False), block) / JITTERS

    xp, coef = namespace(block), fit.solution.coef
    return xp.fori_loop(0, JITTERS, add, xp.zeros((*coef.shape, len(block[1])), coef.dtype))


def _influence(
    estimator: QuantReg, fit: RegressionFit, independent: Array, block: tuple[Rows, Array]
) -> Array:
    rows, numbers = block
    return regression_influence(estimator.model(rows), fit, estimator.taus, numbers, independent)


def _in_draws(estimator: QuantReg, rows: Rows, coef: Array, multipliers: Array) -> Array:
    """The fits under each row of `multipliers`. The original `coef` is only a warm start."""
    taus, bandwidth, model = estimator.taus, estimator.bandwidth, estimator.model(rows)
    method = replace(estimator.method, density=None)
    if estimator.draws_share_design(rows):
        return fit_draws(model.regression(), taus, coef, multipliers)

    def one(factors: Array) -> Array:
        own = estimator.model(reweighted(rows, factors))
        return fit_regression(own, taus, bandwidth, method, Neighbour(coef))[0].solution.coef

    return namespace(multipliers).map(one, multipliers)
