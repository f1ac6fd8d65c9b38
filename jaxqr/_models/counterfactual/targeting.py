"""Whether a policy is aimed by something that goes with the model's shocks.

A pool gives every row all the shocks. So a policy must choose its rows and values by the model's
own columns, or by something unrelated to the shocks. A flag made from the observed `d` or `y` is
neither.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.design import Design, Roles
from jaxqr._data.messages import quoted
from jaxqr._data.policies import Policy, differing
from jaxqr._models.unexplained import chance_correlation, mean_products, unexplained

_STRONG, _NOTABLE = 0.3, 0.1  # correlations
_MOST_LEVELS = 5
_MOST_STEPS, _FEWER = 10, 10  # of a flag along a sorted column; times fewer than by chance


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
