"""Whether a policy is aimed by something that goes with the model's shocks.

A pool gives every row all the shocks. So a policy must choose its rows and values by the model's
own columns, or by something unrelated to the shocks. A flag made from the observed `d` or `y` is
neither.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.arguments import quoted
from jaxqr._data.design import Design, Roles
from jaxqr._data.policies import Policy, differing
from jaxqr._models.unexplained import chance_correlation, mean_products, unexplained

_STRONG, _NOTABLE = 0.3, 0.1  # correlations
_MOST_LEVELS = 5


def follows_endogenous(policy: Policy, design: Design, roles: Roles) -> bool:
    """Whether it clearly rests on the observed values of the endogenous columns."""
    limit = np.clip(chance_correlation(design), _STRONG, 0.9)
    return bool(_correlation(policy, design, roles, False) > limit)


def targeting_warnings(policy: Policy, design: Design, roles: Roles) -> Iterator[str]:
    limit = max(chance_correlation(design), _NOTABLE)
    for of_outcome, names in ((False, roles.endogenous), (True, {design.outcome})):
        if names and (found := _correlation(policy, design, roles, of_outcome)) > limit:
            yield (
                f"The {policy.parameter} sets {quoted(policy.from_elsewhere)} by something outside "
                f"the model that goes with what the model leaves unexplained in "
                f"{quoted(sorted(names))} (a correlation of {found:.2f}). The result takes the two "
                "as unrelated, and can be far off. Add that column to the formula if it is "
                "exogenous, or compute it in the policy's function from the model's regressors."
            )
            return


def _correlation(policy: Policy, design: Design, roles: Roles, of_outcome: bool) -> float:
    """The largest of what the policy does, with the outcome's residual or the first stage's."""
    if not policy.from_elsewhere:
        return 0.0
    # What it reads of `d` in its own argument then goes with nothing.
    given, returned = policy.on_shuffled(roles.endogenous)
    pairs = ((given.get(n, policy.before[n]), returned[n]) for n in policy.from_elsewhere)
    actions = np.nan_to_num(np.array([own for pair in pairs for own in _actions(*pair)], float))
    rows: Any = design.rows
    shocks = rows.y[None] if of_outcome else rows.d.T
    rest = unexplained(design, np.vstack([actions, shocks]), of_outcome)
    return abs(mean_products(design, rest[: len(actions)], rest[len(actions) :])).max()


def _actions(old: pd.Series, new: pd.Series) -> list[Any]:
    """Whom it changes, to what, and by how much."""
    if new.dtype.kind in "fiub" and old.dtype.kind in "fiub":
        before, after = (column.to_numpy(float, na_value=np.nan) for column in (old, new))
        return [differing(after, before), after, after - before]
    commonest = new.value_counts().index[:_MOST_LEVELS]
    return [differing(new, old), *(new.isin([level]) for level in commonest)]
