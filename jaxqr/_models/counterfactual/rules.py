"""What each fit lets a policy change."""

from typing import Any

import numpy as np

from jaxqr._data.arguments import quoted
from jaxqr._data.design import Design, Roles
from jaxqr._data.policies import Policy
from jaxqr._data.regressors import distinct_columns
from jaxqr._data.wording import argument, by_interface, command
from jaxqr._solver.least_squares import least_squares

_CORRELATED, _SIGNIFICANT = 0.3, 5.0  # with the first stage's residual; standard errors


def check_exogenous(policy: Policy, roles: Roles) -> None:
    """Raise if it changes or reads the outcome."""
    if own := roles.outcome & set(policy.changed):
        raise ValueError(
            f"{policy.name} changes the outcome {quoted(sorted(own))}, or the order of the rows. "
            "Change only regressors."
        )
    if roles.outcome and (reading := policy.responding_to(roles.outcome)):
        raise ValueError(
            f"{policy.name} sets {quoted(reading)} by the outcome {quoted(sorted(roles.outcome))}, "
            "which the policy itself would change. Base it on the regressors."
        )


def check_structural(policy: Policy | None, design: Design, roles: Roles) -> None:
    """For a fit with instruments and no model of how the endogenous variables come about."""
    names, other = quoted(sorted(roles.endogenous)), command("control_variate")
    reason = f"This fit has no model of how {names} is chosen"
    if policy is None:
        example = by_interface(str(dict.fromkeys(sorted(roles.endogenous), 0)), "'d = 0'")
        raise ValueError(
            f"{reason}, so it cannot take the data as they are for the baseline. Set "
            f"{argument('baseline')} too, as in {example}; or use {other}."
        )
    if others := [name for name in policy.changed if name not in roles.endogenous]:
        raise ValueError(
            f"{reason}, and so of how {quoted(others)} would move it. {policy.name} may set only "
            f"{names}. For the others, use {other}."
        )
    unset = roles.endogenous - set(policy.changed)
    if unset or policy.responding_to(roles.endogenous) or _carries_shock(policy, design, roles):
        raise ValueError(
            f"{reason}, so {policy.name} must set it to values that do not depend on the observed "
            f"ones, such as one number for all. For a change such as d + 1, use {other}."
        )


def check_triangular(policy: Policy, design: Design, roles: Roles) -> None:
    """For the control variate, which applies a policy to each fitted quantile of `d` in turn."""
    names, reading = quoted(sorted(roles.endogenous)), policy.responding_to(roles.endogenous)
    if len(roles.endogenous) > 1 and roles.endogenous & set(policy.changed):
        raise ValueError(
            f"The endogenous variable is made of {names}, so it is not clear which the first stage "
            "moves. Compute it as a column, fit on that, and set it in the policy."
        )
    if others := [name for name in reading if name not in roles.endogenous]:
        raise ValueError(
            f"{policy.name} sets {quoted(others)} by the endogenous {names}, which in this model "
            "depends on them. Base it on exogenous columns."
        )
    if not reading and _carries_shock(policy, design, roles):
        raise ValueError(
            f"{policy.name} has fixed values that follow the observed {names}. Give it as a "
            "function of its own argument, as in lambda data: data.assign(d=data.d + 1), so that "
            "it can be applied to the first stage's quantiles."
        )


def _carries_shock(policy: Policy, design: Design, roles: Roles) -> bool:
    """Whether values that were worked out beforehand follow what is endogenous in the old ones."""
    rows: Any = design.rows
    for name in roles.endogenous & set(policy.changed):
        new, old = policy.after[name], policy.sample.frame[name]
        if new.nunique() == 1 or new.dtype.kind not in "fiub" or old.dtype.kind not in "fiub":
            continue
        columns: Any = np.vstack([rows.exogenous, np.ones(len(new))]).T
        columns = columns[:, distinct_columns(columns, design.sample)].T
        both: Any = np.array([new, old], float)
        rest = both - least_squares(columns, rows.weight, rows.groups).fitted(both)
        if rest[0].std() > 1e-9 * both[0].std():
            limit = max(_CORRELATED, _SIGNIFICANT / len(new) ** 0.5)
            if abs(np.corrcoef(rest)[0, 1]) > min(limit, 0.9):
                return True
    return False
