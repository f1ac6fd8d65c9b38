"""Average derivatives and contrasts of a fit's predictions, by the delta method.

The rows count as fixed, as in Stata's `margins` and R's marginaleffects. A derivative is a central
difference through the whole formula.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.frames import as_labels, spelling
from jaxqr._data.messages import nearest_name, quietly, quoted, some
from jaxqr._data.sample import Sample
from jaxqr._data.subgroups import setting, subgroups, within
from jaxqr._model.estimation import AnyEstimation
from jaxqr._model.predictions import linearised_table
from jaxqr._results.covariances import Covariances
from jaxqr._results.table import Table, combined
from jaxqr._solver.core.order_statistics import sample_rows

_STEP = 1e-4  # of a variable's spread; or of its value, if it is positive and that is less
_JUMP = 0.02  # of a feature's range, which no smooth one moves in a step
_SAMPLED, _ESTIMATE_STEP = 10_000, 1e-3  # rows, for a gradient; standard errors

# From some rows to what is averaged over them, (rows, m): a design's columns, or predictions.
Features = Callable[[pd.DataFrame], np.ndarray]


class Effect(NamedTuple):
    """A change of the column `variable` from `low` to `high`; without those, a small one.

    Attributes:
        at: The values at which other columns, or this one, are held.
        shares: The rows' weights in each subgroup's mean, (subgroups, n).
    """

    names: list[str]
    variable: str
    low: Any
    high: Any
    at: dict[str, Any]
    shares: np.ndarray


def wanted_effects(estimation: AnyEstimation, variables: Any, at: Any, by: Any) -> list[Effect]:
    """Those that a user's arguments ask for."""
    design, sample = estimation.design, estimation.sample
    known = design.roles.regressors if design.roles else [*design.endogenous, *design.controls]
    known = [name for name in known if name in sample.frame]
    names = known if variables is None else [variables] if isinstance(variables, str) else variables
    if at is not None and not isinstance(at, Mapping):
        raise TypeError("at must be a dict of values, as in {'age': [30, 50]} or {'age': 'mean'}.")
    for name in (name for name in (*names, *(at or ())) if name not in known):
        raise ValueError(
            f"{name!r} is not among the columns that the regressors read. Name a column, and not a "
            f"term. {nearest_name(str(name), known)}"
        )
    if not len(names):
        raise ValueError("There is no variable whose effect to find. Name a regressor's column.")
    data, used = sample.source
    labels, members = zip(*subgroups(data, by, used), strict=True)
    shares = np.zeros((len(labels), len(used)))
    for own, rows in zip(shares, members, strict=True):
        own[rows] = sample.shares[rows] / sample.shares[rows].sum()
    held = {name: _values(name, value) for name, value in (at or {}).items()}
    settings = [dict(zip(held, own, strict=True)) for own in itertools.product(*held.values())]
    return [
        Effect(
            [within(term, setting(own), label) for label in labels],
            name,
            low,
            high,
            _numbers(sample, own),
            shares,
        )
        for name in names
        for term, low, high in _changes(sample, name)
        for own in settings
    ]


def _values(name: str, given: Any) -> list[Any]:
    values = list(given) if np.ndim(given) else [given]
    if not values or pd.isna(values).any():
        raise ValueError(f"at gives {name!r} no value, or a missing one. Give it one or more.")
    return values


def _numbers(sample: Sample, held: dict[str, Any]) -> dict[str, Any]:
    """With each numeric column's own in place of "mean"."""
    means = (name for name, own in held.items() if isinstance(own, str) and own == "mean")
    columns = {name: sample.frame[name] for name in means if sample.frame[name].dtype.kind == "f"}
    return held | {name: np.average(own, weights=sample.shares) for name, own in columns.items()}


def _changes(sample: Sample, name: str) -> Iterator[tuple[str, Any, Any]]:
    """A derivative for a number; a contrast for a dummy, and for each level against the first."""
    column = sample.frame[name].dropna()
    is_number = column.dtype.kind == "f" and name not in sample.scope.labels
    if is_number and column.nunique() != 2:
        yield name, None, None
        return
    first, *others = pd.factorize(as_labels(column), sort=True)[1]
    is_dummy = (is_number or column.dtype == bool) and [first, *others] == [0, 1]
    for level in others:
        yield name if is_dummy else f"{name}[{spelling(level)} - {spelling(first)}]", first, level


