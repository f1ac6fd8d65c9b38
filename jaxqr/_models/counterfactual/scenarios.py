"""From a fit and a policy to the estimator on its fine grid, and the rows that it pools."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.design import LinearDesign
from jaxqr._data.messages import command
from jaxqr._data.new_levels import estimable_groups_in
from jaxqr._data.policies import Policy
from jaxqr._data.systems.treatments import Treated
from jaxqr._estimators.counterfactual import linear
from jaxqr._estimators.counterfactual.estimator import Pooled
from jaxqr._estimators.counterfactual.grid import Grid, fine_grid
from jaxqr._estimators.counterfactual.triangular import Exogenous, TriangularPooled
from jaxqr._estimators.ivqr.estimator import IVQR
from jaxqr._estimators.mmqr.estimator import MMQR
from jaxqr._estimators.triangular.estimator import TriangularSystem
from jaxqr._families.structural.rank_estimator import RankControl
from jaxqr._models.counterfactual import rules
from jaxqr._models.estimation import Estimation
from jaxqr._policies.rank_pool import RankPooled
from jaxqr._solver.core.groups import Groups

# The usual and the largest number of quantiles along an axis.
_ONE_AXIS, _SEARCHED, _TWO_AXES = (100, 500), (50, 200), (25, 50)
# Of a step. On so coarse a grid, midpoints would leave the pool's tails too short.
_OUTERMOST = 0.4


class Plan(NamedTuple):
    """How one kind of fit answers a policy.

    Attributes:
        kind: The estimator of the pools.
        plain: The fit's own estimator, on the fine grid.
        grid: The quantiles along each axis of that.
        scenario: From a policy, or None for the data as they are, to the rows that are pooled.
    """

    kind: type[Pooled]
    plain: Any
    grid: Grid
    scenario: Callable[[Any, Policy | None], Any]


def plan_for(estimation: Estimation[Any, Any], taus: np.ndarray) -> Plan:
    """Raises if the fit can answer no policy."""
    plain, design = estimation.estimator, estimation.design
    if design.roles is None:
        raise ValueError("A policy goes through a formula, and this model has none. Fit one.")

    grid = partial(fine_grid, taus, len(design.rows.y))

    def plan(kind: type[Pooled], fine: Grid, scenario: Any = _regressors) -> Plan:
        return Plan(kind, at_quantiles(estimation, fine.taus), fine, scenario)

    if isinstance(plain, MMQR):
        return plan(linear.MMQRPooled, grid(_ONE_AXIS))
    if isinstance(plain, IVQR):
        return plan(linear.IVQRPooled, grid(_SEARCHED))
    if isinstance(plain, TriangularSystem) and design.structure is None:
        return plan(linear.QuantilePooled, grid(_ONE_AXIS))
    if isinstance(plain, TriangularSystem | RankControl) and design.system.uses_control_variate:
        kind = RankPooled if isinstance(plain, RankControl) else TriangularPooled
        return plan(kind, grid(_TWO_AXES, _OUTERMOST), _exogenous)
    raise ValueError(
        "This estimator gives effects, and not the whole distribution that a policy needs. Use "
        f"{command('control_variate')} or ivqr."
    )


def at_quantiles(estimation: Estimation[Any, Any], taus: np.ndarray) -> Any:
    """The fit's estimator, with these quantiles on every axis."""
    plain = estimation.estimator
    if isinstance(plain, TriangularSystem):
        method = replace(plain.method, quartiles=False)
        return replace(plain, taus=(taus,) * len(plain.taus), method=method)
    if isinstance(plain, RankControl):
        return replace(plain, taus=(taus, taus))
    if isinstance(plain, IVQR):
        return _ivqr_at(plain, taus, estimation.design)
    return replace(plain, taus=taus)


def _ivqr_at(ivqr: IVQR, taus: np.ndarray, design: LinearDesign) -> IVQR:
    widths, order = ivqr.bandwidths, np.argsort(ivqr.taus)
    if widths is not None:
        widths = np.interp(taus, ivqr.taus[order], widths[order])
    # A grid of effects was chosen for other quantiles, so search wherever that is possible.
    grid = ivqr.grid if len(design.endogenous) > 2 else None
    return replace(ivqr, taus=taus, grid=grid, bandwidths=widths)


def _regressors(design: Any, policy: Policy | None) -> linear.Regressors:
    if design.endogenous:
        rules.check_structural(policy, design, design.roles)
    if policy is None:
        return linear.Regressors(design.rows.regressors, design.rows.groups)
    predict = design.columns.predict if isinstance(design, LinearDesign) else design.predict_last
    columns = _columns(predict, len(design.controls) + len(design.endogenous), policy)
    return linear.Regressors(columns, _groups(design, policy))


def _exogenous(design: Any, policy: Policy | None) -> Exogenous:
    rows, endogenous = design.rows, design.roles.endogenous
    if policy is None:
        return Exogenous(rows.x.T, rows.z.T, rows.groups, None)
    rules.check_triangular(policy, design, design.roles)
    x, z, treat = rows.x.T, rows.z.T, None
    if set(policy.changed) - endogenous:
        new, _ = _under(policy, design.structure.read)
        _check_known(new.d.T, policy)
        x, z = new.x.T, _columns(design.predict_last, design.system.sizes[1], policy)[-len(z) :]
    if endogenous & set(policy.changed):
        treat = Treated(policy, min(endogenous), design.structure.treatment_in)
    return Exogenous(x, z, _groups(design, policy), treat)


def _columns(predict: Callable[..., Any], size: int, policy: Policy) -> np.ndarray:
    """The predictions of unit coefficients are the columns themselves."""
    columns, _ = _under(policy, partial(predict, np.eye(size)))
    return _check_known(np.ascontiguousarray(columns.T), policy)


def _under(policy: Policy, read: Callable[[Any], Any]) -> Any:
    """`read` of the policy's data. Its errors would seem to be about the user's own."""
    frame = policy.after
    try:
        return read(frame)
    except ValueError as error:
        text = str(error)
        raise ValueError(f"Under {policy.name}, {text[:1].lower()}{text[1:]}") from error


def _groups(design: Any, policy: Policy) -> Groups:
    absorbed = set(design.sample.fixed_effects.columns)
    if not absorbed & set(policy.changed):
        return design.rows.groups
    groups, known = estimable_groups_in(design.sample, policy.after)
    _check_known(np.where(known, 0, np.nan)[None], policy)
    return groups


def _check_known(columns: np.ndarray, policy: Policy) -> np.ndarray:
    if count := np.sum(~np.isfinite(columns).all(axis=0)):
        raise ValueError(
            f"The model cannot predict {count:,} of the {columns.shape[1]:,} rows under "
            f"{policy.name}, since the sample has no such level or combination of regressors. "
            "A term that the fit dropped as collinear cannot change alone. Keep to what it has."
        )
    return columns
