"""The linear models: with endogenous columns, and quantiles via moments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._families.ivqr.estimator import IVQR, fit_ivqr
from jaxqr._families.mmqr.estimator import MMQR, InstrumentedMMQR
from jaxqr._families.mmqr.fit import fit_mmqr
from jaxqr._families.mmqr.moments import fit_instrumented
from jaxqr._families.mmqr.standard_errors import InfluenceRule
from jaxqr._families.two_stage.estimator import TwoStage
from jaxqr._families.two_stage.fit import fit_two_stage
from jaxqr._inference.instruments import FirstStage, is_first_stage
from jaxqr._inference.rows import Rows
from jaxqr._solver.core.groups import Groups, as_groups
from jaxqr._solver.fits import bandwidth_rate
from jaxqr._solver.solve import is_auto
from jaxqr.functional._arrays import (
    as_bandwidths,
    as_data,
    as_quantiles,
    as_rows,
    check_choice,
    check_enough_rows,
    precise,
    stage_bandwidths,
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

_NORMAL_SPREAD = 1.25  # over the mean absolute deviation


class Coefficients(NamedTuple):
    """A linear model's coefficients, NaN where the fit failed.

    Attributes:
        d: The coefficients of the k endogenous variables, with the shape `tau.shape + (k,)`, or
            `tau.shape` if `d` was a vector.
        x: The coefficients of the p exogenous variables, with the shape `tau.shape + (p,)`.
        intercept: The intercept, with the shape of `tau`. With fixed effects it is NaN.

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

    @property
    def converged(self) -> Array:
        """Whether each quantile has estimates.

        Examples:
            >>> import jax.numpy as jnp
            >>> from jaxqr import functional
            >>> values = jnp.array([1.0, jnp.nan])
            >>> functional.Coefficients(values, jnp.zeros((2, 0)), values).converged.tolist()
            [True, False]
        """
        return jnp.isfinite(self.d).reshape(*self.intercept.shape, -1).all(axis=-1)


def _coefficients(
    job: Job, estimator: IVQR | TwoStage, rows: Rows, cluster: Any, shape: tuple[int, ...], d: Any
) -> Coefficients | WithErrors:
    def split(coef: Array) -> Coefficients:
        coef, p = coef.reshape(*shape, -1), rows.x.shape[1]
        effects = coef[..., p] if jnp.ndim(d) == 1 else coef[..., p:]
        if rows.groups:
            return Coefficients(effects, coef[..., :p], jnp.full(shape, jnp.nan, coef.dtype))
        return Coefficients(effects, coef[..., 1:p], coef[..., 0])

    clusters = as_clusters(cluster, len(rows.y), job.std_errors, rows.groups)
    return shaped_as(split, *run(job, estimator, rows, clusters))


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
    bandwidth: ArrayLike | Literal["auto"] | None = None,
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
    groups: Sequence[ArrayLike] = (),
) -> Coefficients | WithErrors:
    """`jaxqr.ivqr` of "y ~ x + [d ~ z]", on arrays. Only `method="smooth"` has derivatives.

    Args:
        y: The outcome, (n,).
        d: The endogenous variables, (n,) or (n, k).
        z: The instruments, (n,) or (n, l), with l at least k.
        x: The exogenous variables, (n,) or (n, p), without a constant: one is added.
        bandwidth: For "smooth": one, or one for each quantile. Derivatives hold the default
            plug-in, which is also "auto", fixed.
        std_errors: Whether to give the standard errors that the formula gives by default.
        cluster: For those, each row's cluster, (n,). As JAX's arrays they must be integers.
            With `groups`, it is by default the set with the most levels.
        groups: Fixed effects, as for `jaxqr.solve`. This estimator then has no derivative.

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
    rows, smooth = as_rows(y, d, z, x, weights, groups), method == "smooth"
    taus, shape = as_quantiles("tau", tau, rows.y.dtype)
    if not smooth and (bandwidth is not None or rows.d.shape[1] > 2):
        raise ValueError("A bandwidth, or over two endogenous columns, needs method='smooth'.")
    widths = None
    if bandwidth is not None and not is_auto(bandwidth):
        widths = as_bandwidths(bandwidth, shape, rows.y.dtype)
        if widths is None:
            raise ValueError("bandwidth must be positive. For no smoothing, use method='inverse'.")
        widths = jnp.broadcast_to(widths, taus.shape)
    if not smooth or rows.groups:
        rows, taus, widths = _without_derivative((rows, taus, widths))
    estimator = IVQR(taus, smooth, density=DEFAULT_DENSITY, bandwidths=widths)
    return _coefficients(Job(ivqr_alone, (0,), std_errors), estimator, rows, cluster, shape, d)


def ivqr_alone(estimator: IVQR, rows: Rows) -> list[Array]:
    return [fit_ivqr(estimator, rows, sampling_by(None, len(rows.y))).coef]


@jax.custom_jvp
def _without_derivative(inputs: Any) -> Any:
    return inputs


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "ivqr has no derivative by its search, or with groups. Use method='smooth', with any "
        "dummies in x."
    )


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
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
    groups: Sequence[ArrayLike] = (),
) -> Coefficients | WithErrors:
    """`jaxqr.two_stage` on arrays, which are as for `ivqr`. The intercept is the raw one.

    Args:
        q: One number, one for each quantile, or "optimal", which derivatives hold fixed.
        bandwidth: 0 for exact fits. Or, to smooth every quantile fit and the trimming, "auto";
            a positive number; or one in the units of `y` and then one for each of `d`.
            That of `y` may have the shape of `tau`, and the first stage then takes its mean.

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
    rows = as_rows(y, d, z, x, weights, groups)
    taus, shape = as_quantiles("tau", tau, rows.y.dtype)
    if isinstance(q, str):
        check_choice("q, if it is no number,", q, ["optimal"])
        mix = None
    else:
        mix = jnp.asarray(q, taus.dtype)
        if mix.shape not in ((), shape):
            raise ValueError(f"q must be one number, or have the shape {shape} of tau.")
        mix = mix.ravel() if mix.ndim else mix
        taus = jnp.where((mix > 0) | (taus == 0.5), taus, jnp.nan)
    widths = stage_bandwidths(bandwidth, rows, [shape, *[()] * rows.d.shape[1]], controlled=False)
    rule = DEFAULT_DENSITY if std_errors or mix is None else None
    estimator = TwoStage(taus, mix, first_stage, trim, rule)
    if widths is not None:
        first, second = jnp.stack([own.mean() for own in widths]), widths[0] * jnp.ones_like(taus)
        estimator = replace(estimator, bandwidths=first, second_bandwidths=second)
    return _coefficients(Job(two_stage_alone, (0,), std_errors), estimator, rows, cluster, shape, d)