class Averages:
    """The effects on the means of some `features`, over the sample's `rows`."""

    def __init__(self, sample: Sample, features: Features, rows: Any = slice(None)) -> None:
        self._sample, self._features, self._rows = sample, features, rows
        self._frame, self.stepping = sample.frame.iloc[rows], set[str]()
        values = features(self._frame)
        self._ranges = np.fmax.reduce(values) - np.fmin.reduce(values)

    def _at(self, effect: Effect, values: Any) -> np.ndarray:
        frame = self._frame.copy(deep=False)
        for name, own in (effect.at | {effect.variable: values}).items():
            frame[name] = own
        return self._features(frame)

    def of(self, effect: Effect) -> np.ndarray:
        """(subgroups, m)."""
        if effect.low is not None:
            changes = self._at(effect, effect.high) - self._at(effect, effect.low)
        else:
            changes = self._slopes(effect)
        shares = effect.shares[:, self._rows]
        if not isinstance(self._rows, slice):
            # The sampled rows stand for equal parts of the weight.
            shares = (shares > 0) / np.count_nonzero(shares, axis=1)[:, None]
        return np.array([own[own > 0] @ changes[own > 0] for own in shares])

    def _slopes(self, effect: Effect) -> np.ndarray:
        name, whole = effect.variable, self._sample.frame[effect.variable]
        x = np.zeros(len(self._frame)) + effect.at.get(name, self._frame[name].to_numpy())
        spread = whole.std() or 1.0
        step = _STEP * (np.minimum(abs(x), spread) if whole.min() > 0 else spread)
        # A spline or a root may end with the data.
        down, up = np.maximum(x - step, np.fmin(x, whole.min())), x + step
        up = np.where((x <= whole.max()) & (down < x), np.minimum(up, whole.max()), up)
        changes = self._at(effect, up) - self._at(effect, down)
        if (jumps := (abs(changes) > _JUMP * self._ranges) & (self._ranges > 0)).any():
            self.stepping.add(name)
        return np.where(jumps, 0, changes) / np.nan_to_num(up - down, nan=1)[:, None]


def of_coefficients(
    sample: Sample, table: Table, columns: Features, effects: list[Effect]
) -> tuple[Table, set[str]]:
    """For predictions that are the `columns` times the `table`; and the variables that step."""
    with quietly():
        averages = Averages(sample, columns)
        weights = np.vstack([averages.of(own) for own in effects])
    flat, lost = np.arange(table.estimate.size).reshape(table.estimate.shape), np.isnan(weights)
    parts = np.repeat(flat[..., None, :], len(weights), axis=-2)
    names = [name for own in effects for name in own.names]
    found = combined(
        table, table.grid, names, parts, np.nan_to_num(weights) * ~lost.any(1)[:, None]
    )
    estimate = np.where(lost.any(axis=1), np.nan, found.estimate)
    return found._replace(estimate=estimate), averages.stepping


def of_predictions(
    estimation: AnyEstimation,
    table: Table,
    positions: np.ndarray,
    covariances: Covariances,
    predict: Callable[[Any, np.ndarray], np.ndarray],
    effects: list[Effect],
) -> tuple[Table, set[str]]:
    """Likewise for any predictions. The arguments are as for `prediction_margins`."""
    sample, shares = estimation.sample, effects[0].shares
    steps = _ESTIMATE_STEP * np.nan_to_num(estimation.std_errors(positions), nan=1)
    rows: Any = slice(None)
    if len(sample.frame) > _SAMPLED * len(shares):
        rows = np.concatenate([sample_rows(own, _SAMPLED) for own in shares])

    def averages(estimates: np.ndarray, rows: Any) -> tuple[np.ndarray, set[str]]:
        def features(frame: pd.DataFrame) -> np.ndarray:
            return predict(frame, estimates).reshape(len(frame), -1)

        found = Averages(sample, features, rows)
        return np.vstack([found.of(own) for own in effects]).T, found.stepping

    with quietly():
        values, stepping = averages(estimation.estimates, slice(None))
        centre, slopes = averages(estimation.estimates, rows)[0], []
        for own, step in zip(positions.T, steps.T, strict=True):
            moved = estimation.estimates.copy()
            moved[own] += step
            slopes.append((averages(moved, rows)[0] - centre) / step[:, None])
    names = [name for own in effects for name in own.names]
    gradient = np.stack(slopes, axis=-1)
    found = linearised_table(estimation, table, names, values, gradient, positions, covariances)
    return found, stepping


def effect_warnings(
    sample: Sample, effects: list[Effect], table: Table, stepping: set[str]
) -> Iterator[str]:
    if stepping:
        yield (
            f"A term steps in {quoted(sorted(stepping))}, and the derivative leaves the step out. "
            "For the whole effect of a change, use counterfactual()."
        )
    unknown = np.isnan(table.estimate).reshape(-1, len(table.terms)).all(axis=0)
    if unknown.any():
        yield (
            f"The effects of {some(np.array(table.terms)[unknown])} are NaN: the sample has no "
            "such variation, or a term that they need was dropped. Name the other variables."
        )
    numbers = [name for name in sample.frame if sample.frame[name].dtype.kind == "f"]
    few = sample.frame[numbers].iloc[:: len(sample.frame) // _SAMPLED + 1].dropna()
    for name in dict.fromkeys(own.variable for own in effects if own.low is None):
        for square in (own for own in numbers if own != name and _is_square(few[name], few[own])):
            yield (
                f"{square!r} is the square of {name!r}, whose effect holds it fixed. Fit with "
                f"I({name}**2) in its place."
            )


def _is_square(x: pd.Series, other: pd.Series) -> bool:
    squares = x.to_numpy() ** 2
    scale = squares @ other.to_numpy() / (squares @ squares or 1)
    return bool(scale and np.allclose(scale * squares, other, rtol=1e-5, atol=0))
