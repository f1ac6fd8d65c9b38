"""Columns that were computed from others before the fit, as `expersq` is from `exper`.

The model takes each for a variable of its own, so a policy must change them together.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.messages import quoted
from jaxqr._data.policies import Policy

_ROUNDING = 1e-5  # The columns may be stored in single precision, or with six digits.
_DECIMALS, _MOST_ROUNDING = (0.1, 0.01, 1e-3, 1e-4), 0.02  # of the standard deviation
_PROBED_ROWS, _MANY_VALUES = 200, 8
_CURVES: dict[str, Callable[[Any], Any]] = {
    "I({}**2)": np.square,
    "I({}**3)": lambda a: a**3,
    "I({}**4)": lambda a: a**4,
    "np.log({})": np.log,
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
}

# The names of some columns, the term that they make, and from their values its basis, (k, n).
_Relation = tuple[tuple[str, ...], str, Callable[..., Any]]


def check_derived_columns(policy: Policy, outcome: set[str]) -> None:
    """Raise if it breaks an exact power or product among the columns, by leaving one alone."""
    sample, changed = policy.sample, set(policy.changed)
    names = [n for n in sample.frame.columns if n not in outcome and _is_numeric(policy.before[n])]
    used = [name for name in names if name not in sample.scope.labels]
    if not changed & set(names):
        return
    rows = policy.order[:_PROBED_ROWS]
    probe = policy.before.iloc[rows]
    # A dummy outside the model, as `post` beside year effects, can be a factor of one within it.
    dummies = [
        name
        for name in probe.columns.drop_duplicates(keep=False).difference(
            sample.frame.columns, False
        )
        if name in policy.after and _is_numeric(probe[name]) and probe[name].isin((0, 1)).all()
    ]
    few = {name: _values(probe, name) for name in (*names, *dummies)}
    for sources, term, basis in _relations(names, dummies, few, changed):
        moves = not changed.isdisjoint(sources)
        # A product may be set by itself, as the treatment is in a difference in differences.
        if not moves and len(sources) > 1:
            continue
        targets = [name for name in used if name not in sources and (name in changed) != moves]
        with np.errstate(all="ignore"):
            for name in _explained(basis(*map(few.get, sources)), targets, few):
                if _is_broken(policy, name, sources, basis):
                    raise ValueError(
                        f"The column {name!r} is computed from {quoted(sources)}, and "
                        f"{policy.name} changes only {quoted(sorted(changed & {name, *sources}))}. "
                        f"Let it set both, or fit with a term such as {term} in place of {name!r}."
                    )


def _relations(
    names: list[str], dummies: list[str], few: dict[str, Any], changed: set[str]
) -> Iterator[_Relation]:
    counts = {name: len(np.unique(few[name])) for name in names}
    for name, count in counts.items():
        if count > 2:
            for term, curve in _CURVES.items():
                yield (name,), term.format(name), partial(_filled, curve)
        if count > _MANY_VALUES:
            # A square about a mean.
            yield (name,), f"I({name}**2)", partial(_quadratic, few[name].mean())
    outside = [(a, b) for a in names if a in changed for b in dummies]
    for a, b in (*combinations(names, 2), *outside):
        yield (a, b), f"{a}:{b}", lambda a, b: (a * b)[None]
        if b in names and max(counts[a], counts[b]) > 2:
            # A product about the means.
            yield (a, b), f"{a}:{b}", lambda a, b: np.stack([np.ones_like(a), a, b, a * b])


def _filled(curve: Callable[[Any], Any], values: np.ndarray) -> np.ndarray:
    """People put zero where a logarithm has no value."""
    return np.nan_to_num(curve(values), posinf=0, neginf=0)[None]


def _quadratic(centre: float, values: np.ndarray) -> np.ndarray:
    return (values - centre) ** np.arange(3)[:, None]


def _is_numeric(column: Any) -> bool:
    return isinstance(column, pd.Series) and column.dtype.kind in "fiub"


def _values(frame: pd.DataFrame, name: str) -> np.ndarray:
    return np.nan_to_num(frame[name].to_numpy(float, na_value=np.nan))


def _explained(basis: np.ndarray, names: list[str], columns: dict[str, Any]) -> list[str]:
    """Those of the named columns that are combinations of the `basis`."""
    if not names or not np.isfinite(basis).all():
        return []
    values = np.stack([columns[name] for name in names])
    fits = _fits(_coefficients(basis, values) @ basis, values, values)
    return [name for name, fit in zip(names, fits, strict=True) if fit]


def _coefficients(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    sizes = abs(basis).max(axis=1, keepdims=True) + 1e-300
    if len(basis) == 1:
        return values @ (basis / sizes).T / (np.sum((basis / sizes) ** 2) + 1e-300) / sizes.T
    return values @ np.linalg.pinv(basis / sizes) / sizes.T


def _fits(fitted: np.ndarray, values: np.ndarray, stored: np.ndarray) -> Any:
    """Whether they agree, up to the rounding of the `stored` values, all along the last axis."""
    size = abs(values) + abs(values).mean(axis=-1, keepdims=True)
    tolerance, spread = _ROUNDING * size, stored.std(axis=-1, keepdims=True)
    for unit in _DECIMALS:
        is_rounded = (abs(stored / unit - np.round(stored / unit)) < 0.01).all(
            axis=-1, keepdims=True
        )
        tolerance = np.maximum(tolerance, unit * (is_rounded & (unit < _MOST_ROUNDING * spread)))
    return (abs(fitted - values) <= tolerance).all(axis=-1)


def _is_broken(policy: Policy, name: str, sources: tuple[str, ...], basis: Any) -> bool:
    """Whether the relation holds in all rows before the policy, and not after it."""
    before, after = (
        [_values(frame, own) for own in (name, *sources)] for frame in (policy.before, policy.after)
    )
    old, new = basis(*before[1:]), basis(*after[1:])
    # A product that equals one of its factors, as with nested dummies, says nothing of the other.
    is_copy = len(sources) > 1 and any(np.array_equal(old[-1], own) for own in before[1:])
    if is_copy or not np.isfinite(old).all() or not np.ptp(before[0]):
        return False
    coef = _coefficients(old, before[0][None])
    fits = [_fits((coef @ X)[0], own[0], before[0]) for X, own in ((old, before), (new, after))]
    return bool(fits[0] and not fits[1])
