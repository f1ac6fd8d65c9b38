"""The linear models with endogenous columns."""

from typing import Any, Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._estimators.estimator import Rows
from jaxqr._estimators.first_stages import FirstStage, is_first_stage
from jaxqr._estimators.ivqr.estimator import IVQR, fit_ivqr
from jaxqr._estimators.regression import DensityRule
from jaxqr._estimators.two_stage.fit import TwoStageOptions, fit_two_stage
from jaxqr._inference.influence import Sampling
from jaxqr.functional._arrays import as_bandwidths, as_quantiles, as_rows, check_choice, precise


class Coefficients(NamedTuple):
    """A linear model's coefficients, NaN where the fit failed.

    Attributes:
        d: The coefficients of the k endogenous variables, with the shape `tau.shape + (k,)`, or
            `tau.shape` if `d` was a vector.
        x: The coefficients of the p exogenous variables, with the shape `tau.shape + (p,)`.
        intercept: The intercept, with the shape of `tau`.

    Examples:
        >>> from jaxqr import functional, simulate
        >>> data = simulate.kim_muller(200).data
        >>> fit = functional.two_stage(data.y, data.d, data[["z1", "z2"]], data.x, [0.25, 0.75])
        >>> fit.d.shape, fit.x.shape, fit.intercept.shape
        ((2,), (2, 1), (2,))
    """

    d: Array
    x: Array
    intercept: Array


def _split(coef: Array, shape: tuple[int, ...], rows: Rows, d: Any) -> Coefficients:
    coef, p = coef.reshape(*shape, -1), rows.x.shape[1]
    effects = coef[..., p] if jnp.ndim(d) == 1 else coef[..., p:]
    return Coefficients(effects, coef[..., 1:p], coef[..., 0])


def _independent(rows: Rows) -> Sampling:
    return Sampling(jnp.arange(len(rows.y)))


@precise
def ivqr(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    x: ArrayLike | None = None,
    tau: ArrayLike = 0.5,
    *,
    method: Literal["inverse", "smooth"] = "inverse",
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike | None = None,
) -> Coefficients:
    """`jaxqr.ivqr` of "y ~ x + [d ~ z]", on arrays. Only `method="smooth"` has derivatives.

    Args:
        y: The outcome, (n,).
        d: The endogenous variables, (n,) or (n, k).
        z: The instruments, (n,) or (n, l), with l at least k.
        x: The exogenous variables, (n,) or (n, p), without a constant: one is added.
        bandwidth: For "smooth": one, or one for each quantile. Derivatives hold the default
            plug-in fixed.

    Examples:
        The true effect of `d` is 2.

        >>> import numpy as np
        >>> from jaxqr import functional
        >>> z, shock, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> d = 3 * z + shock
        >>> fit = functional.ivqr(1 + 2 * d + shock + noise, d, z, method="smooth")
        >>> round(float(fit.d))
        2
    """
    check_choice("method", method, ["inverse", "smooth"])
    rows, smooth = as_rows(y, d, z, x, weights), method == "smooth"
    taus, shape = as_quantiles("tau", tau, rows.y.dtype)
    if not smooth and (bandwidth is not None or rows.d.shape[1] > 2):
        raise ValueError("A bandwidth, or over two endogenous columns, needs method='smooth'.")
    widths = None
    if bandwidth is not None:
        widths = as_bandwidths(bandwidth, len(taus), "each quantile", rows.y.dtype)
        if widths is None:
            raise ValueError("bandwidth must be positive. For no smoothing, use method='inverse'.")
    if not smooth:
        rows, taus = _without_derivative((rows, taus))
    fit = fit_ivqr(IVQR(taus, smooth, bandwidths=widths), rows, _independent(rows))
    return _split(fit.coef, shape, rows, d)


@jax.custom_jvp
def _without_derivative(inputs: Any) -> Any:
    return inputs


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError("ivqr's search has no derivative. Use method='smooth'.")


@precise
def two_stage(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    x: ArrayLike | None = None,
    tau: ArrayLike = 0.5,
    *,
    first_stage: FirstStage = "ols",
    q: ArrayLike | Literal["optimal"] = 1.0,
    trim: float = 0.25,
    weights: ArrayLike | None = None,
    bandwidth: Any = 0.0,
) -> Coefficients:
    """`jaxqr.two_stage` on arrays, which are as for `ivqr`. The intercept is the raw one.

    Args:
        q: One number, one for each quantile, or "optimal", which derivatives hold fixed.
        bandwidth: 0 for exact fits. Or, to smooth every quantile fit and the trimming, a positive
            number; or one in the units of `y` and then one for each of `d`.

    Examples:
        The true effect of `d` is 2.

        >>> import numpy as np
        >>> from jaxqr import functional
        >>> z, shock, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> d = 3 * z + shock
        >>> round(float(functional.two_stage(1 + 2 * d + shock + noise, d, z).d))
        2
    """
    if not is_first_stage(first_stage):
        raise ValueError(
            "first_stage must be 'ols', 'trimmed', 'median' or 'quantile', or one quantile "
            f"strictly between 0 and 1; got {first_stage!r}."
        )
    first_stage = first_stage if isinstance(first_stage, str) else float(first_stage)
    if not 0 < trim < 0.5:
        raise ValueError(f"trim must lie strictly between 0 and 0.5; got {trim!r}.")
    rows = as_rows(y, d, z, x, weights)
    taus, shape = as_quantiles("tau", tau, rows.y.dtype)
    if isinstance(q, str):
        check_choice("q, if it is no number,", q, ["optimal"])
        mix, rule = None, DensityRule()
    else:
        mix, rule = jnp.asarray(q, taus.dtype), None
        if mix.shape not in ((), shape):
            raise ValueError(f"q must be one number, or have the shape {shape} of tau.")
        mix = mix.ravel() if mix.ndim else mix
        taus = jnp.where((mix > 0) | (taus == 0.5), taus, jnp.nan)
    widths = as_bandwidths(bandwidth, 1 + rows.d.shape[1], "y and one for each of d", taus.dtype)
    options = TwoStageOptions(taus, mix, first_stage, trim, rule, widths)
    return _split(fit_two_stage(options, rows, _independent(rows)).coef, shape, rows, d)
