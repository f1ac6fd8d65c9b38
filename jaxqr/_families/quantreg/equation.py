"""Equations that the user writes as JAX functions, their traced form, and the design of one."""

import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from formulaic.parser.types import Term
from jax import Array
from jax.typing import ArrayLike

from jaxqr._data.design import RegressionDesign
from jaxqr._data.matrices import check_enough_rows, number_matrix
from jaxqr._data.messages import quoted
from jaxqr._data.parsing import column_factor
from jaxqr._data.sample import Sample, select_sample
from jaxqr._families.quantreg.estimator import function_values
from jaxqr._runtime.programs import digest_of_trace
from jaxqr._runtime.resources import float64

Function = Callable[[Any, Mapping[str, Array]], ArrayLike]


@dataclass(frozen=True)
class Equation:
    """An equation given as a JAX function, to fit in place of a formula.

    `quantreg` takes one, and `control_variate` and `average_derivative` take a list of them.

    Attributes:
        outcome: The column on its left-hand side.
        quantile: `quantile(parameters, row)`, the outcome's conditional quantile at one row.
            `row["x"]` is the row's value of the column `x`. For `control_variate`, `row["v_d"]` is
            the control variate of the later equation whose outcome is `d`.
        start: The parameters' starting values: a vector, or a dict of numbers and vectors.
            `quantile` gets them in the same form.
        control: For `control_variate`, if the shock is not additive: `control(parameters, row)`,
            the equation's shock less that shock's quantile. By default the residual.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker_scale(2000).data
        >>> line = jaxqr.Equation("d", lambda p, row: p["a"] + p["b"] * row["z"], {"a": 0, "b": 0})
        >>> jaxqr.quantreg(line, data).coef()[0.5].round().to_dict()
        {'a': 12.0, 'b': 3.0}
    """

    outcome: str
    quantile: Function
    start: Any
    control: Function | None = None

    def __post_init__(self) -> None:
        functions = [self.quantile] + [self.control] * (self.control is not None)
        if not isinstance(self.outcome, str) or not all(map(callable, functions)):
            raise TypeError(
                "An Equation takes a column's name, a function of (parameters, row), and starting "
                "values: Equation('y', lambda p, row: p[0] + p[1] * row['x'], [0, 0])."
            )


class Parameters:
    """An equation's parameters as one vector."""

    def __init__(self, equation: Equation) -> None:
        self._named = isinstance(equation.start, Mapping)
        parts = equation.start if self._named else {"theta": equation.start}
        wrong = ValueError(
            f"The start of the equation for {equation.outcome!r} must be a vector of finite "
            f"numbers, or a dict of numbers and vectors; got {equation.start!r}."
        )
        try:
            self._parts = {name: np.array(value, float) for name, value in parts.items()}
            self.start = np.concatenate([part.ravel() for part in self._parts.values()])
        except (TypeError, ValueError):
            raise wrong from None
        if self.start.size == 0 or not np.isfinite(self.start).all():
            raise wrong
        self.names = [
            f"{name}{list(index) or ''}"
            for name, part in self._parts.items()
            for index in np.ndindex(part.shape)
        ]

    def unpack(self, vector: Array) -> Any:
        """The form of `start`."""
        ends = np.cumsum([part.size for part in self._parts.values()])
        pieces = zip(self._parts.items(), jnp.split(vector, ends[:-1]), strict=True)
        parts = {name: piece.reshape(part.shape) for (name, part), piece in pieces}
        return parts if self._named else parts["theta"]


class _Recorder(Mapping[str, Array]):
    """A row that has every column, and notes which are read."""

    def __init__(self, value: Array, names: dict[str, None]) -> None:
        self._value, self._names = value, names

    def __getitem__(self, name: str) -> Array:
        self._names[name] = None
        return self._value

    def __iter__(self) -> Iterator[str]:
        raise TypeError("a row cannot be listed; read its columns by name, as row['x']")

    def __len__(self) -> int:
        return len(self._names)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traced:
    """A function as it was when traced. It equals any other that computes the same.

    Attributes:
        names: What it reads of a row.
        linear: Whether it is affine in the parameters.
        fingerprint: A digest of its program, constants included.
    """

    names: tuple[str, ...]
    linear: bool
    fingerprint: str
    program: Any = field(compare=False, repr=False)

    def __call__(self, coef: Array, values: list[Array]) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, coef, *values)[0]


