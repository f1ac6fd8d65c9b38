"""The distribution of the outcome under a policy, from any fit that can give it."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxqr._data.arguments import quantiles
from jaxqr._data.derived_columns import check_derived_columns
from jaxqr._data.design import RowOrder
from jaxqr._data.messages import argument, quietly, quoted, warn
from jaxqr._data.policies import Policy, differing, sample_frame
from jaxqr._estimators.counterfactual.estimator import Pooled
from jaxqr._estimators.counterfactual.linear import MMQRPooled
from jaxqr._models.counterfactual import diagnostics, first_stage, ties
from jaxqr._models.counterfactual.result import TERMS, Counterfactual
from jaxqr._models.counterfactual.rules import check_exogenous
from jaxqr._models.counterfactual.scenarios import plan_for
from jaxqr._models.counterfactual.support import outside_range, support_warnings
from jaxqr._models.counterfactual.targeting import targeting_warnings
from jaxqr._models.driver import facts_of
from jaxqr._models.estimation import Estimation
from jaxqr._models.options import Options
from jaxqr._models.split_panel import halves, panel_of
from jaxqr._results.summary import Facts
from jaxqr._results.table import Table
from jaxqr._runtime.batching import Placement
from jaxqr._runtime.modes import float64
from jaxqr._runtime.resources import check_room
from jaxqr._solver.core.order_statistics import order_statistics

_FEWEST_ROWS = 2.1  # to a level, by their weights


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
        after, before = (plan.scenario(design, own) for own in (new, old))
    ends = new.after, frame if old is None else old.after
    names = [name for own in policies for name in own.changed]
    changes = (differing(ends[0][name], ends[1][name]) for name in names)
    differ = reduce(np.logical_or, changes, np.zeros(len(frame), bool))
    scenarios = before, after if differ.any() else before
    pooled = plan.kind(plan.plain, taus, scenarios, differ, plan.grid, old is None)
    pooled, options, lines = _corrected(pooled, fitted)

    estimation = Estimation(pooled, design, options)
    found = [] if weak else [*first_stage.weakness_warnings(fitted)]
    table = estimation.table(
        pooled.quantiles, TERMS, estimation.positions, like=_terms_of(names, design)
    )
    table = ties.spanning_steps(estimation, table).marked(weak or bool(found))
    rows: Any = design.rows
    found += diagnostics.grid_warnings(estimation, plan)
    for own in policies:
        found += [*support_warnings(own, taus), *targeting_warnings(own, design, design.roles)]
        found += first_stage.range_warnings(estimation, plan, own, int(own is new))
        found += first_stage.size_warnings(estimation, own, int(own is new))
    found += diagnostics.gap_warnings(estimation, plan, old)
    found += [*ties.mass_point_warnings(estimation, table), *ties.step_warnings(estimation, table)]
    found += diagnostics.short_panel_warnings(fitted, tabulate)
    if not differ.any():
        found.append("The policy and the baseline are the same, so the effect is zero.")
    lines += [_line(own) for own in policies]
    shown = table if differ.any() else table.take([0, 1])
    own_facts = facts_of(estimation, "Counterfactual quantiles", shown, lines, found)
    warn(text for text in own_facts.warnings if text not in facts.warnings)
    everything = tuple(dict.fromkeys([*own_facts.warnings, *facts.warnings]))
    observed = order_statistics(rows.y, rows.share, pooled.taus) if old is None else None
    return Counterfactual(table, replace(own_facts, warnings=everything), observed)


def _corrected(pooled: Pooled, fitted: Estimation[Any, Any]) -> tuple[Pooled, Options, list[str]]:
    """The pools with the fit's bias correction, the options that are left, and a line to say so."""
    sample, options = fitted.sample, fitted.options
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
    if options.bias_correction == "jackknife" and isinstance(pooled, MMQRPooled):
        left = replace(options, bias_correction="auto")
        return (
            replace(pooled, later=halves(sample)),
            left,
            ["Bias correction: split-panel jackknife"],
        )
    return pooled, options, []


def _terms_of(columns: list[str], design: Any) -> list[str]:
    """The terms whose names hold one of these columns, and the endogenous ones."""
    pattern = "|".join(rf"(?<!\w){re.escape(str(name))}(?!\w)" for name in columns)
    return [
        term for term in design.controls if columns and re.search(pattern, term)
    ] + design.endogenous


def _check_levels_stay(policy: Policy, fitted: Estimation[Any, Any]) -> None:
    absorbed = set(fitted.sample.fixed_effects.columns)
    if fitted.options.bias_correction == "jackknife" and (moved := absorbed & set(policy.changed)):
        raise ValueError(
            f"{policy.name} moves rows to other levels of {quoted(sorted(moved))}, which a half of "
            f"the panel may lack. Fit without {argument('bias_correction', 'jackknife')}."
        )


def _line(policy: Policy) -> str:
    _, outside = outside_range(policy)
    beyond = f"; beyond the data's range in {outside.mean():.1%} of the rows" * bool(outside.any())
    return f"The {policy.parameter} sets {', '.join(policy.changed) or 'nothing'}{beyond}"
