"""Inverse quantile regression at candidate effects (Chernozhukov and Hansen, 2006, 2008).

For a candidate `alpha`, `y - d @ alpha` is fitted on `x` and the instruments. At the true effect
the instruments' coefficients, `gamma`, are zero.

In the formulas, Psi = [x, z] is the design and J = sum_i w_i f_i Psi_i Psi_i'.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxqr._inference.adaptive_density import adaptive_density, design_reach
from jaxqr._inference.densities import (
    difference_density,
    kernel_density,
    local_spread,
    nearby_rows,
)
from jaxqr._inference.influence import covariance_of
from jaxqr._inference.regression import Bread, DensityRule, invert
from jaxqr._inference.rows import Rows, Sampling
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import in_batches
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.linalg import gram_function
from jaxqr._solver.core.problem import StandardDesign
from jaxqr._solver.core.solution import (
    clean_residuals,
    fitted_difference,
    residual_resolution,
    symmetric_score,
)
from jaxqr._solver.fits import fit_shifted, outcome_batch
from jaxqr._solver.fixed_effects.least_squares import WithinDesign, within_design


class InverseRegression(NamedTuple):
    """What the regressions of all candidates share.

    Attributes:
        y: The outcome, (n,).
        Dt: The endogenous variables, (k, n).
        Xt: The exogenous variables, (p, n).
        Zt: The instruments, (l, n).
        within: Psi in standard form.
    """

    y: Array
    Dt: Array
    Xt: Array
    Zt: Array
    within: WithinDesign
    rule: DensityRule
    sampling: Sampling

    @property
    def design(self) -> StandardDesign:
        return self.within.design

    @property
    def size(self) -> int:
        """The number of a candidate's coefficients, L + p + l."""
        return self.within.groups.size + len(self.design.Xt)

    @property
    def columns(self) -> Array:
        """Psi, transposed, (p + l, n)."""
        return namespace(self.Xt).concatenate([self.Xt, self.Zt])


class Candidate(NamedTuple):
    """A quantile, an effect `alpha`, (k,), and the fixed effects and coefficients of Psi.

    `coef`, (L + p + l,), is the start of a fit, or its result. A batch adds a first axis.
    """

    tau: Array
    alpha: Array
    coef: Array


class Assessment(NamedTuple):
    """The covariance of a candidate's fit, and its sensitivity to `alpha`.

    Attributes:
        bread: J^-1, the inverse Jacobian of the score.
        slopes: Minus the Jacobian of the coefficients in `alpha`, J^-1 sum_i w_i f_i Psi_i d_i',
            (p + l, k). It always uses a kernel estimate of f.
        precision: The inverse covariance of `gamma`, (l, l); NaN if `gamma` is not estimable.
        wald: The statistic for `gamma = 0`, which is `gamma @ precision @ gamma`.
        resolution: The size below which a residual is zero.
        nearby: On how many rows the density rests: see `nearby_rows`.
        column_effects: The fixed effects of Psi under the weights of J, (p + l, L).
    """

    bread: Bread
    slopes: Array
    precision: Array
    wald: Array
    resolution: Array
    nearby: Array
    column_effects: Array


@portable
def inverse_regression(rows: Rows, rule: DensityRule, sampling: Sampling) -> InverseRegression:
    """Prepare the design, once for all candidates."""
    within = within_design(rows.exogenous, rows.weight, rows.groups)
    return InverseRegression(rows.y, rows.d.T, rows.x.T, rows.z.T, within, rule, sampling)


def fit_candidates(inverse: InverseRegression, candidates: Candidate) -> Candidate:
    """The candidates with their exact fits. One whose quantile is NaN costs little."""
    return candidates._replace(coef=fit_shifted(inverse.within, inverse.y, inverse.Dt, candidates))


def assess(inverse: InverseRegression, fits: Candidate) -> Assessment:
    """The `Assessment` of each fit, along a first axis, which may be far from the truth.

    A discrete `d` then gives the residuals separate modes, which the bandwidth must not span.
    """
    return in_batches(_assess, (fits, None, None), outcome_batch(inverse.design), inverse, None)


