"""A policy: new values for some columns, or a function from a data frame to a changed one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.arguments import nearest_name, quoted
from jaxqr._data.frames import like
from jaxqr._data.sample import Sample
from jaxqr._data.wording import argument

PolicyLike = Mapping[str, Any] | Callable[[pd.DataFrame], pd.DataFrame]


def sample_frame(sample: Sample) -> pd.DataFrame:
    """The fit's rows, with all the user's columns. Numbers edited since are as they were then."""
    data, used = sample.source
    frame = data.iloc[used].copy(deep=False)
    for name, column in sample.frame.items():
        if column.dtype.kind == "f" and not _same(frame[name], column):
            frame[name] = column.to_numpy()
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
    """

    given: Any
    parameter: str
    sample: Sample
    before: pd.DataFrame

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
            if isinstance(error, AttributeError) and not isinstance(error.obj, pd.DataFrame):
                raise
            raise ValueError(
                f"{self.name} reads {name!r}, which is not in the data. "
                + nearest_name(str(name), frame.columns)
            ) from error
        return frame

    def _by_row(self, name: str, value: Any) -> Any:
        (data, used), rows = self.sample.source, len(self.before)
        if np.ndim(value) == 0:
            return value
        if isinstance(value, pd.Series) and value.index.is_unique and self.before.index.is_unique:
            return value.reindex(self.before.index)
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
        frame, labels = self(), self.sample.scope.labels
        for name in self.sample.frame:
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
        moved = [
            n for n in self.sample.frame if n in named or not _same(self.after[n], self.before[n])
        ]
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

    def responding_to(self, names: Iterable[str]) -> list[str]:
        """The columns whose new values depend on the old values of `names`."""
        order, names = np.random.default_rng(0).permutation(len(self.before)), list(names)
        shuffled = self(**{name: self.before[name].array[order] for name in names})
        return [name for name in self.changed if not _close(shuffled[name], self.after[name])]

    def outside_range(self) -> tuple[list[str], np.ndarray]:
        """The columns that it takes beyond their values in the sample, and at which rows."""
        names, rows = [], np.zeros(len(self.before), bool)
        for name in self.changed:
            if (old := self.sample.frame[name]).dtype.kind == "f":
                new, margin = self.after[name].to_numpy(float), 1e-9 * old.abs().max()
                beyond = (new < old.min() - margin) | (new > old.max() + margin)
                names += [name] * bool(beyond.any())
                rows |= beyond
        return names, rows


def _close(new: pd.Series, old: pd.Series) -> bool:
    """The mean of shuffled values differs by rounding."""
    if new.dtype.kind == old.dtype.kind == "f":
        return np.allclose(new, old, rtol=1e-9, atol=1e-12 * old.abs().max(), equal_nan=True)
    return _same(new, old)
