"""Quantile regression with standard errors, for a continuous, censored or discrete outcome."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._families.quantreg.estimator import JitteredQuantReg, QuantReg
from jaxqr._inference.regression import FitMethod
from jaxqr._inference.rows import Rows
from jaxqr._solver.core.groups import as_groups
from jaxqr._solver.fits import usual_bandwidth
from jaxqr._solver.solve import is_auto
from jaxqr.functional._arrays import (
    as_bandwidths,
    as_data,
    as_quantiles,
    check_enough_rows,
    precise,
    with_bounds,
)
from jaxqr.functional._standard_errors import (
    DEFAULT_DENSITY,
    Job,
    WithErrors,
    as_clusters,
    run,
    sampling_by,
    shaped_as,
)


class Fits(NamedTuple):
    """Quantile regressions: `coef` has the shape `tau.shape + (p,)`, and is NaN if a fit failed.

    Examples:
        >>> import numpy as np
        >>> from jaxqr import functional
        >>> functional.quantreg(np.ones((5, 1)), np.arange(5.0), [0.3, 0.5]).coef.shape
        (2, 1)
    """

    coef: Array

    @property
    def converged(self) -> Array:
        """Whether each quantile has estimates.

        Examples:
            >>> import numpy as np
            >>> from jaxqr import functional
            >>> functional.Fits(np.array([[1.0], [np.nan]])).converged.tolist()
            [True, False]
        """
        return jnp.isfinite(self.coef).all(axis=-1)


@precise
def quantreg(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike | Literal["auto"] = 0.0,
    groups: Sequence[ArrayLike] = (),
    censor_below: ArrayLike | None = None,
    censor_above: ArrayLike | None = None,
    jitter: bool | float = False,
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
) -> Fits | WithErrors:
    """`jaxqr.quantreg` on arrays. The first arguments are those of `jaxqr.solve`.

    Args:
        censor_below: The lower bound of a censored `y`: one number, or (n,).
        censor_above: Likewise, the upper one.
        jitter: The step of a discrete `y`; True stands for one.
        std_errors: As for `control_variate`, and so is `cluster`.

    Examples:
        >>> import numpy as np
        >>> from jaxqr import functional
        >>> x, error = np.random.default_rng(0).normal(size=(2, 300))
        >>> X, y = np.column_stack([np.ones(300), x]), np.maximum(2 * x + error / 4, 0)
        >>> round(float(functional.quantreg(X, y, censor_below=0).coef[1]))
        2
    """
    y, weights, (X,) = as_data(y, weights, X=X)
    check_enough_rows(*X.shape)
    (taus, shape), absorbed = as_quantiles("tau", tau, y.dtype), as_groups(groups, len(y))
    if is_auto(bandwidth):
        bandwidth = usual_bandwidth(X.T, y, weights, absorbed)
    widths, rows = as_bandwidths(bandwidth, shape, y.dtype), Rows(y, X[:, :0], X, X[:, :0], weights)
    others = {"groups": absorbed, "bandwidth": widths is not None, "jitter": jitter}
    rows = with_bounds(rows._replace(groups=absorbed), censor_below, censor_above, **others)
    estimator = QuantReg(taus, FitMethod(density=DEFAULT_DENSITY if std_errors else None), widths)
    if jitter:
        estimator = replace(
            JitteredQuantReg(**vars(estimator)), jitter=jnp.asarray(jitter, y.dtype)
        )
    clusters = as_clusters(cluster, len(y), std_errors, absorbed)
    found = run(Job(coefs_alone, (0,), std_errors), estimator, rows, clusters)
    return shaped_as(lambda coef: Fits(coef.reshape(*shape, -1)), *found)


def coefs_alone(estimator: QuantReg, rows: Rows) -> list[Array]:
    return [estimator.fit(rows, sampling_by(None, len(rows.y))).solution.coef]
