"""A policy: new values for some columns, or a function from a data frame to a changed one.

A column may have been computed from others before the fit, as `expersq` is from `exper`. The model
takes each for a variable of its own, so a policy must change them together.
"""

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.frames import like
from jaxqr._data.messages import argument, nearest_name, quoted
from jaxqr._data.sample import Sample

_ROUNDING = 1e-5  # The columns may be stored in single precision, or with six digits.
_DECIMALS, _MOST_ROUNDING = (0.1, 0.01, 1e-3, 1e-4), 0.02  # of the standard deviation
_PROBED_ROWS, _MANY_VALUES = 200, 8


PolicyLike = Mapping[str, Any] | Callable[[pd.DataFrame], pd.DataFrame]


def sample_frame(sample: Sample) -> pd.DataFrame:
    """The fit's rows, with all the user's columns. The model's are as they were then."""
    data, used = sample.source
    frame = data.iloc[used].copy(deep=False)
    for name, column in sample.frame.items():
        # The sample holds labels of mixed types as text.
        if not (_same(frame[name], column) or _same(frame[name].astype(str), column.astype(str))):
            frame[name] = column.array
    return frame


def _same(new: pd.Series, old: pd.Series) -> bool:
    return not differing(new, old).any()


def differing(new: Any, old: Any) -> np.ndarray:
    """The rows at which two columns differ. Two missing values do not."""
    ours, theirs = (np.asarray(column) for column in (new, old))
    if ours.dtype.kind in "fiub" and theirs.dtype.kind in "fiub":
        return (ours != theirs) & ((ours == ours) | (theirs == theirs))
    codes = pd.factorize(np.concatenate([ours.astype(object), theirs.astype(object)]))[0]
    return codes[: len(ours)] != codes[len(ours) :]


