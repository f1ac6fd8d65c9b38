"""Whether the data have rows like those that a policy makes."""

from collections.abc import Iterator

import numpy as np

from jaxqr._data.messages import quoted
from jaxqr._data.policies import Policy

MANY_OUTSIDE = 0.02  # of the rows
_FEW_ROWS, _FEW_IN_TAIL = 50, 5
_GROWN, _LARGE_SHARE = 3, 0.1  # times its rows; of all rows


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
