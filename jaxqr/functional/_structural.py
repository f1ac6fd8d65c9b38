"""The surface of structural effects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqr._families.structural.equations import AVERAGE_DERIVATIVE, CONTROL_VARIATE
from jaxqr._families.structural.estimator import RankControl, TriangularSystem
from jaxqr._families.structural.linear_system import Columns, LinearSystem
from jaxqr._families.structural.polynomials import (
    ONE,
    Control,
    D,
    Model,
    alone,
    control_variate_columns,
    each_of,
    hybrid_columns,
    scaled_hybrid_columns,
)
from jaxqr._families.structural.rank_fit import fit_rank_control, hybrid_instruments
from jaxqr._families.structural.ranks import Anchors, RankModel, spline_sizes
from jaxqr._families.structural.system import EffectRule
from jaxqr._inference.regression import FitMethod
from jaxqr._inference.rows import Rows
from jaxqr._solver.device.failures import apart_from_failures
from jaxqr.functional._arrays import (
    as_quantiles,
    as_rows,
    check_choice,
    check_enough_rows,
    precise,
    stage_bandwidths,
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


class Effects(NamedTuple):
    """Structural effects, NaN where a fit failed or the instruments have no slope.

    Attributes:
        d: The effect of the endogenous variable, with the shape `tau1.shape + tau2.shape`.
        x: The effects of the p exogenous variables, with the shape `d.shape + (p,)`.

    Examples:
        >>> from jaxqr import functional, simulate
        >>> data = simulate.ma_koenker(200).data
        >>> effects = functional.control_variate(
        ...     data.y, data.d, data.z, data.x, tau1=[0.25, 0.5, 0.75], tau2=[0.4, 0.6]
        ... )
        >>> effects.d.shape, effects.x.shape
        ((3, 2), (3, 2, 1))
    """

    d: Array
    x: Array

    @property
    def converged(self) -> Array:
        """Whether each cell has an estimate.

        Examples:
            >>> import jax.numpy as jnp
            >>> from jaxqr import functional
            >>> functional.Effects(jnp.array([1.0, jnp.nan]), jnp.zeros((2, 0))).converged.tolist()
            [True, False]
        """
        return jnp.isfinite(self.d)


def control_variate(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    x: ArrayLike | None = None,
    tau1: ArrayLike = 0.5,
    tau2: ArrayLike = 0.5,
    *,
    model: Model = "location-scale",
    weights: ArrayLike | None = None,
    bandwidth: Any = 0.0,
    optimal_weights: bool = False,
    control: Control = "rank",
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
    groups: Sequence[ArrayLike] = (),
    censor_below: ArrayLike | None = None,
    censor_above: ArrayLike | None = None,
) -> Effects | WithErrors:
    """`jaxqr.control_variate` of "y ~ x + [d ~ z]", on arrays.

    Args:
        y: The outcome, (n,).
        d: The one endogenous variable, (n,).
        z: The instruments, (n,) or (n, l).
        x: The exogenous variables, (n,) or (n, p), without a constant: one is added.
        bandwidth: 0 for exact fits. Or, to smooth both stages, "auto", a positive number or a
            pair: in the units of `y`, and of `d`. Those may have the shapes of `tau1` and `tau2`.
        std_errors: Whether to give the standard errors that the formula gives by default.
        cluster: For those, each row's cluster, (n,). As JAX's arrays they must be integers.
            With `groups`, it is by default the set with the most levels.
        groups: Fixed effects, as for `jaxqr.solve`.
        censor_below: The lower bound of a censored `y`: one number, or (n,). The effects are then
            on the latent outcome.
        censor_above: Likewise, the upper one.

    Examples:
        The true effect of `d` is 2.

        >>> import numpy as np
        >>> from jaxqr import functional
        >>> z, shock, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> d = 3 * z + shock
        >>> y = 1 + 2 * d + shock + noise
        >>> round(float(functional.control_variate(y, d, z, model="location").d))
        2
    """
    method, data = (
        _method(optimal_weights, std_errors),
        (y, d, z, x, weights, groups, censor_below, censor_above),
    )
    return _effects(CONTROL_VARIATE, model, control, method, data, (tau1, tau2), bandwidth, cluster)


def average_derivative(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    x: ArrayLike | None = None,
    tau1: ArrayLike = 0.5,
    tau2: ArrayLike = 0.5,
    *,
    model: Model = "location-scale",
    weights: ArrayLike | None = None,
    bandwidth: Any = 0.0,
    optimal_weights: bool = False,
    control: Control = "rank",
    std_errors: bool = False,
    cluster: ArrayLike | None = None,
    groups: Sequence[ArrayLike] = (),
    censor_below: ArrayLike | None = None,
    censor_above: ArrayLike | None = None,
) -> Effects | WithErrors:
    """`jaxqr.average_derivative` on arrays. The arguments are those of `control_variate`.

    Examples:
        The true effect of `d` is 2.

        >>> import numpy as np
        >>> from jaxqr import functional
        >>> z, shock, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> d = 3 * z + shock
        >>> y = 1 + 2 * d + shock + noise
        >>> round(float(functional.average_derivative(y, d, z, model="location").d))
        2
    """
    method, data = (
        _method(optimal_weights, std_errors),
        (y, d, z, x, weights, groups, censor_below, censor_above),
    )
    return _effects(
        AVERAGE_DERIVATIVE, model, control, method, data, (tau1, tau2), bandwidth, cluster
    )


def _method(optimal_weights: bool, std_errors: bool) -> FitMethod:
    return FitMethod(optimal_weights, DEFAULT_DENSITY if std_errors else None)


@precise
def _effects(
    effect_rule: EffectRule,
    model: Model,
    control: Control,
    method: FitMethod,
    data: Any,
    taus: Any,
    bandwidth: Any,
    cluster: Any,
) -> Effects | WithErrors:
    check_choice("model", model, get_args(Model))
    check_choice("control", control, get_args(Control))
    y, d, x, _, weights, _, groups, _ = given = as_rows(*data[:-2])
    if d.shape[1] > 1:
        raise ValueError(f"d must be one variable, not {d.shape[1]}. For several, use ivqr.")
    (tau1, shape1), (tau2, shape2) = (
        as_quantiles(name, tau, y.dtype) for name, tau in zip(("tau1", "tau2"), taus, strict=True)
    )
    # A first stage that failed would spoil the derivatives at the other tau2.
    valid = (tau2 > 0) & (tau2 < 1)
    tau2 = jnp.where(valid, tau2, 0.5)
    pair = stage_bandwidths(bandwidth, given, (shape1, shape2), controlled=True)
    rows = given._replace(x=x if groups else x[:, 1:], share=weights)
    rows = with_bounds(
        rows, *data[-2:], groups=groups, bandwidth=pair, optimal_weights=method.optimal_weights
    )
    estimator: RankControl | TriangularSystem
    if control == "rank":
        estimator = _by_rank(effect_rule, model, method, rows, (tau1, tau2), pair)
    else:
        additive = effect_rule.uses_control_variate or (model, control) == ("location", "residual")
        if groups and not additive:
            raise ValueError(
                "This hybrid equation is not additive in the fixed effects. Use control='rank', or "
                "model='location' with control='residual'."
            )
        system = _system(effect_rule, model, rows, control == "scaled")
        check_enough_rows(len(y), system.sizes[0])
        starts = tuple(jnp.zeros(size, y.dtype) for size in system.sizes)
        estimator = TriangularSystem(system, method, (tau1, tau2), starts, bandwidths=pair)
    job = Job(effects_alone, (-1,), method.density is not None)
    found = run(job, estimator, rows, as_clusters(cluster, len(y), job.std_errors, groups))
    found = jax.tree.map(lambda own: jnp.where(valid[:, None, None], own, jnp.nan), found)
    shape, count = (*shape1, *shape2), 1 + rows.x.shape[1]
    return shaped_as(partial(_as_effects, shape=shape, count=count), *found)


def effects_alone(estimator: RankControl | TriangularSystem, rows: Rows) -> list[Array]:
    if isinstance(estimator, RankControl):
        return [fit_rank_control(estimator, rows).effects]
    return [estimator.fit(rows, sampling_by(None, len(rows.y))).average.effects]


def _as_effects(effects: Array, shape: tuple[int, ...], count: int) -> Effects:
    """From the axes (tau2, tau1, effect), of which the first `count` are those of `d` and `x`."""
    effects = effects.swapaxes(0, 1).reshape(*shape, -1)
    return Effects(effects[..., 0], effects[..., 1:count])


def _by_rank(
    effect_rule: EffectRule, model: Model, method: FitMethod, rows: Rows, taus: Any, widths: Any
) -> RankControl:
    (count, x_size), z_size = rows.x.shape, rows.z.shape[1]
    controls, further = _controls(rows), 0
    columns, first = [*controls, alone(D)], controls + each_of("z", range(z_size))
    if not effect_rule.uses_control_variate:
        further = z_size - 1
        named = [("", column) for column in _controls(rows, further)]
        columns += [column for _, column in hybrid_columns(model, "d", named)]
    sizes, anchors = spline_sizes(model, count), Anchors.for_rows(count, len(first))
    own = RankModel(tuple(dict.fromkeys(columns)), first, x_size, further, *sizes, anchors)
    check_enough_rows(count, own.size)
    options = RankControl(own, taus, None, method.optimal_weights, method.density, widths)
    if further:
        directions, _ = apart_from_failures(_further_instruments, options, rows)
        options = replace(options, further=(jnp.average(rows.z, 0, rows.weight), directions))
    return options


def _further_instruments(options: RankControl, rows: Rows) -> tuple[Array, None]:
    return hybrid_instruments(options.first_columns(rows), rows)[1], None


def _controls(rows: Rows, further: int = 0) -> Columns:
    """The constant, unless fixed effects hold it; `x`; and so many further instruments."""
    return (ONE,) * (not rows.groups) + each_of("x", range(rows.x.shape[1] + further))


def _system(effect_rule: EffectRule, model: Model, rows: Rows, scaled: bool) -> LinearSystem:
    x_size, z_size, controls = rows.x.shape[1], rows.z.shape[1], _controls(rows)
    first = controls + each_of("z", range(z_size))
    named = [("", column) for column in first]
    if effect_rule.uses_control_variate:
        shock = control_variate_columns(model, "d")
    else:
        shock = (
            scaled_hybrid_columns(model, "d", named)[0]
            if scaled
            else hybrid_columns(model, "d", named)
        )
    # Many of a hybrid's columns repeat a regressor.
    columns = tuple(dict.fromkeys([*controls, alone(D), *(column for _, column in shock)]))
    return LinearSystem((columns, first), x_size, z_size, effect_rule, scaled)