def two_stage_alone(estimator: TwoStage, rows: Rows) -> list[Array]:
    return [fit_two_stage(estimator, rows, sampling_by(None, len(rows.y))).coef]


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

    @property
    def converged(self) -> Array:
        """Whether each quantile has estimates.

        Examples:
            >>> import numpy as np
            >>> from jaxqr import functional
            >>> functional.mmqr(np.ones((5, 1)), np.arange(5.0), [0.5, 1.5]).converged.tolist()
            [True, False]
        """
        return jnp.isfinite(self.coef).all(axis=-1)


@precise
def mmqr(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    groups: Sequence[ArrayLike] = (),
    weights: ArrayLike | None = None,
    bandwidth: ArrayLike | Literal["auto"] = 0.0,
    instruments: ArrayLike | None = None,
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
) -> Moments | WithErrors:
    """`jaxqr.mmqr` on arrays.

    Args:
        X: The design, (n, p). As in `jaxqr.solve`, no constant is added; with `groups` it must hold
            none.
        y: The outcome, (n,).
        groups: A list with, for each set of fixed effects, the rows' labels, (n,). As JAX's
            arrays they must be integers.
        bandwidth: Above 0 or "auto", it smooths `q`: one, or one for each quantile. It is in the
            units of the standardised residuals, whose mean absolute value is about one.
        instruments: If some columns of `X` are endogenous: the others, and the instruments, (n, l)
            with l at least p. It does not go with `groups`.
        cluster: As for `ivqr`.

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
    if is_auto(bandwidth):
        bandwidth = _NORMAL_SPREAD * bandwidth_rate(1, weights)
    absorbed, width = as_groups(groups, len(y)), as_bandwidths(bandwidth, shape, y.dtype)
    rule, clusters = (
        InfluenceRule("exact", "nid"),
        as_clusters(cluster, len(y), std_errors, absorbed),
    )
    estimator: MMQR | InstrumentedMMQR = MMQR(taus, rule, bandwidth=width)
    rows = Rows(y, X[:, :0], X, Z, weights, None, absorbed)
    if instruments is not None:
        _check_instruments(X, Z, absorbed)
        estimator, rows = (
            InstrumentedMMQR(taus, rule, bandwidth=width),
            Rows(y, X, X[:, :0], Z, weights),
        )

    def shaped(location: Array, scale: Array, q: Array, coef: Array) -> Moments:
        return Moments(coef.reshape(*shape, -1), location, scale, q.reshape(shape))

    job = Job(moments_alone, (0, 1, 2, 3), std_errors)
    return shaped_as(shaped, *run(job, estimator, rows, clusters))


def moments_alone(estimator: MMQR | InstrumentedMMQR, rows: Rows) -> list[Array]:
    fit = fit_mmqr if isinstance(estimator, MMQR) else fit_instrumented
    return list(fit(rows, estimator.taus, estimator.bandwidth).estimates)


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
