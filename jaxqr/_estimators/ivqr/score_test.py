"""The rank score test of a candidate effect (Gutenbrunner, Jurečková, Koenker and Portnoy, 1993).

`y - d @ alpha` is fitted on `x` alone. With psi for its scores, and z less its projection on `x`
under the residual's density, the statistic is S' Var(S)^-1 S, where S = sum_i w_i z_i psi_i.

Wald's statistic divides by the density, which far from the truth can vanish between the groups that
a discrete `d` makes. This one does not, so it goes on rejecting there.
"""

from jax import Array

from jaxqr._estimators.ivqr.candidates import Candidate, Family
from jaxqr._inference.densities import kernel_density
from jaxqr._inference.influence import covariance_of
from jaxqr._inference.rows import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import map_fits
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.losses import symmetric_score
from jaxqr._solver.core.solution import clean_residuals, residual_resolution
from jaxqr._solver.fixed_effects.least_squares import absorb_each

_LEAST_DENSITY = 0.01  # of the mean one, so that every column has a projection


@portable
def score_statistics(restricted: Family, fits: Candidate, rows: Rows) -> Array:
    """One for each of the `fits` of a family that has no instruments. `rows` has them."""
    xp, weights, groups = namespace(rows), restricted.design.weights, rows.groups
    p, share = len(restricted.Xt), weights / weights.sum()
    columns = xp.concatenate([restricted.design.Xt, rows.z.T])

    def one(fit: Candidate) -> Array:
        y = rows.y - fit.alpha @ restricted.Dt
        resolution = residual_resolution(y, weights)
        residual = clean_residuals(restricted.Xt, y, fit.coef, resolution, groups)
        density = kernel_density("silverman", residual, weights, fit.tau)
        density = xp.nan_to_num(density / (density @ share), nan=1) + _LEAST_DENSITY
        # Scores that add up to zero, as the dual's do, however many rows lie on the fit.
        scores = symmetric_score(residual, fit.tau) / density
        near = share * density
        within = absorb_each(xp.concatenate([columns, scores[None]]), groups, near).rest
        X, rest = within[:p], within[p:]
        rest = rest - xp.solve((X * near) @ X.T, (X * near) @ rest.T).T @ X
        terms = rest[:-1] * rest[-1] * near
        total = terms.sum(axis=1)
        covariance = covariance_of(terms - xp.outer(total, share), restricted.sampling)
        units = xp.sqrt(xp.diagonal(covariance))
        return total / units @ xp.solve(covariance / xp.outer(units, units), total / units)

    return map_fits(one, fits, 4 * columns.size * rows.y.dtype.itemsize)
