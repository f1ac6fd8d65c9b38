"""Quantiles via moments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.mmqr.fit import fit_mmqr
from jaxqr._estimators.mmqr.instrumented import fit_instrumented
from jaxqr._solver.groups import Groups
from jaxqr.functional._arrays import (
    as_bandwidths,
    as_codes,
    as_data,
    as_quantiles,
    check_enough_rows,
    precise,
)


class Moments(NamedTuple):
    """MM-QR's estimates, NaN if the fit failed.

    Attributes:
        coef: `location + q * scale`, with the shape `tau.shape + (p,)`.
        location: The coefficients of the mean, (p,).
        scale: The coefficients of the mean absolute residual, (p,).
        q: The quantiles of the residual over its scale, with the shape of `tau`.

    Examples:
        >>> import numpy as np
        >>> from jaxqr import functional
        >>> X = np.column_stack([np.ones(6), [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]])
        >>> fit = functional.mmqr(X, np.array([0.0, 1.0, 2.0, 0.0, 3.0, 6.0]), 0.9)
        >>> bool(np.allclose(fit.coef, fit.location + fit.q * fit.scale))
        True
    """

    coef: Array
    location: Array
    scale: Array
    q: Array


@precise
def mmqr(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    groups: Sequence[ArrayLike] = (),
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike = 0.0,
    instruments: ArrayLike | None = None,
) -> Moments:
    """`jaxqr.mmqr` on arrays.

    Args:
        X: The design, (n, p). As in `jaxqr.solve`, no constant is added; with `groups` it must hold
            none.
        y: The outcome, (n,).
        groups: A list with, for each set of fixed effects, the rows' labels, (n,). As JAX's
            arrays they must be integers.
        bandwidth: Above 0 it smooths `q`. It is in the units of the standardised residuals, whose
            mean absolute value is about one.
        instruments: If some columns of `X` are endogenous: the others, and the instruments, (n, l)
            with l at least p. It does not go with `groups`.

    Examples:
        >>> import numpy as np
        >>> from jaxqr import functional
        >>> X = np.column_stack([np.ones(6), [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]])
        >>> fit = functional.mmqr(X, np.array([0.0, 1.0, 2.0, 0.0, 3.0, 6.0]), 0.9)
        >>> [round(float(b), 2) for b in fit.coef]
        [2.0, 4.0]
    """
    y, weights, (X, Z) = as_data(y, weights, X=X, instruments=instruments)
    check_enough_rows(len(y), max(X.shape[1], Z.shape[1]))
    taus, shape = as_quantiles("tau", tau, y.dtype)
    if not isinstance(groups, list | tuple) or any(np.shape(g) != y.shape for g in groups):
        raise ValueError(
            f"groups must be a list of vectors of length {len(y)}, as in [firm, year]."
        )
    codes = tuple(map(as_codes, groups))
    widths = as_bandwidths(bandwidth, 1, "all quantiles", y.dtype)
    absorbed, width = Groups(codes, (len(y),) * len(codes)), None if widths is None else widths[0]
    if instruments is None:
        estimates = fit_mmqr(
            Rows(y, X[:, :0], X, Z, weights, None, absorbed), taus, width
        ).estimates
    else:
        _check_instruments(X, Z, absorbed)
        estimates = fit_instrumented(Rows(y, X, X[:, :0], Z, weights), taus, width).estimates
    location, scale, q, coef = estimates
    return Moments(coef.reshape(*shape, -1), location, scale, q.reshape(shape))


def _check_instruments(X: Array, Z: Array, groups: Groups) -> None:
    if groups:
        raise ValueError(
            "With both groups and instruments the fit has no derivative. Put the dummies in X and "
            "in instruments, or use jaxqr.mmqr."
        )
    if Z.shape[1] < X.shape[1]:
        raise ValueError(
            f"X has {X.shape[1]} columns, and instruments only {Z.shape[1]}. It must hold the "
            "exogenous columns of X too, such as the constant."
        )