def assess_estimates(
    inverse: InverseRegression, fits: Candidate, nid_coefs: Array | None, bandwidths: Array | None
) -> Assessment:
    """That of the estimates, which alone take the adaptive density.

    Args:
        nid_coefs: For the `nid` density, each one's coefficients at tau - b and tau + b,
            (fits, 2, L + p + l).
        bandwidths: Those of any smoothed equations, (fits,).
    """
    return in_batches(
        _assess, (fits, nid_coefs, bandwidths), outcome_batch(inverse.design), inverse, True
    )


@portable
def _assess(
    batch: tuple[Candidate, Any, Any], inverse: InverseRegression, final: Array | None
) -> Assessment:
    xp = namespace(inverse)
    design, rule, columns, p = inverse.design, inverse.rule, inverse.columns, len(inverse.Xt)
    weights, groups = design.weights, inverse.within.groups
    informative, size = inverse.within.informative(weights), len(columns) + groups.rank(weights)
    gram = gram_function(design.Xt, len(batch[0].tau))

    def bread_under(densities: Array) -> tuple[Bread, Array]:
        white, effects = inverse.within.under(densities)
        matrix = (white * densities) @ white.T if groups else gram(densities)
        return invert(matrix, design.transform), effects

    def one(fit: Candidate, nid_coefs: Array | None, bandwidth: Array | None) -> Assessment:
        y = inverse.y - fit.alpha @ inverse.Dt
        resolution = residual_resolution(y, weights)
        residual = clean_residuals(columns, y, fit.coef, resolution, groups)
        if final is not None and rule.kind == "adaptive":
            least = 0.0 if bandwidth is None else bandwidth * (bandwidth > resolution)
            reach = design_reach(inverse.within, informative)
            density = adaptive_density(
                residual, inverse.within, informative, reach, fit.tau, size, least
            )
        else:
            bound = local_spread(residual, weights) if final is None else xp.inf
            density = kernel_density(rule.kind, residual, weights, fit.tau, bound)
        nearby = nearby_rows(rule.kind, density, weights, size)
        # Only a kernel can tell what d is at the rows near the plane.
        near = (weights if rule.common else informative) * density
        bread, effects = bread_under(near)
        slopes = bread.solve(groups.removed(columns, effects) @ (near * inverse.Dt).T)
        if nid_coefs is not None:
            difference = fitted_difference(columns, nid_coefs[0], nid_coefs[1], resolution, groups)
            density = difference_density(difference, weights, fit.tau)
        if nid_coefs is not None or rule.common:
            bread, effects = bread_under(rule.weighted(density, weights, informative))

        independent = inverse.sampling.independent
        score = (
            xp.sqrt(fit.tau * (1 - fit.tau)) if independent else symmetric_score(residual, fit.tau)
        )
        on_gamma = bread.inverse[p:] @ groups.removed(columns, effects) * (weights * score)
        covariance, gamma = covariance_of(on_gamma, inverse.sampling), fit.coef[groups.size + p :]
        known = xp.all(bread.is_estimable(xp.eye(len(columns), dtype=y.dtype)[p:]))
        precision = xp.where(known, _inverse(covariance), xp.nan)
        wald = gamma @ precision @ gamma
        return Assessment(bread, slopes, precision, wald, resolution, nearby, effects)

    return xp.vmap(one)(*batch)


def _inverse(covariance: Array) -> Array:
    """The inverse, whatever the instruments' units."""
    xp = namespace(covariance)
    deviations = xp.sqrt(xp.diagonal(covariance))
    units = xp.outer(deviations, deviations)
    return xp.inv(covariance / units) / units


def sensitivity(slopes: Array, norm: Array) -> Array:
    """The matrix that maps `gamma` to the Gauss-Newton step in `alpha`, (k, l).

    It is (G'A G)^-1 G'A, where A is `norm`, (l, l), and G is the last l rows of
    `Assessment.slopes`. If l = k, that is G^-1.
    """
    xp = namespace(slopes)
    by_alpha = slopes[-len(norm) :]
    if by_alpha.shape[0] == by_alpha.shape[1]:
        return xp.inv(by_alpha)
    return xp.solve(by_alpha.T @ norm @ by_alpha, by_alpha.T @ norm)
