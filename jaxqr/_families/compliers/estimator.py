"""Quantile regression for compliers (Abadie, Angrist and Imbens, 2002).

With p = P(z = 1 | x), the weights kappa = 1 - d (1 - z) / (1 - p) - (1 - d) z / p pick out the
compliers. Some are negative, so the fit takes their expectation given y, d and x, which is the
chance of being one. That is estimated by least squares on a series, within each arm. What
the series misses would bias the fit, so a Newton step on the scores under the raw kappa follows.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr._families.compliers.standard_errors import (
    ComplierRows,
    biweight_bread,
    complier_influence,
    summed_scores,
)
from jaxqr._inference.influence import Influence
from jaxqr._inference.marginal import marginal
from jaxqr._inference.propensity import Propensity, balancing, fit_propensity, is_upper
from jaxqr._inference.regression import DensityRule, ScoreJacobian, score_jacobian
from jaxqr._inference.resampling import Resampler
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._model.contract import STATIC, Estimator, Precision
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import gram, positive_solver, whitening
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.fits import Regression, fit_linear, usual_bandwidth

Series = Literal["residual", "outcome"]
_RIDGE = 1e-12  # which the refinements take out again


class ComplierFit(NamedTuple):
    """The fits, what their standard errors need, and the share of compliers."""

    solution: Solution
    jacobian: ScoreJacobian | None
    compliers: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compliers(Estimator[ComplierFit]):
    """The coefficients of `x` and then of `d`, (quantiles, p + 1).

    Attributes:
        constant: Whether p is the same for all rows.
        series: With "outcome" it is the paper's estimator, which has no Newton step.
        density: "adaptive", the paper's "biweight", or None for a fit without standard errors.
    """

    taus: Any
    constant: bool = field(metadata=STATIC)
    series: Series = field(metadata=STATIC)
    degree: int = field(metadata=STATIC)
    density: str | None = field(metadata=STATIC)

    def kappa(self, rows: Rows) -> tuple[Array, Array, Propensity]:
        """kappa and its slope in the logit's index, both (n,); and the logit."""
        xp, treated, offered = namespace(rows), is_upper(rows.d[:, 0]), is_upper(rows.z[:, 0])
        Xt = xp.ones_like(rows.y)[None] if self.constant else rows.x.T
        logit = fit_propensity(Xt, offered, rows.weight)
        factors, slopes = balancing(logit)
        # An instrument that deters is one that encourages, with its codes swapped.
        deters = (rows.weight * treated) @ xp.where(offered, factors, -factors) < 0
        defying = factors * ((treated != offered) ^ deters)
        return 1 - defying, -defying * slopes, logit

    def basis(self, rows: Rows) -> Array:
        """The series' columns, (k, n)."""
        xp, Wt = namespace(rows), rows.regressors
        if self.series == "outcome":
            return xp.stack(_chebyshev((rows.y - rows.y.min()) / xp.ptp(rows.y), self.degree))
        # A fit's scores are x times a step in the residual, which the series should nearly span.
        # A smoothed median is unique, where an exact one often is not.
        data = Wt, rows.y, rows.weight
        median = fit_linear(Regression(*data), xp.array([0.5]), usual_bandwidth(*data)).coef[0]
        own = marginal(rows.y - median @ Wt, rows.weight)
        ranks = own.levels[own.places]
        powers = _chebyshev(ranks, self.degree)
        white = whitening(rows.x.T, rows.weight)[0].T @ rows.x.T
        return xp.stack([*powers, *white, *(own * powers[1] for own in white)])

    def fit(self, rows: Rows, sampling: Sampling) -> ComplierFit:
        return _fit(self, rows)

    def estimates(self, rows: Rows, fit: ComplierFit) -> Array:
        return fit.solution.coef

    def influence(self, rows: Rows, fit: ComplierFit, independent: bool) -> Influence:
        assert fit.jacobian is not None
        with np.errstate(all="ignore"):
            (kappa, moves, logit), Wt = self.kappa(rows), rows.regressors
            slopes = summed_scores(fit.jacobian, self.taus, Wt, logit.white * (rows.weight * moves))
            numbers: Any = np.arange(len(kappa))
            own = ComplierRows(Wt.T, rows.weight * kappa, logit.influence().T, numbers)
        return Influence(own, Partial(complier_influence, fit.jacobian, self.taus, slopes))

    @property
    def quantiles(self) -> dict[str, Any]:
        return {"tau": self.taus}

    def in_cell(self, cell: tuple[int, ...], fit: ComplierFit) -> Self:
        return replace(self, taus=self.taus[list(cell)])

    def precision(self, fit: ComplierFit) -> Precision:
        assert fit.jacobian is not None
        identity: Any = np.eye(fit.solution.coef.shape[1])
        with np.errstate(all="ignore"):
            estimable = fit.jacobian.bread.is_estimable(identity)
        return Precision(estimable, fit.jacobian.nearby[:, None])

    def resampler(self, rows: Rows, sampling: Sampling, fit: ComplierFit) -> Resampler:
        return Estimator.resampler(replace(self, density=None), rows, sampling, fit)


def _chebyshev(values: Array, degree: int) -> list[Array]:
    """The polynomials of some `values` between 0 and 1, up to that `degree`."""
    found = [namespace(values).ones_like(values), 2 * values - 1]
    while len(found) <= degree:
        found.append(2 * found[1] * found[-1] - found[-2])
    return found[: degree + 1]


def _projected(basis: Array, values: Array, weights: Array) -> Array:
    """The least-squares fit of `values`. The columns may be collinear."""
    matrix, fitted = gram(basis, weights), 0 * values
    solve = positive_solver(matrix + _RIDGE * matrix.trace() * namespace(basis).eye(len(basis)))
    for _ in range(3):
        fitted = fitted + solve(basis @ (weights * (values - fitted))) @ basis
    return fitted


@portable
def _fit(estimator: Compliers, rows: Rows) -> ComplierFit:
    xp, taus, treated = namespace(rows), estimator.taus, is_upper(rows.d[:, 0])
    kappa, Wt = estimator.kappa(rows)[0], rows.regressors
    basis = estimator.basis(rows)
    arms = (_projected(basis, kappa, rows.weight * own) for own in (treated, ~treated))
    weights = rows.weight * xp.maximum(xp.where(treated, *arms), 0)
    regression = Regression(Wt, rows.y, weights).standardised()
    solution, jacobian = fit_linear(regression, taus, None), None
    corrects = estimator.series == "residual"
    if corrects or estimator.density is not None:
        jacobian = score_jacobian(DensityRule("adaptive"), regression, taus, solution.coef, None)
    if jacobian is not None and corrects:
        missed = summed_scores(jacobian, taus, Wt, (rows.weight * kappa - weights)[None])
        step = jacobian.bread.solve(missed)[..., 0]
        solution = solution._replace(coef=solution.coef + step)
    if jacobian is not None and estimator.density == "biweight":
        residuals = rows.y - solution.coef @ Wt
        jacobian = jacobian._replace(bread=biweight_bread(Wt, residuals, weights, rows.weight))
    return ComplierFit(solution, jacobian, xp.average(kappa, weights=rows.weight))
