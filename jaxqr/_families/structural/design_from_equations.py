"""A system's design from the user's equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxqr._data.design import padded_rows
from jaxqr._data.instruments import check_continuous
from jaxqr._data.matrices import check_enough_rows, independent_columns
from jaxqr._data.messages import quoted
from jaxqr._data.sample import Sample
from jaxqr._families.quantreg.equation import (
    Equation,
    Parameters,
    Traced,
    check_no_control,
    check_reads,
    check_start,
    column_matrix,
    equation_sample,
    trace,
)
from jaxqr._families.structural.design import EquationNames, Structure, SystemDesign, new_rows
from jaxqr._families.structural.equations import Equations, RowEquation
from jaxqr._families.structural.system import EffectRule, Observations, by_equation
from jaxqr._inference.rows import Rows
from jaxqr._runtime.resources import float64


@dataclass(frozen=True)
class OnRow:
    """A traced function, with each name's field of `Observations`, or "v", and its position."""

    traced: Traced
    places: tuple[tuple[str, int], ...]

    def __call__(self, coef: Array, row: Observations, v: tuple[Array, ...]) -> Array:
        fields = {**row._asdict(), "v": v}
        return self.traced(coef, [fields[name][index] for name, index in self.places])


class _EquationRoles(NamedTuple):
    """The columns that make up each field of a `Observations`."""

    y: list[str]
    x: list[str]
    z: list[str]

    def place(self, traced: Traced) -> OnRow:
        fields = {**self._asdict(), "v": _variates(self.y)}
        places = {name: (key, at) for key, names in fields.items() for at, name in enumerate(names)}
        return OnRow(traced, tuple(places[name] for name in traced.names))

    def matrices(self, columns: dict[str, np.ndarray]) -> list[np.ndarray]:
        """`d`, `x` and `z`."""
        rows, groups = len(columns[self.y[0]]), (self.y[1:], self.x, self.z)
        return [np.reshape([columns[n] for n in names], (len(names), rows)).T for names in groups]


def _variates(outcomes: list[str]) -> list[str]:
    return [f"v_{name}" for name in outcomes]


@float64
def from_equations(
    equations: Sequence[Equation],
    data: Any,
    named: Mapping[str, Any],
    effect_rule: EffectRule,
    instruments: Any,
) -> SystemDesign:
    """The system whose first equation is the outcome's."""
    outcomes = [equation.outcome for equation in equations]
    parameters = [Parameters(equation) for equation in equations]
    pairs = list(zip(equations, parameters, strict=True))
    quantiles = [trace(e.quantile, p, e.outcome) for e, p in pairs]
    controls = [trace(e.control, p, e.outcome) if e.control else None for e, p in pairs]
    roles = _assign_roles(outcomes, quantiles, controls, effect_rule, instruments)

    names = [*roles.y, *roles.x, *roles.z]
    sample = equation_sample(names, data, named)
    columns = dict(zip(names, column_matrix(names, sample).values.T, strict=True))
    d, x, z = roles.matrices(columns)
    rows = sample.rows(columns[outcomes[0]], x, d, z)
    check_enough_rows(len(sample.frame), max(len(p.start) for p in parameters))
    for name in outcomes[1:]:
        check_continuous(name, columns[name])

    model = Equations(
        tuple(
            RowEquation(roles.place(q), len(p.start), q.linear, roles.place(c) if c else None)
            for q, c, p in zip(quantiles, controls, parameters, strict=True)
        ),
        effect_rule,
    )
    all_names = tuple(EquationNames(e.outcome, p.names, p.start) for e, p in pairs)
    padded = by_equation(padded_rows(rows, sample.placement))
    for index, own in enumerate(all_names):
        values = model.quantiles(index, own.start[None], padded)
        check_start(own.outcome, values[: len(sample.frame)])
    _check_varying(roles, rows)
    model = _with_controls(model, roles.x, quantiles[-1], padded)

    means = {name: np.average(column, 0, sample.weights) for name, column in columns.items()}
    read = partial(_read, roles, means, sample)
    predict = partial(_predict, model, sample, partial(read, quantiles[-1].names))
    variables = [*roles.y[1:], *roles.x]
    # A hybrid's effects reach through the first stages, whatever it reads itself.
    reads = (
        quantiles[0].names
        if effect_rule.uses_control_variate
        else [*variables, *_variates(outcomes)]
    )
    shown = [name for name in variables if name in reads]
    structure = Structure(
        {name: variables.index(name) for name in shown},
        {n: len(variables) + at for at, n in enumerate(outcomes[1:]) if f"v_{n}" in reads},
        partial(read, shown),
        None,
    )
    return SystemDesign(
        description=f"{quoted(outcomes)}, by functions",
        sample=sample,
        rows=rows,
        outcome=outcomes[0],
        controls=roles.x,
        endogenous=outcomes[1:],
        instruments=roles.z,
        warnings=[],
        system=model,
        equations=all_names,
        predict_last=predict,
        structure=structure,
    )


