"""What a policy may change, what it may be aimed by, and whether the data have rows like its own.

A pool gives every row all the shocks. So a policy must choose its rows and values by the model's
own columns, or by something unrelated to the shocks. A flag made from the observed `d` or `y` is
neither.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.design import Design, Roles
from jaxqr._data.messages import argument, by_interface, command, quoted
from jaxqr._diagnostics.unexplained import chance_correlation, mean_products, unexplained
from jaxqr._policies.policy import Policy, differing

_STRONG, _NOTABLE = 0.3, 0.1  # correlations
_MOST_LEVELS = 5
_MOST_STEPS, _FEWER = 10, 10  # of a flag along a sorted column; times fewer than by chance
MANY_OUTSIDE = 0.02  # of the rows
_FEW_ROWS, _FEW_IN_TAIL = 50, 5
_GROWN, _LARGE_SHARE = 3, 0.1  # times its rows; of all rows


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


class Dependence(NamedTuple):
    """That of what a policy does on an observed column.

    Attributes:
        level, spread: The largest correlations with its residual, and with the residual's size.
        in_steps: Whether a few cuts of the column tell what the policy does.
    """

    level: float = 0.0
    spread: float = 0.0
    in_steps: bool = False


def follows_endogenous(policy: Policy, design: Design, roles: Roles, strictly: bool) -> bool:
    """Whether it clearly rests on the observed values of the endogenous columns.

    `strictly` also counts a flag that is cut from them, however few rows it marks.
    """
    found = _dependence(policy, design, roles, False)
    limit = np.clip(chance_correlation(design), _STRONG, 0.9)
    return bool(found.level > limit or (strictly and found.in_steps))


def targeting_warnings(policy: Policy, design: Design, roles: Roles) -> Iterator[str]:
    limit = max(chance_correlation(design), _NOTABLE)
    for of_outcome, names in ((False, roles.endogenous), (True, {design.outcome})):
        found = _dependence(policy, design, roles, of_outcome) if names else Dependence()
        signs = {
            f"a correlation of {found.level:.2f}": found.level > limit,
            f"a correlation of {found.spread:.2f} with its size": found.spread > limit,
            "it follows the observed values in a few steps": found.in_steps,
        }
        if sign := next(filter(signs.get, signs), None):
            yield (
                f"The {policy.parameter} sets {quoted(policy.from_elsewhere)} by something outside "
                f"the model that goes with what the model leaves unexplained in "
                f"{quoted(sorted(names))} ({sign}). The result takes the two "
                "as unrelated, and can be far off. Add that column to the formula if it is "
                "exogenous, or compute it in the policy's function from the model's regressors."
            )
            return


def _dependence(policy: Policy, design: Design, roles: Roles, of_outcome: bool) -> Dependence:
    """On the outcome, or on the endogenous columns."""
    if not policy.from_elsewhere:
        return Dependence()
    # What it reads of `d` in its own argument then goes with nothing.
    given, returned = policy.on_shuffled(roles.endogenous)
    pairs = ((given.get(n, policy.before[n]), returned[n]) for n in policy.from_elsewhere)
    actions = np.nan_to_num(np.array([own for pair in pairs for own in _actions(*pair)], float))
    rows: Any = design.rows
    observed = rows.y[None] if of_outcome else rows.d.T
    rest = unexplained(design, np.vstack([actions, observed]), of_outcome)
    own, shocks = rest[: len(actions)], rest[len(actions) :]
    sizes = unexplained(design, abs(shocks), of_outcome)
    level, spread = (abs(mean_products(design, own, other)).max() for other in (shocks, sizes))
    shuffled = actions[own.any(axis=1)][:, policy.order]
    return Dependence(level, spread, any(_in_steps(shuffled, by[policy.order]) for by in observed))


def _in_steps(actions: np.ndarray, column: np.ndarray) -> bool:
    """The rows come shuffled, so that those with the same value of `column` stay in no order."""
    by_chance, in_order = (
        np.count_nonzero(np.diff(own), axis=1)
        for own in (actions, actions[:, column.argsort(kind="stable")])
    )
    return bool((in_order <= np.minimum(_MOST_STEPS, by_chance / _FEWER)).any())


def _actions(old: pd.Series, new: pd.Series) -> list[Any]:
    """Whom it changes, to what, and by how much."""
    if new.dtype.kind in "fiub" and old.dtype.kind in "fiub":
        before, after = (column.to_numpy(float, na_value=np.nan) for column in (old, new))
        return [differing(after, before), after, after - before]
    commonest = new.value_counts().index[:_MOST_LEVELS]
    return [differing(new, old), *(new.isin([level]) for level in commonest)]


def outside_range(policy: Policy) -> tuple[list[str], np.ndarray]:
    """The columns that it takes beyond their values in the sample, and at which rows."""
    names, rows = [], np.zeros(len(policy.before), bool)
    for name in policy.changed:
        if (old := policy.sample.frame[name]).dtype.kind == "f":
            new, margin = policy.after[name].to_numpy(float), 1e-9 * old.abs().max()
            beyond = (new < old.min() - margin) | (new > old.max() + margin)
            names += [name] * bool(beyond.any())
            rows |= beyond
    return names, rows


def support_warnings(policy: Policy, taus: np.ndarray) -> Iterator[str]:
    names, outside = outside_range(policy)
    weighted = np.average(outside, weights=policy.sample.shares)
    if max(outside.mean(), weighted) > MANY_OUTSIDE:
        by_weight = f" ({weighted:.1%} by weight)" * bool(abs(weighted - outside.mean()) > 1e-3)
        yield (
            f"The {policy.parameter} takes {quoted(names)} beyond the data's range in "
            f"{outside.mean():.1%} of the rows{by_weight}, where the result rests on the model's "
            "form alone. Try a smaller change, or clip it."
        )
    enough = max(_FEW_ROWS, _FEW_IN_TAIL / np.minimum(taus, 1 - taus).min())
    for name in filter(lambda name: _has_levels(policy, name), policy.changed):
        held, given = (frame[name].value_counts() for frame in (policy.before, policy.after))
        for level, count in given[given >= _LARGE_SHARE * len(outside)].items():
            if 0 < (rows := held.to_dict().get(level, 0)) < min(enough, count / _GROWN):
                yield (
                    f"The {policy.parameter} gives {name!r} the value {level!r}, which only "
                    f"{rows} rows have. The result rests on them, and its intervals tend to be too "
                    "short. Merge that level with another, or use more data."
                )


def _has_levels(policy: Policy, name: str) -> bool:
    column = policy.sample.frame[name]
    return name in policy.sample.scope.labels or column.dtype.kind != "f" or column.nunique() == 2
