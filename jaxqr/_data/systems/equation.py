"""Equations that the user writes as JAX functions, and their traced form."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqr._estimators.triangular.system import Row
from jaxqr._runtime.programs import digest_of_trace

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


@dataclass(frozen=True)
class OnRow:
    """A traced function, with the field of `Row` (or "v") and the position of each of its names."""

    traced: Traced
    places: tuple[tuple[str, int], ...]

    def __call__(self, coef: Array, row: Row, v: tuple[Array, ...]) -> Array:
        fields = {**row._asdict(), "v": v}
        return self.traced(coef, [fields[name][index] for name, index in self.places])
