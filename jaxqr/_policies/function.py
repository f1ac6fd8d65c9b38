"""The distribution of the outcome under a policy, from any fit that can give it."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from jaxqr._data.arguments import quantiles
from jaxqr._data.design import RowOrder
from jaxqr._data.messages import argument, quietly, quoted
from jaxqr._data.subgroups import setting
from jaxqr._diagnostics.report import Report, facts_of
from jaxqr._model.estimation import AnyEstimation, Estimation, placement_for
from jaxqr._model.options import Options
from jaxqr._model.panels import panel_of
from jaxqr._policies.checks import (
    check_exogenous,
    outside_range,
    support_warnings,
    targeting_warnings,
)
from jaxqr._policies.diagnostics import (
    gap_warnings,
    grid_warnings,
    mass_point_warnings,
    short_panel_warnings,
    spanning_steps,
    step_warnings,
)
from jaxqr._policies.estimator import Pooled, PoolEstimation
from jaxqr._policies.moments import Moment
from jaxqr._policies.plan import Plan
from jaxqr._policies.policy import Policy, check_derived_columns, differing, sample_frame
from jaxqr._policies.pool import fine_grid
from jaxqr._results.summary import Facts
from jaxqr._results.table import Table
from jaxqr._runtime.batching import Placement, placement
from jaxqr._runtime.resources import check_room, float64
from jaxqr._solver.core.order_statistics import order_statistics

_TERMS = ["baseline", "counterfactual", "effect"]
_FOR_MOMENTS = 0.01  # the quantile whose grid they take, since they rest on the tails
_FEWEST_ROWS = 2.1  # to a level, by their weights


@float64
def counterfactual(
    plan: Plan,
    facts: Facts,
    weak: bool,
    tabulate: Callable[[Any], Table],
    policy: Any,
    tau: Any,
    baseline: Any,
    moment: Moment | None,
    members: Any,
) -> tuple[PoolEstimation, Table, Facts, Any]:
    """The parts of a `Counterfactual` for the rows `members`: see `WithPolicies.counterfactual`.

    The fit has these `facts`, and its first stage may be `weak`. `tabulate` gives a refit's table.
    """
    fitted, taus = plan.fitted, quantiles("tau", _FOR_MOMENTS if moment else tau)
    if moment == "gini" and fitted.design.rows.y.min() < 0:
        raise ValueError(
            f"The Gini coefficient needs an outcome that is zero or more, and "
            f"{fitted.design.outcome!r} is not. Fit it in levels, or ask for the 'variance'."
        )
    frame = sample_frame(fitted.sample)
    check_room(48 * len(taus) * len(frame), f"A policy at {len(taus):,} quantiles", "ask for fewer")
    shares = np.zeros(len(frame))
    shares[members] = fitted.sample.shares[members]
    sample = fitted.sample._replace(placement=Placement(), shares=shares)
    design = replace(fitted.design, sample=sample, rows=fitted.design.rows._replace(share=shares))
    context = design.sample, frame, design.roles.endogenous
    new = Policy(policy, "policy", *context)
    old = None if baseline is None else Policy(baseline, "baseline", *context)
    policies = [own for own in (new, old) if own is not None]
    for own in policies:
        check_exogenous(own, design.roles)
        check_derived_columns(own, design.roles.outcome)
        _check_levels_stay(own, fitted)
    # What a prediction would warn of is an error here.
    with quietly():
        after, before = (plan.scenario(own) for own in (new, old))
    ends = new.after, frame if old is None else old.after
    names = [name for own in policies for name in own.changed]
    changes = (differing(ends[0][name], ends[1][name]) for name in names)
    differ = reduce(np.logical_or, changes, np.zeros(len(frame), bool))
    scenarios = before, after if differ.any() else before
    grid = fine_grid(taus, len(frame), plan.sizes, plan.outermost)
    pooled = plan.pools(plan.at_quantiles(grid.taus), taus, scenarios, differ, grid, old is None)
    placed = placement_for(placement(), pooled.plain, design, fitted.options)
    pooled, options, lines = _corrected(replace(pooled, placement=placed, moment=moment), plan)
    estimation: PoolEstimation = Estimation(pooled, design, options, by_contents=False)
    found = [] if weak else [*plan.first_stage_warnings()]
    positions = estimation.positions[0] if moment else estimation.positions
    table = estimation.table(pooled.quantiles, _TERMS, positions, like=_terms_of(names, design))
    table = (table if moment else spanning_steps(estimation, table)).marked(weak or bool(found))
    rows: Any = design.rows
    found += grid_warnings(estimation, plan)
    for own in policies:
        found += [
            *support_warnings(own, np.array([0.5]) if moment else taus),
            *targeting_warnings(own, design, design.roles),
        ]
        found += plan.policy_warnings(estimation, own, int(own is new))
    observed = None
    if moment is None:
        found += gap_warnings(estimation, plan, old)
        found += [*mass_point_warnings(estimation, table), *step_warnings(estimation, table)]
        observed = order_statistics(rows.y, rows.share, pooled.taus) if old is None else None
    found += short_panel_warnings(plan, tabulate)
    if not differ.any():
        found.append("The policy and the baseline are the same, so the effect is zero.")
    lines += [_line(own) for own in policies]
    lines += [f"Reported for {len(members):,} of the rows"] * (len(members) < len(frame))
    shown = table if differ.any() else table.take([0, 1])
    title = f"Counterfactual {'Gini coefficient' if moment == 'gini' else moment or 'quantiles'}"
    report = Report(title, shown, lines, found, of_quantiles=False)
    own_facts = facts_of(estimation, report)
    everything = tuple(dict.fromkeys([*own_facts.warnings, *facts.warnings]))
    return estimation, table, replace(own_facts, warnings=everything), observed


def _corrected(pooled: Pooled[Any, Any], plan: Plan) -> tuple[Pooled[Any, Any], Options, list[str]]:
    """The pools with the fit's bias correction, the options that are left, and a line to say so."""
    sample, options = plan.fitted.sample, plan.fitted.options
    if sample.fixed_effects and options.bias_correction == "auto":
        panel = panel_of(sample, RowOrder(sample.placement))
        if panel.sizes.mean() < _FEWEST_ROWS:
            raise ValueError(
                f"The levels of {sample.fixed_effects.largest.name!r} rest on two rows each or "
                "fewer, which show nothing of the outcome's spread, and a policy needs that. "
                "Absorb effects that have more rows each."
            )
        return (
            replace(pooled, panel=panel),
            options,
            ["Bias correction: for short panels, where needed"],
        )
    if options.bias_correction == "jackknife" and (halved := plan.halved(pooled)) is not None:
        left = replace(options, bias_correction="auto")
        return halved, left, ["Bias correction: split-panel jackknife"]
    return pooled, options, []


