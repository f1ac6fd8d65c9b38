"""Two-stage least squares, which gives IVQR its instruments and the start of its search."""

from typing import NamedTuple

from jax import Array

from jaxqr._estimators.estimator import Rows
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.staging import staged
from jaxqr._solver.least_squares import least_squares
from jaxqr._solver.robust import centre_and_spread, sample_rows

_OUTLIER = 50  # in median distances from the median residual
_WINSORISING_ROUNDS = 4


@staged
def projected(rows: Rows) -> Rows:
    """The rows with `z` replaced by the least-squares fit of `d` on `x` and `z`, (n, k)."""
    return rows._replace(
        z=least_squares(rows.exogenous, rows.weight, rows.groups).fitted(rows.d.T).T
    )


class TwoStageLeastSquares(NamedTuple):
    """The coefficients, (L + p + k,), and the iid covariance of those of `d`, (k, k)."""

    coef: Array
    covariance: Array


@staged
def two_stage_least_squares(rows: Rows) -> TwoStageLeastSquares:
    """Weighted least squares of `y` on `x` and the `projected` `d`."""
    share, p = rows.weight / rows.weight.sum(), rows.x.shape[1]
    second = least_squares(projected(rows).exogenous, share, rows.groups)
    coef = second.with_effects(rows.y)
    variance = (rows.y - rows.groups.fitted(coef, rows.regressors)) ** 2 @ share
    return TwoStageLeastSquares(coef, variance * (share @ share) * second.inverse[p:, p:])


@staged
def winsorised(rows: Rows) -> Rows:
    """The rows with outliers in `y` winsorised, so that least squares can start a search."""
    xp = namespace(rows)
    sample = sample_rows(rows.weight)
    second = least_squares(projected(rows).exogenous, rows.weight, rows.groups)

    def pull_in(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        fitted = state[0]
        middle, spread = centre_and_spread((rows.y - fitted)[sample])
        limit = xp.where(spread > 0, _OUTLIER * spread, xp.inf)
        y = xp.clip(rows.y, fitted + middle - limit, fitted + middle + limit)
        return rows.groups.fitted(second.with_effects(y), rows.regressors), y

    start = xp.zeros_like(rows.y), rows.y
    return rows._replace(y=xp.fori_loop(0, _WINSORISING_ROUNDS, pull_in, start)[1])
