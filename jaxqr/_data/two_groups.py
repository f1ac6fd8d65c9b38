"""Designs that compare two groups: `rows.d` is 0 or 1, and `rows.x` holds the controls."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.design import Design, RegressionDesign, dropped_columns
from jaxqr._data.evaluation import columns_of
from jaxqr._data.frames import as_labels, positions_among, spelling
from jaxqr._data.instruments import bracket_design
from jaxqr._data.matrices import outcome_vector, regressors
from jaxqr._data.messages import argument, quoted, some
from jaxqr._data.parsing import Parsed, factors_of
from jaxqr._data.sample import Sample


@dataclass(frozen=True, kw_only=True)
class GroupDesign(Design):
    """The group is its own instrument.

    Attributes:
        labels: Each group in words, as in "female = 0".
        columns: Where the columns of each of the formula's terms are in `rows.x`.
    """

    labels: tuple[str, str]
    columns: Mapping[str, list[int]]


def group_design(
    formula: str, parsed: Parsed, sample: Sample, parameter: str, name: str, first: Any = None
) -> GroupDesign:
    """The groups are the values of the column `name`. The `first` is by default the lower."""
    _refuse_fixed_effects(sample)
    codes, levels = pd.factorize(as_labels(sample.column(name)), sort=True)
    _check_two(f"The column {name!r} of {argument(parameter)}", list(levels))
    labels = [f"{name} = {spelling(level)}" for level in levels]
    if first is not None:
        if (at := positions_among(levels, [first])[0]) < 0:
            raise ValueError(
                f"{argument('reference')} must be one of the two values of {name!r}, which are "
                f"{quoted(map(spelling, levels))}; got {first!r}."
            )
        codes, labels = codes ^ at, labels[:: 1 - 2 * at]
    reading = [term for term in parsed.terms if name in columns_of(term, sample.scope)]
    for term in (term for term in reading if columns_of(term, sample.scope) != {name}):
        raise ValueError(
            f"The term {str(term)!r} reads {name!r}, which makes the groups. Each group has "
            "its own distribution anyway, so leave that term out."
        )
    terms = [term for term in parsed.terms if term not in reading]
    found, group = regressors(terms, sample), codes.astype(float)[:, None]
    return GroupDesign(
        description=formula,
        sample=sample,
        rows=sample.rows(outcome_vector(parsed.outcome, sample), found.values, group, group),
        outcome=str(parsed.outcome),
        controls=found.names,
        endogenous=[name],
        instruments=[name],
        warnings=dropped_columns(found.dropped, sample),
        labels=(labels[0], labels[1]),
        columns={
            str(term) if factors_of([term]) else "Intercept": at
            for term in terms
            if (at := found.positions_of([term]))
        },
    )


def binary_bracket_design(formula: str, parsed: Parsed, sample: Sample) -> RegressionDesign:
    """That of "y ~ x + [d ~ z]", with one treatment and one instrument, each of two values."""
    _refuse_fixed_effects(sample)
    design = bracket_design(formula, parsed, sample)
    for role, names, values in (
        ("treatment", design.endogenous, design.rows.d),
        ("instrument", design.instruments, design.rows.z),
    ):
        if len(names) != 1:
            raise ValueError(
                f"Compliers need one binary {role}, and the formula has {quoted(names)}. Keep a "
                "constant and one of them, or use ivqr."
            )
        _check_two(f"The {role} {names[0]!r}", list(np.unique(values)))
    return design


def _check_two(subject: str, levels: list[Any]) -> None:
    if len(levels) != 2:
        raise ValueError(
            f"{subject} must take two values, and in the rows of the fit it takes {len(levels):,}: "
            f"{some([*map(spelling, levels)])}. Keep the rows of two groups, or make a dummy."
        )


def _refuse_fixed_effects(sample: Sample) -> None:
    if names := sample.fixed_effects.names:
        raise ValueError(
            "This estimator absorbs no fixed effects, since every level must have enough rows of "
            f"both groups. Write them as dummies, as in C({names[0]})."
        )