def _terms_of(columns: list[str], design: Any) -> list[str]:
    """The terms whose names hold one of these columns, and the endogenous ones."""
    pattern = "|".join(rf"(?<!\w){re.escape(str(name))}(?!\w)" for name in columns)
    return [
        term for term in design.controls if columns and re.search(pattern, term)
    ] + design.endogenous


def _check_levels_stay(policy: Policy, fitted: AnyEstimation) -> None:
    absorbed = set(fitted.sample.fixed_effects.columns)
    if fitted.options.bias_correction == "jackknife" and (moved := absorbed & set(policy.changed)):
        raise ValueError(
            f"{policy.name} moves rows to other levels of {quoted(sorted(moved))}, which a half of "
            f"the panel may lack. Fit without {argument('bias_correction', 'jackknife')}."
        )


def _line(policy: Policy) -> str:
    _, outside = outside_range(policy)
    beyond = f"; beyond the data's range in {outside.mean():.1%} of the rows" * bool(outside.any())
    changes = (_change(name, policy.before[name], policy.after[name]) for name in policy.changed)
    return f"The {policy.parameter} sets {'; '.join(changes) or 'nothing'}{beyond}"


def _change(name: str, before: Any, after: Any) -> str:
    """What becomes of a column, in words."""
    if after.nunique() == 1:
        return f"{name} to {setting({'': after.dropna().iloc[0]})[1:]}"
    share = f"in {differing(after, before).mean():.1%} of the rows"
    if before.dtype.kind not in "fiu" or after.dtype.kind not in "fiu":
        return f"{name} to other values {share}"
    old, new = (own[before.notna()].to_numpy(float) for own in (before, after))
    shift, factor = np.mean(new - old), new @ old / (old @ old or 1)
    if np.allclose(new - old, shift, 1e-6, 0):
        return f"{name} to {name} {'-' if shift < 0 else '+'} {abs(shift):.6g}"
    if np.allclose(new, factor * old, 1e-6, 0):
        return f"{name} to {factor:.6g} times {name}"
    means = f"its mean from {old.mean():.4g} to {new.mean():.4g}"
    return f"{name} to other values {share}, which take {means}"
