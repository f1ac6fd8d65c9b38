"""Checks of the control variate's first stage, whose fitted quantiles stand for `d` in a pool."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr._data.policies import Policy
from jaxqr._estimators.counterfactual.triangular import TriangularPooled
from jaxqr._estimators.triangular.estimator import TriangularSystem
from jaxqr._models.counterfactual.scenarios import Plan
from jaxqr._models.counterfactual.support import MANY_OUTSIDE, outside_range
from jaxqr._models.estimation import Estimation
from jaxqr._models.first_stage import strength

_OTHER_SIZE = 0.25  # of a policy's mean change, beyond three of its standard errors
_CHECKED = np.array([0.1, 0.9])


def weakness_warnings(fitted: Estimation[Any, Any]) -> Iterator[str]:
    """For the quantiles that the user's fit did not test."""
    plain = fitted.estimator
    # Fieller's intervals allow for a weak first stage.
    if fitted.options.vcov == "auto" or not (
        isinstance(plain, TriangularSystem) and len(plain.taus) == 2
    ):
        return
    if max(min(plain.taus[1]), 1 - max(plain.taus[1])) <= _CHECKED[0] + 1e-9:
        return
    method = replace(plain.method, quartiles=False)
    few = replace(plain, taus=(np.array([0.5]), _CHECKED), method=method)
    found = strength(Estimation(few, fitted.design, fitted.options.without_refits), 1)
    for text in found._replace(unidentified=np.zeros_like(found.unidentified)).warnings(
        fitted.options
    ):
        yield f"The policy rests on the first stage at all its quantiles. {text}"


def cause_of_failures(estimation: Estimation[Any, Any]) -> str | None:
    if type(estimation.estimator) is not TriangularPooled:
        return None
    fit = estimation.fit.fit
    flat = ~fit.relevance[0].moves & np.isfinite(fit.stages[1].solution.coef).all(axis=-1)
    if flat.mean() < estimation.fit.failed / 2:
        return None
    return (
        f"The first stage has a slope of exactly zero in the instruments at {flat.mean():.0%} of "
        f"its quantiles, as it can with a discrete {estimation.design.endogenous[0]!r}. Use "
        "another instrument, or ivqr with a policy and a baseline that each set it to a value."
    )


def range_warnings(
    estimation: Estimation[Any, Any], plan: Plan, policy: Policy, index: int
) -> Iterator[str]:
    """Whether the exogenous columns that it sets take `d` beyond its values in the sample."""
    pooled, design, fit = estimation.estimator, estimation.design, estimation.fit
    if not (isinstance(pooled, TriangularPooled) and set(policy.changed) - policy.endogenous):
        return
    names, outside = outside_range(policy)
    if policy.endogenous & set(names) and outside.mean() > MANY_OUTSIDE:
        return
    if (share := pooled.more_outside(fit, index, plan.scenario(design, None))) > MANY_OUTSIDE:
        yield (
            f"Through the first stage, the {policy.parameter} takes {design.endogenous[0]!r} "
            f"beyond the data's range in {share:.1%} of the rows, where the result rests on the "
            "model's form alone. Try a smaller change."
        )


def size_warnings(estimation: Estimation[Any, Any], policy: Policy, index: int) -> Iterator[str]:
    """Whether a policy on `d` alone does as much to its fitted quantiles as to the data."""
    pooled, design, fit = estimation.estimator, estimation.design, estimation.fit
    if not (isinstance(pooled, TriangularPooled) and set(policy.changed) == policy.endogenous):
        return
    changes = abs(design.structure.treatment_in(policy.after) - design.rows.d[:, 0])
    share = fit.pools[index].share
    observed, fitted = share @ changes, pooled.mean_change(fit, index)
    chance = 3 * np.linalg.norm(share * (changes - observed))
    if abs(fitted - observed) > _OTHER_SIZE * max(fitted, observed) + chance and observed:
        yield (
            f"The {policy.parameter} moves {design.endogenous[0]!r} by {observed:.2g} on average "
            f"in the data, and by {fitted:.2g} at the first stage's quantiles, so the result is "
            "that of another policy. The first stage misses the values that it acts on. Give that "
            "more flexible terms, or let the policy act on a wider range."
        )