@dataclass
class Policy:
    """What was `given` as the argument `parameter`, for the fit on `sample`.

    Attributes:
        before: The `sample_frame`.
        endogenous: The columns that the model does not take as they were observed.
    """

    given: Any
    parameter: str
    sample: Sample
    before: pd.DataFrame
    endogenous: set[str]

    def __post_init__(self) -> None:
        self.name = argument(self.parameter)
        if not (callable(self.given) or isinstance(self.given, Mapping)):
            raise TypeError(
                f"{self.name} must be a dict of new values, as in {{'d': 10}}, or a function from "
                f"a data frame to a changed one; got a {type(self.given).__name__}."
            )

    def __call__(self, **columns: Any) -> pd.DataFrame:
        """The policy's frame, from the data with these `columns` in place of their own."""
        frame = self.before.copy(deep=False).assign()
        for name, values in columns.items():
            frame[name] = values
        try:
            if callable(self.given):
                return self._checked(self.given(frame))
            for name, value in self.given.items():
                self._check_known([name])
                frame[name] = self._by_row(name, value(frame) if callable(value) else value)
        except (KeyError, AttributeError) as error:
            name = getattr(error, "name", None) or next(iter(error.args), "")
            if not _is_about_a_column(error):
                raise
            raise ValueError(
                f"{self.name} reads {name!r}, which is not in the data as they were at the fit"
                + " or among a pandas frame's methods" * isinstance(error, AttributeError)
                + f". {nearest_name(str(name), frame.columns)}"
            ) from error
        return frame

    def _by_row(self, name: str, value: Any) -> Any:
        (data, used), rows = self.sample.source, len(self.before)
        if pd.api.types.is_scalar(value):
            return value
        if np.ndim(value) == 0:
            if not hasattr(value, "dtype"):
                raise TypeError(
                    f"{self.name} gives {name!r} a {type(value).__name__}. Give one value, a "
                    "column, or a function of the pandas frame."
                )
            return value.item()
        if isinstance(value, pd.Series) and value.index.is_unique and self.before.index.is_unique:
            return value.reindex(self.before.index)
        if isinstance(value, pd.Series) and not (
            value.index.equals(self.before.index) or value.index.equals(data.index)
        ):
            raise ValueError(
                f"{self.name} gives {name!r} a Series with another index than the data's, and "
                "labels repeat, so the rows cannot be matched. Give an array in the data's order."
            )
        values = value.array if isinstance(value, pd.Series) else np.asarray(value)
        if values.shape not in ((rows,), (len(data),)):
            raise ValueError(
                f"{self.name} gives {name!r} {len(values):,} values, and the fit has {rows:,} "
                "rows. Give one value, or one for each row."
            )
        return values if len(values) == rows else values[used]

    def _check_known(self, names: Iterable[Any]) -> None:
        for name in (name for name in names if name not in self.before.columns):
            raise ValueError(
                f"{self.name} sets {name!r}, which is not in the data. "
                + nearest_name(str(name), self.before.columns)
                + " A column that only helps to compute others must be dropped again."
                * callable(self.given)
            )

    def _checked(self, frame: Any) -> pd.DataFrame:
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(
                f"{self.name} must return the changed data frame, as data.assign(d=...) does; it "
                f"returned a {type(frame).__name__}."
            )
        if len(frame) != len(self.before):
            raise ValueError(
                f"{self.name} changes the number of rows from {len(self.before):,} to "
                f"{len(frame):,}. It must keep every row; for a subgroup, fit to that."
            )
        self._check_known(frame.columns)
        if absent := [name for name in self.sample.frame if name not in frame]:
            raise ValueError(f"{self.name} drops {quoted(absent)}, which the model needs.")
        if not (frame.index.equals(self.before.index) or isinstance(frame.index, pd.RangeIndex)):
            raise ValueError(f"{self.name} changes the rows' order or labels. Keep them.")
        return frame.set_axis(self.before.index)

    @cached_property
    def after(self) -> pd.DataFrame:
        """The data under the policy."""
        frame, again, labels = self(), self(), self.sample.scope.labels
        for name in self.sample.frame:
            if not _close(frame[name], again[name]):
                raise ValueError(
                    f"{self.name} gives {name!r} other values each time. Draw any random numbers "
                    "once, as a column of the data, and let it read that."
                )
            if count := np.sum(
                frame[name].isna().to_numpy() & self.before[name].notna().to_numpy()
            ):
                raise ValueError(
                    f"{self.name} leaves {name!r} missing in {count:,} of {len(frame):,} rows. "
                    "Give every row a value."
                )
            if (old := self.sample.frame[name]).dtype.kind == "f" and name not in labels:
                values = like(frame[name].reset_index(drop=True), old, False)
                if count := np.isinf(values).sum():
                    raise ValueError(
                        f"{self.name} makes {name!r} infinite in {count:,} of {len(frame):,} rows. "
                        "Give every row a finite value."
                    )
        return frame

    @cached_property
    def changed(self) -> list[str]:
        """The model's columns that it changes, or that it names."""
        named = self.given if isinstance(self.given, Mapping) else ()
        moved = [n for n in self.sample.frame.columns if n in named or self._moves(n)]
        others = self.before.columns.drop_duplicates(keep=False).difference(
            self.sample.frame.columns, sort=False
        )
        if named:
            idle = [name for name in named if name in others]
        else:
            idle = (
                []
                if moved
                else [
                    n
                    for n in others
                    if n in self.after and not self.after[n].equals(self.before[n])
                ]
            )
        if idle:
            raise ValueError(
                f"{self.name} changes {quoted(idle)}, which the formula does not read. Change "
                f"the model's own columns: {quoted(self.sample.frame.columns)}."
            )
        return list(map(str, moved))

    def _moves(self, name: str) -> bool:
        if not _same(self.after[name], self.before[name]):
            return True
        # To put back the observed values of an endogenous column is to hold it still.
        if name not in self.endogenous:
            return False
        given, returned = self.on_shuffled([name])
        return not _close(returned[name], given[name])

    @cached_property
    def order(self) -> np.ndarray:
        """A fixed shuffle of the rows."""
        return np.random.default_rng(0).permutation(len(self.before))

    def on_shuffled(self, names: Iterable[str]) -> tuple[dict[str, pd.Series], pd.DataFrame]:
        """These columns in another order of the rows, and the policy's frame from them."""
        given = {name: _in_order(self.before[name], self.order) for name in names}
        return given, self(**{name: column.array for name, column in given.items()})

    def responding_to(self, names: Iterable[str]) -> list[str]:
        """The columns whose new values depend on the old values of `names`."""
        _, shuffled = self.on_shuffled(names)
        return [name for name in self.changed if not _close(shuffled[name], self.after[name])]

    @cached_property
    def from_elsewhere(self) -> list[str]:
        """The columns whose new values rest on more than the model's columns in its argument."""
        _, shuffled = self.on_shuffled(self.sample.frame.columns)
        moved = {name: _in_order(self.after[name], self.order) for name in self.changed}
        return [name for name in self.changed if not _close(shuffled[name], moved[name])]


def _is_about_a_column(error: KeyError | AttributeError) -> bool:
    if isinstance(error, AttributeError):
        return isinstance(error.obj, pd.DataFrame)
    *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
    return innermost.f_globals.get("__name__", "").startswith("pandas.")


def _in_order(column: pd.Series, order: np.ndarray) -> pd.Series:
    return column.iloc[order].set_axis(column.index)


def _close(new: pd.Series, old: pd.Series) -> bool:
    """The mean of shuffled values differs by rounding."""
    if new.dtype.kind == old.dtype.kind == "f":
        ours, theirs = (column.to_numpy(float, na_value=np.nan) for column in (new, old))
        size = np.max(abs(theirs), initial=0, where=np.isfinite(theirs))
        return np.allclose(ours, theirs, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    return _same(new, old)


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
