"""What a family of estimators supplies, so that its fits can answer a policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from jaxqr._data.design import Design
from jaxqr._data.new_levels import estimable_groups_in
from jaxqr._model.contract import Estimator
from jaxqr._model.estimation import AnyEstimation
from jaxqr._policies.checks import check_structural
from jaxqr._policies.estimator import LinearScenario, Pooled, PoolEstimation
from jaxqr._policies.policy import Policy
from jaxqr._solver.core.groups import Groups


class Plan(ABC):
    """How one kind of fit answers a policy.

    Attributes:
        pools: The estimator of the pools.
        sizes: The usual and the largest number of quantiles along each axis of the fine grid.
        outermost: How far its first and last lie from the ends, in steps.
    """

    pools: ClassVar[type[Pooled[Any, Any]]]
    sizes: ClassVar[tuple[int, int]] = 100, 500
    outermost: ClassVar[float] = 0.5

    def __init__(self, fitted: AnyEstimation) -> None:
        if fitted.design.roles is None:
            raise ValueError("A policy goes through a formula, and this model has none. Fit one.")
        self.fitted = fitted

    @abstractmethod
    def at_quantiles(self, taus: np.ndarray) -> Estimator[Any]:
        """The fit's estimator, with these quantiles on every axis."""

    @abstractmethod
    def scenario(self, policy: Policy | None) -> Any:
        """The rows that are pooled under a policy, or with None for the data as they are."""

    def halved(self, pooled: Pooled[Any, Any]) -> Pooled[Any, Any] | None:
        """The pools with a split-panel jackknife of their own, if the usual one will not do."""
        return None

    def first_stage_warnings(self) -> Iterable[str]:
        """Of a weak first stage, at quantiles that the user's fit did not test."""
        return ()

    def policy_warnings(self, pools: PoolEstimation, policy: Policy, index: int) -> Iterable[str]:
        """Of the policy behind one of the pools."""
        return ()

    def cause_of_failures(self, pools: PoolEstimation) -> str | None:
        """That of many fits on the fine grid, if it is known."""
        return None


class LinearPlan(Plan):
    """For linear coefficients at the quantiles `taus`."""

    def at_quantiles(self, taus: np.ndarray) -> Estimator[Any]:
        return replace(self.fitted.estimator, taus=taus)

    def scenario(self, policy: Policy | None) -> LinearScenario:
        design = self.fitted.design
        if design.endogenous:
            check_structural(policy, design, design.roles)
        if policy is None:
            return LinearScenario(design.rows.regressors, design.rows.groups)
        columns = policy_columns(design.fitted, len(design.names), policy)
        return LinearScenario(columns, policy_groups(design, policy))


def policy_columns(predict: Callable[..., Any], size: int, policy: Policy) -> np.ndarray:
    """The predictions of unit coefficients are the columns themselves."""
    columns, _ = under_policy(policy, partial(predict, np.eye(size)))
    return check_known(np.ascontiguousarray(columns.T), policy)


def under_policy(policy: Policy, read: Callable[[Any], Any]) -> Any:
    """`read` of the policy's data. Its errors would seem to be about the user's own."""
    frame = policy.after
    try:
        return read(frame)
    except ValueError as error:
        text = str(error)
        raise ValueError(f"Under {policy.name}, {text[:1].lower()}{text[1:]}") from error


def policy_groups(design: Design, policy: Policy) -> Groups:
    """The rows' levels of the fixed effects under a policy."""
    absorbed = set(design.sample.fixed_effects.columns)
    if not absorbed & set(policy.changed):
        return design.rows.groups
    groups, known = estimable_groups_in(design.sample, policy.after)
    check_known(np.where(known, 0, np.nan)[None], policy)
    return groups


def check_known(columns: np.ndarray, policy: Policy) -> np.ndarray:
    if count := np.sum(~np.isfinite(columns).all(axis=0)):
        raise ValueError(
            f"The model cannot predict {count:,} of the {columns.shape[1]:,} rows under "
            f"{policy.name}, since the sample has no such level or combination of regressors. "
            "A term that the fit dropped as collinear cannot change alone. Keep to what it has."
        )
    return columns