def trace(function: Function, parameters: Parameters, outcome: str) -> Traced:
    """Find what a function reads, and freeze it."""
    read: dict[str, None] = {}

    def flat(coef: Array, values: list[Array]) -> Array:
        value = jnp.asarray(function(parameters.unpack(coef), dict(zip(read, values, strict=True))))
        if value.size != 1:
            raise TypeError(f"it returns the shape {value.shape}, not one number")
        return value.astype(float).reshape(())

    start, one = parameters.start, np.ones(())
    try:
        jax.eval_shape(lambda c, v: function(parameters.unpack(c), _Recorder(v, read)), start, one)
        values = [one] * len(read)
        program = jax.make_jaxpr(flat)(start, values)
        digest = _digest(flat, program, start, values)
    except Exception as error:  # The function is the user's, and may fail in any way.
        raise ValueError(
            f"The function for {outcome!r} cannot be traced: {type(error).__name__}: "
            f"{str(error).partition(chr(10))[0]}. Write it for one row, as f(parameters, row) with "
            "row['column'], using jax.numpy and no Python `if` on values."
        ) from error
    return Traced(tuple(read), _is_linear(flat, start, values), digest, program)


def _digest(flat: Callable[..., Array], program: Any, *arguments: Any) -> str:
    """It is the same for two functions only if their values and their derivatives are."""

    def with_rules(*batch: Any) -> Any:
        gradient = jax.grad(flat, (0, 1))
        return [jax.vmap(f)(*batch) for f in (flat, gradient, jax.jacrev(gradient, (0, 1)))]

    steps, function = str(program), flat
    if "custom_" in steps:
        # A rule for a derivative or a batch shows only once it is applied.
        function, arguments = with_rules, jax.tree.map(lambda leaf: leaf[None], arguments)
    try:
        traced = jax.jit(function, keep_unused=True).trace(*arguments)
        text = traced.lower().as_text()
    except (ValueError, NotImplementedError):  # Not every function has all of these.
        return secrets.token_hex()
    if "callback" in text:  # What it will compute cannot be seen.
        return secrets.token_hex()
    return digest_of_trace(steps + text, traced.jaxpr)


def _is_linear(flat: Callable[..., Array], start: np.ndarray, values: list[Any]) -> bool:
    """vmap accepts `out_axes=None` if and only if the gradient is the same at every `coef`."""
    try:
        jax.eval_shape(jax.vmap(jax.grad(flat), (0, None), out_axes=None), start[None], values)
    except ValueError:
        return False
    return True


def check_reads(outcome: str, barred: list[str]) -> None:
    """Raise if an equation's function reads any names that it may not."""
    if barred:
        raise ValueError(
            f"The function for {outcome!r} reads {quoted(barred)}. It may read only "
            "exogenous columns, the outcomes of later equations, and in control_variate their "
            "control variates. List the outcome's equation first."
        )


def check_no_control(controls: Iterable[Any]) -> None:
    if any(controls):
        raise ValueError("Only control_variate's later equations take a control. Leave it out.")


def check_start(outcome: str, values: Any) -> None:
    """`values` are the function's at its start, at each row."""
    if bad := np.sum(~np.isfinite(values)):
        raise ValueError(
            f"At its start, the function for {outcome!r} is infinite or undefined in {bad:,} "
            f"of {len(values):,} rows. Choose another start, or drop those rows."
        )


def column_matrix(names: Iterable[str], sample: Sample) -> Any:
    """The `number_matrix` of these columns of the data."""
    return number_matrix([Term([column_factor(name)]) for name in names], sample)


def equation_sample(names: list[str], data: Any, named: Mapping[str, Any]) -> Sample:
    """The rows that have these columns. `named` holds the arguments that name a column."""
    sample = select_sample([column_factor(name) for name in names], data, named)
    return sample._replace(placement=sample.placement._replace(own_programs=True))


@float64
def equation_design(
    equation: Equation, data: Any, named: Mapping[str, Any]
) -> tuple[RegressionDesign, Traced, np.ndarray]:
    """The design of one equation, its function of `rows.x`, and its starting values."""
    outcome, parameters = equation.outcome, Parameters(equation)
    function = trace(equation.quantile, parameters, outcome)
    check_no_control([equation.control])
    check_reads(outcome, [name for name in function.names if name in (outcome, f"v_{outcome}")])
    sample = equation_sample(names := [outcome, *function.names], data, named)
    values = column_matrix(names, sample).values
    check_enough_rows(len(values), len(parameters.start))
    check_start(outcome, _values(function, sample, parameters.start[None], values[:, 1:]))
    design = RegressionDesign(
        description=f"{quoted([outcome])}, by function",
        sample=sample,
        rows=sample.rows(values[:, 0], values[:, 1:]),
        outcome=outcome,
        controls=names[1:],
        warnings=[],
        names=parameters.names,
        order=list(range(len(parameters.start))),
        fitted=partial(_fitted, function, sample),
    )
    return design, function, parameters.start


def _values(function: Traced, sample: Sample, coefs: Any, x: Any) -> Any:
    padded: Any = sample.placement.padded(x)
    return function_values(function, coefs, padded)[: len(x)]


def _fitted(function: Traced, sample: Sample, coefs: Any, new_data: Any) -> tuple[Any, pd.Index]:
    x, index = column_matrix(function.names, sample).encoder.encode(new_data)
    return _values(function, sample, coefs, x), index
