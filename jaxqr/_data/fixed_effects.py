"""The sets of fixed effects after a formula's '|', on a sample."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.messages import quoted
from jaxqr._data.parsing import INSTRUMENT_ADVICE
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.fixed_effects.least_squares import Absorbed, absorb_each

_MANY_VALUES = 20
_PERIODS = 12  # a time in years may have so many to each


class Levels(NamedTuple):
    """One set: the columns whose values make its levels, those levels, and each row's.

    The levels are numbered by what their rows hold, so that no result depends on their labels.
    `sorted_codes` has them in the order of those.
    """

    columns: tuple[str, ...]
    labels: pd.DataFrame
    codes: np.ndarray
    sorted_codes: np.ndarray

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.labels)

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each level."""
        return np.bincount(self.codes)

    def looks_continuous(self) -> bool:
        values = self.labels.iloc[:, 0]
        if len(self.columns) > 1 or values.dtype.kind not in "fiu" or self.count < _MANY_VALUES:
            return False
        periods = values.to_numpy(float) * _PERIODS
        fractional = (abs(periods - periods.round()) > 0.05).any()
        return bool(fractional or 2 * np.sum(self.sizes == 1) > len(self.codes))


@dataclass(frozen=True)
class FixedEffects:
    """The `sets`, in the order of the formula. It is false if there are none."""

    sets: tuple[Levels, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.sets)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(own.name for own in self.sets)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the data that make any of the sets."""
        return tuple(dict.fromkeys(name for own in self.sets for name in own.columns))

    @cached_property
    def by_size(self) -> list[int]:
        """The sets' positions in `groups`, which has the largest first."""
        return sorted(range(len(self.sets)), key=lambda at: -self.sets[at].count)

    @property
    def largest(self) -> Levels:
        """The set with the most levels: a panel's units."""
        return self.sets[self.by_size[0]]

    def shared_rows(self, count: int) -> np.ndarray:
        """Which of the `count` rows are left, once no level has just one."""
        kept = np.ones(count, bool)
        while alone := [
            found
            for own in self.sets
            if (found := kept & (np.bincount(own.codes, kept) == 1)[own.codes]).any()
        ]:
            kept &= ~np.any(alone, axis=0)
        return kept

    @cached_property
    def groups(self) -> Groups:
        return self.grouping([own.codes for own in self.sets])

    def grouping(self, codes: Any) -> Groups:
        """The groups of rows that have these codes in each of the `sets`."""
        counts = tuple(self.sets[at].count for at in self.by_size)
        return Groups(tuple(codes[at] for at in self.by_size), counts)

    def at_rows(self, rows: np.ndarray) -> "FixedEffects":
        """The same levels, on some of the rows."""
        return FixedEffects(tuple(own._replace(codes=own.codes[rows]) for own in self.sets))

    def absorbed(self, columns: Any, weights: Any = None) -> Absorbed:
        """The least-squares fits of the `columns`, (p, n), on the effects.

        What the effects explain or connect does not depend on the weights, so ask that without any.
        """
        rows: Any = np.ascontiguousarray(columns)
        weights = np.ones(rows.shape[1]) if weights is None else weights
        found = absorb_each(rows, self.groups, weights)
        if self and np.isnan(found.rest).any():
            raise ValueError(
                "The fixed effects could not be absorbed: too few rows link their levels. Use "
                "fewer sets, or keep to a well-connected part of the data."
            )
        return found

    @cached_property
    def components(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each set after the first: the earlier one from which it is split the most ways.

        Beside that one's position are, for its levels and the set's own, their connected groups.
        """
        found = []
        for at, own in enumerate(self.sets[1:], start=1):
            pairs = ((other, *_connected(self.sets[other], own)) for other in range(at))
            found.append(max(pairs, key=lambda pair: pair[2].max()))
        return found

    @property
    def rank(self) -> int:
        """How many effects are free, up to what three sets or more may share."""
        shared = sum(int(labels.max()) + 1 for *_, labels in self.components)
        return sum(own.count for own in self.sets) - shared

    def lines(self) -> Iterator[str]:
        """For a summary."""
        if self.sets:
            yield "Absorbed: " + ", ".join(f"{s.name} ({s.count:,} levels)" for s in self.sets)
        for own, (at, _, labels) in zip(self.sets[1:], self.components, strict=True):
            (coarse, fine), count = (
                sorted((own, self.sets[at]), key=lambda s: s.count),
                labels.max(),
            )
            if count + 1 == coarse.count:
                yield f"{fine.name} is nested in {coarse.name}, which therefore adds nothing"
            elif count:
                yield (
                    f"{fine.name} and {coarse.name} form {count + 1:,} groups that no row "
                    "connects; effects compare only within one"
                )

    def warnings(self) -> Iterator[str]:
        """Of a column that may be meant as an instrument."""
        for own in filter(Levels.looks_continuous, self.sets):
            yield (
                f"{own.name!r} looks continuous, yet each of its {own.count:,} values gets a fixed "
                f"effect. {INSTRUMENT_ADVICE}"
            )

    def check_varying(self, count: int) -> None:
        """Raise if the `count` of the regressors that are left is zero."""
        if self.sets and not count:
            continuous = [own.name for own in self.sets if own.looks_continuous()]
            cause = f"{quoted(continuous)} looks continuous. " * bool(continuous)
            raise ValueError(
                f"No regressor varies within the fixed effects {quoted(self.names)}, on these "
                f"{len(self.sets[0].codes):,} rows. Add one that does, or absorb less. "
                f"{cause}{INSTRUMENT_ADVICE}"
            )


def fixed_effects(frame: pd.DataFrame, sets: Sequence[tuple[str, ...]]) -> FixedEffects:
    """Those of these columns of a sample's frame."""
    if absent := [name for names in sets for name in names if name not in frame]:
        raise ValueError(f"The fixed effects {quoted(absent)} must be columns of the data.")
    if not sets:
        return FixedEffects()
    others = (own for name, own in frame.items() if not any(name in names for names in sets))
    numbers = [own.to_numpy() for own in others if own.dtype == float]
    # As whole numbers, they have the same sums in any order.
    contents = np.round(content_key(map(np.nan_to_num, numbers), len(frame)) * 2**20)
    return FixedEffects(tuple(_levels(frame[list(names)], contents) for names in sets))


def _levels(columns: pd.DataFrame, contents: np.ndarray) -> Levels:
    codes = np.zeros(len(columns), np.intp)
    for name in columns:
        own, values = pd.factorize(columns[name], sort=True)
        codes = pd.factorize(codes * len(values) + own, sort=True)[0] if codes.any() else own
    renumbered = np.argsort(np.argsort(np.bincount(codes, contents), kind="stable"))
    codes, rows = renumbered[codes], np.zeros(len(renumbered), int)
    rows[codes] = np.arange(len(codes))
    labels = columns.iloc[rows].reset_index(drop=True)
    return Levels(tuple(columns.columns), labels, codes, renumbered)


def _connected(first: Levels, second: Levels) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = first.codes.astype(np.int32), (first.count + second.codes).astype(np.int32)
    links = coo_array((np.ones(len(first.codes), bool), ends), (first.count + second.count,) * 2)
    labels = connected_components(links, directed=False)[1]
    return labels[: first.count], labels[first.count :]


def content_key(variables: Iterable[np.ndarray], count: int) -> np.ndarray:
    """For each of `count` rows, a sum of the variables, each in its own range."""
    key = np.zeros(count)
    for at, values in enumerate(variables):
        if (span := values.max() - (least := values.min())) > 0:
            key += (values - least) * (np.log(at + np.pi) / span)
    return key