def _with_controls(model: Equations, x: list[str], last: Traced, rows: Observations) -> Equations:
    """The instruments are weighed given a linear first stage's own columns, as in a formula."""
    if not last.linear or rows.z.shape[1] == 1:
        return model
    unread = (1 + model.sizes[-1] + at for at, name in enumerate(x) if name not in last.names)
    wanted = [*range(1 + model.sizes[-1]), *unread]
    kept = independent_columns(np.asarray(model.possible_controls(rows))[wanted].T)
    return replace(model, controls_at=tuple(wanted[at] for at in kept))


def _assign_roles(
    outcomes: list[str],
    quantiles: list[Traced],
    controls: list[Traced | None],
    effect_rule: EffectRule,
    instruments: Any,
) -> _EquationRoles:
    uses_control_variate = effect_rule.uses_control_variate
    own = [*outcomes, *_variates(outcomes)]
    if len(set(outcomes)) < len(outcomes):
        raise ValueError(f"Each equation needs an outcome of its own; got {quoted(outcomes)}.")
    check_no_control(controls[:1] if uses_control_variate else controls)
    exogenous: dict[str, None] = {}
    for index, (quantile, control) in enumerate(zip(quantiles, controls, strict=True)):
        later = outcomes[index + 1 :]
        allowed = later + _variates(later) * uses_control_variate
        read = [
            *quantile.names,
            *(n for n in (control.names if control else ()) if n != own[index]),
        ]
        check_reads(outcomes[index], [n for n in read if n in own and n not in allowed])
        exogenous |= dict.fromkeys(name for name in read if name not in own)
    z = _instruments(
        instruments, list(exogenous), outcomes, quantiles[0].names, uses_control_variate
    )
    return _EquationRoles(outcomes, [name for name in exogenous if name not in z], z)


def _instruments(
    given: Any,
    exogenous: list[str],
    outcomes: list[str],
    in_outcome: tuple[str, ...],
    uses_control_variate: bool,
) -> list[str]:
    if not set(outcomes) & set(in_outcome):
        raise ValueError(
            f"The function for {outcomes[0]!r} reads no endogenous variable, so there is no effect "
            f"to estimate. Use row[{outcomes[1]!r}] in it."
        )
    if uses_control_variate and not set(_variates(outcomes)) & set(in_outcome):
        raise ValueError(
            f"The function for {outcomes[0]!r} reads no control variate, so nothing corrects for "
            f"endogeneity. Use row['v_{outcomes[1]}'] in it."
        )
    if given is None and not uses_control_variate:
        raise ValueError(
            "A hybrid reads the instruments like any other column, so name them: instruments=['z']."
        )
    names = [given] if isinstance(given, str) else given
    z = list(
        dict.fromkeys((n for n in exogenous if n not in in_outcome) if given is None else names)
    )
    if unused := [name for name in z if name not in exogenous]:
        raise ValueError(
            f"No function reads the instrument {quoted(unused)} as an exogenous column."
        )
    if uses_control_variate and (both := [name for name in z if name in in_outcome]):
        raise ValueError(
            f"{quoted(both)} is both an instrument and a control. Keep it out of the function for "
            f"{outcomes[0]!r}."
        )
    if len(z) < len(outcomes) - 1:
        raise ValueError(
            f"There are fewer instruments than endogenous variables: [{quoted(z)}] for "
            f"[{quoted(outcomes[1:])}]. Add columns that enter only the later equations."
        )
    return z


def _check_varying(roles: _EquationRoles, rows: Rows) -> None:
    names = ["", *roles.x, *roles.z]
    kept = independent_columns(np.column_stack([np.ones(len(rows.x)), rows.x, rows.z]))
    if redundant := [name for index, name in enumerate(names) if index not in kept]:
        raise ValueError(
            f"{quoted(redundant)} is constant, or collinear with other exogenous columns, so no "
            "derivative in it can be estimated. Use a parameter for a constant, and drop the rest."
        )


def _read(
    roles: _EquationRoles,
    means: dict[str, Any],
    sample: Sample,
    needed: Sequence[str],
    new_data: Any,
) -> tuple[Rows, pd.Index]:
    matrix, index = column_matrix(needed, sample).encoder.encode(new_data)
    columns = {name: np.full(len(index), mean) for name, mean in means.items()}
    return new_rows(*roles.matrices(columns | dict(zip(needed, matrix.T, strict=True)))), index


def _predict(
    model: Equations, sample: Sample, read: Any, coefs: Any, new_data: Any
) -> tuple[Any, pd.Index]:
    new, index = read(new_data)
    rows = by_equation(padded_rows(new, sample.placement))
    return model.quantiles(len(model.sizes) - 1, coefs, rows)[: len(index)], index
