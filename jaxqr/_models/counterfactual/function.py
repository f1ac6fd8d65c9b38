"""The distribution of the outcome under a policy, from any fit that can give it."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.arguments import quantiles, quoted
from jaxqr._data.policies import Policy, differing, sample_frame
from jaxqr._data.warnings import FitWarning, warn, where
from jaxqr._data.wording import argument
from jaxqr._estimators.counterfactual.estimator import MOST_FAILED
from jaxqr._inference.order_statistics import effective_rows, order_statistics
from jaxqr._models.counterfactual.result import TERMS, Counterfactual
from jaxqr._models.counterfactual.rules import check_exogenous
from jaxqr._models.counterfactual.scenarios import Plan, at_quantiles, plan_for
from jaxqr._models.driver import Estimation
from jaxqr._models.short_panels import bias_warnings
from jaxqr._results.facts import Facts
from jaxqr._results.table import Table
from jaxqr._runtime.placement import Placement
from jaxqr._runtime.resources import check_room
from jaxqr._runtime.staging import float64
from jaxqr._solver.robust import residual_resolution

_MANY_OUTSIDE = 0.02  # of the rows
_LARGE_GAP = 0.02  # in probability, beyond two standard errors of the observed share


class Model(NamedTuple):
    """A fit, whose first stage may be `weak`; and the way from any refit of it to its table."""

    estimation: Estimation[Any, Any]
    facts: Facts
    weak: bool
    tabulate: Callable[[Any], Table]


@float64
def counterfactual(model: Model, policy: Any, tau: Any, baseline: Any) -> Counterfactual:
    """See `ModelResult.counterfactual`."""
    fitted, facts, weak, tabulate = model
    taus = quantiles("tau", tau)
    plan, frame = plan_for(fitted, taus), sample_frame(fitted.sample)
    check_room(48 * len(taus) * len(frame), f"A policy at {len(taus):,} quantiles", "ask for fewer")
    design = replace(fitted.design, sample=fitted.sample._replace(placement=Placement(True, False)))
    new = Policy(policy, "policy", design.sample, frame)
    old = None if baseline is None else Policy(baseline, "baseline", design.sample, frame)
    policies = [own for own in (new, old) if own is not None]
    for own in policies:
        check_exogenous(own, design.roles)
        _check_levels_stay(own, fitted)
    # What a prediction would warn of is an error here.
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        after, before = (plan.scenario(design, own) for own in (new, old))
    ends = new.after, frame if old is None else old.after
    names = [name for own in policies for name in own.changed]
    changes = (differing(ends[0][name], ends[1][name]) for name in names)
    differ = reduce(np.logical_or, changes, np.zeros(len(frame), bool))
    pooled = plan.kind(plan.plain, taus, (before, after), differ, plan.step)

    estimation = Estimation(pooled, design, fitted.options)
    table = estimation.table(pooled.quantiles, TERMS, estimation.positions).marked(weak)
    rows: Any = design.rows
    found = [*_range_warnings(policies), *_grid_warnings(estimation, plan)]
    if (modelled := _as_they_are(estimation, plan, old)) is not None:
        found += _gap_warnings(estimation, modelled)
    found += _short_panel_warnings(fitted, tabulate)
    if not differ.any():
        found.append("The policy and the baseline are the same, so the effect is zero.")
    lines = [_line(own) for own in policies]
    shown = table if differ.any() else table.take([0, 1])
    own_facts = estimation.facts("Counterfactual quantiles", shown, lines, found)
    warn(text for text in own_facts.warnings if text not in facts.warnings)
    everything = tuple(dict.fromkeys([*own_facts.warnings, *facts.warnings]))
    observed = order_statistics(rows.y, rows.share, pooled.taus) if old is None else None
    return Counterfactual(table, replace(own_facts, warnings=everything), observed)


def _check_levels_stay(policy: Policy, fitted: Estimation[Any, Any]) -> None:
    absorbed = {name for own in fitted.sample.fixed_effects.sets for name in own.columns}
    if fitted.options.bias_correction and (moved := absorbed & set(policy.changed)):
        raise ValueError(
            f"{policy.name} moves rows to other levels of {quoted(sorted(moved))}, which a half of "
            f"the panel may lack. Fit without {argument('bias_correction')}."
        )


def _line(policy: Policy) -> str:
    _, outside = policy.outside_range()
    beyond = f"; beyond the data's range in {outside.mean():.1%} of the rows" * bool(outside.any())
    return f"The {policy.parameter} sets {', '.join(policy.changed) or 'nothing'}{beyond}"


def _range_warnings(policies: list[Policy]) -> Iterator[str]:
    for policy in policies:
        names, outside = policy.outside_range()
        if outside.mean() > _MANY_OUTSIDE:
            yield (
                f"The {policy.parameter} takes {quoted(names)} beyond the data's range in "
                f"{outside.mean():.1%} of the rows, where the result rests on the model's form "
                "alone. Try a smaller change, or clip it."
            )


def _grid_warnings(estimation: Estimation[Any, Any], plan: Plan) -> Iterator[str]:
    grid, failed = estimation.estimator.quantiles, estimation.fit.failed
    lost = np.isnan(estimation.fit.quantiles).any(axis=0)
    if failed > MOST_FAILED or (failed and lost.any()):
        yield (
            f"The estimates are NaN at {where(grid, lost)}: {failed:.0%} of the fits on the fine "
            "grid failed. Fit the model at quantiles near 0.01 and 0.99 to see why."
        )
    elif lost.any():
        yield (
            "The estimates are NaN: under the policy or the baseline, a term has no value at some "
            "fitted quantile of the endogenous variable. For a logarithm, write [np.log(d) ~ z]."
        )
    elif failed:
        yield (
            f"{failed:.1%} of the fits on the fine grid failed, and their neighbours stand in for "
            "them. Read the outermost quantiles with care."
        )
    if (coarse := np.minimum(grid["tau"], 1 - grid["tau"]) < 1 / plan.size - 1e-12).any():
        yield (
            f"The grid of {plan.size} quantiles is too coarse for {where(grid, coarse)}, where "
            "the estimates lie too near the middle. Use more central quantiles."
        )


def _short_panel_warnings(
    fitted: Estimation[Any, Any], tabulate: Callable[[Any], Table]
) -> Iterator[str]:
    """The pools rest on fits in the tails, whatever quantiles the user fitted."""
    if not fitted.sample.fixed_effects:
        return
    options = replace(fitted.options.without_refits, bias_correction=fitted.options.bias_correction)
    options = replace(options, time=fitted.options.time)
    outer = Estimation(at_quantiles(fitted, np.array([0.1, 0.9])), fitted.design, options)
    for text in bias_warnings(outer, tabulate(outer)):
        yield f"The policy rests on fits in the tails, checked at tau = 0.1 and 0.9. {text}"


def _as_they_are(estimation: Estimation[Any, Any], plan: Plan, baseline: Policy | None) -> Any:
    """The model's quantiles for the data as they are, if it has any."""
    pooled, fit, design = estimation.estimator, estimation.fit, estimation.design
    if baseline is None:
        return fit.quantiles[0]
    if design.endogenous and len(plan.plain.quantiles) == 1:
        return None
    with np.errstate(all="ignore"):
        return pooled.quantiles_of(*pooled.pool(fit.rows, fit.fit, plan.scenario(design, None)))[1]


def _gap_warnings(estimation: Estimation[Any, Any], modelled: np.ndarray) -> Iterator[str]:
    rows, grid = estimation.design.rows, estimation.estimator.quantiles
    taus, share = grid["tau"], rows.share / rows.share.sum()
    rounding = 1e6 * residual_resolution(rows.y, rows.weight)  # A pool's histogram rounds too.
    below, up_to = (
        np.array([share @ (rows.y <= q + s * rounding) for q in modelled]) for s in (-1, 1)
    )
    gaps = np.where(np.isnan(modelled), 0, np.maximum(below - taus, taus - up_to))
    if (large := gaps > _LARGE_GAP + 2 * np.sqrt(taus * (1 - taus) / effective_rows(share))).any():
        yield (
            f"The model misses the observed distribution of {estimation.design.outcome!r} at "
            f"{where(grid, large)}, by up to {100 * gaps.max():.0f} percentage points. Give it "
            "more flexible terms, or transform the outcome."
        )
