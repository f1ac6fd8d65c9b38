"""What each fit lets a policy change."""

import numpy as np

from jaxqr._data.design import Design, Roles
from jaxqr._data.messages import argument, by_interface, command, quoted
from jaxqr._data.policies import Policy
from jaxqr._models.counterfactual.targeting import follows_endogenous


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
    if len(np.unique(design.rows.d)) == 2:
        other += f", which needs a continuous {names}; or {command('quantreg')}, if it is exogenous"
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
    if (unset := roles.endogenous - set(policy.changed)) and policy.changed:
        raise ValueError(f"{reason}, so {policy.name} must set {quoted(sorted(unset))} too.")
    reads_them = unset or policy.responding_to(roles.endogenous)
    if reads_them or follows_endogenous(policy, design, roles, strictly=True):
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
    if follows_endogenous(policy, design, roles, strictly=False):
        raise ValueError(
            f"{policy.name} rests on fixed values that follow the observed {names}, such as a flag "
            "made from it. It is applied to the first stage's quantiles, so give all of it as a "
            "function of its own argument, as in lambda data: data.assign(d=data.d + (data.d < 9))."
        )
