"""A formula's columns as polynomials in its variables, and in functions of those such as np.log(d).

The product rule gives their derivatives as further polynomials, and `jax.grad` those of each
function. So a formula needs no program of its own, and a derivative that is zero costs nothing.

"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from operator import add, mul
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.loops import in_padded_batches
from jaxqr._runtime.programs import compiled

_BLOCK = 4096  # rows
Part = TypeVar("Part")


class Variable(NamedTuple):
    """The endogenous "d", its control variate "v" and spread "s", or a member of "x" or "z"."""

    kind: str
    member: int = 0

    def slopes(self) -> "Slopes":
        return [(self, Monomial())]


D, V, S = Variable("d"), Variable("v"), Variable("s")


class Values(NamedTuple):
    """The variables, with the rows last. `d` and `v` may have axes before, and `v` may be None.

    Attributes:
        s: The first stage's fitted interquartile range, if the shock is scaled by it.
        least: The floor on `s` as a divisor.
        centres: The means of `d` and of the first stage's columns.
    """

    d: Any
    v: Any
    x: Array
    z: Array
    s: Any = None
    least: Any = None
    centres: Any = None

    def of(self, variable: Variable) -> Array:
        found = getattr(self, variable.kind)
        return found if variable in (D, V) else found[variable.member]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Transform:
    """A function of some variables; or its first or second derivative.

    Attributes:
        call: In JAX, from the vector of one row's `inputs` to a number. It compares by value.
        by: The positions of the inputs in which it has been differentiated.
    """

    call: Callable[[Array], Array]
    inputs: tuple[Variable, ...]
    by: tuple[int, ...] = ()

    def values(self, variables: Values) -> Array:
        xp = namespace(variables)
        rows = xp.zeros_like(variables.d)
        inputs = xp.stack([rows + variables.of(own) for own in self.inputs] or [rows], axis=-1)
        # Without its inputs' names, one program serves the function wherever it appears.
        bare, flat = Transform(self.call, ()), inputs.reshape(-1, inputs.shape[-1])
        orders = in_padded_batches(_with_derivatives, flat, _BLOCK, bare)
        return orders[len(self.by)][:, *self.by].reshape(rows.shape)

    def slopes(self) -> "Slopes":
        derivatives = (replace(self, by=(*self.by, at)) for at in range(len(self.inputs)))
        return [(a, Monomial(1.0, (own,))) for a, own in zip(self.inputs, derivatives, strict=True)]


@dataclass(frozen=True)
class InverseSpread:
    """1 / max(s, least), or its derivative of some order in s."""

    order: int = 0

    def values(self, variables: Values) -> Array:
        inverse = 1 / namespace(variables).maximum(variables.s, variables.least)
        if not self.order:
            return inverse
        factor = (-1) ** self.order * math.factorial(self.order)
        return factor * inverse ** (self.order + 1) * (variables.s > variables.least)

    def slopes(self) -> "Slopes":
        return [(S, Monomial(1.0, (InverseSpread(self.order + 1),)))]


@dataclass(frozen=True)
class Centred:
    """A column less its mean, which is at `position` in `Values.centres`."""

    column: "Polynomial"
    position: int

    def values(self, variables: Values) -> Array:
        return evaluate((self.column,), variables)[..., 0, :] - variables.centres[self.position]

    def slopes(self) -> "Slopes":
        return list(slopes(self.column))


Factor = Variable | Transform | InverseSpread | Centred


@compiled
def _with_derivatives(inputs: Array, _: Any, function: Transform) -> list[Array]:
    orders = function.call, jax.grad(function.call), jax.hessian(function.call)
    return [jnp.asarray(jax.vmap(order)(inputs)) for order in orders]


class Monomial(NamedTuple):
    """A number times a product."""

    scale: float = 1.0
    factors: tuple[Factor, ...] = ()

    def times(self, other: "Monomial") -> "Monomial":
        return Monomial(self.scale * other.scale, self.factors + other.factors)

    @property
    def product(self) -> frozenset[Any]:
        """The factors in no order, to tell equal products."""
        return frozenset(Counter(self.factors).items())


Polynomial = tuple[Monomial, ...]
Slopes = list[tuple[Variable, Monomial]]
ONE: Polynomial = (Monomial(),)


def alone(factor: Factor) -> Polynomial:
    """The factor as a polynomial."""
    return (Monomial(1.0, (factor,)),)


def each_of(kind: str, members: Iterable[int]) -> tuple[Polynomial, ...]:
    """Members of "x" or "z" as columns."""
    return tuple(alone(Variable(kind, member)) for member in members)


def product(left: Polynomial, right: Polynomial) -> Polynomial:
    return tuple(one.times(other) for one in left for other in right)


def slopes(polynomial: Polynomial) -> Iterator[tuple[Variable, Monomial]]:
    """The terms of its derivative in each variable that it depends on."""
    for scale, factors in polynomial:
        for at, factor in enumerate(factors):
            rest = Monomial(scale, factors[:at] + factors[at + 1 :])
            yield from ((variable, rest.times(slope)) for variable, slope in factor.slopes())


class _Run(NamedTuple):
    """Consecutive members of `x` or of `z`."""

    kind: str
    members: slice


@lru_cache(maxsize=64)
def _runs(columns: tuple[Polynomial, ...]) -> list[_Run | Polynomial]:
    """One slice for several columns keeps a program short, and saves the host a copy."""
    runs: list[_Run | Polynomial] = []
    for column in columns:
        match runs[-1:], column:
            case [_Run(kind, members)], [Monomial(1, [Variable() as variable])] if variable == (
                kind,
                members.stop,
            ):
                runs[-1] = _Run(kind, slice(members.start, members.stop + 1))
            case _, [Monomial(1, [Variable("x" | "z" as kind, member)])]:
                runs.append(_Run(kind, slice(member, member + 1)))
            case _:
                runs.append(column)
    return runs


def evaluate(columns: tuple[Polynomial, ...], variables: Values) -> Array:
    """The columns, with the axes (..., column, row)."""
    xp, (_, n), known = namespace(variables), variables.x.shape, {}

    def value(factor: Factor) -> Array:
        if not isinstance(factor, Variable) and factor not in known:
            known[factor] = factor.values(variables)
        return variables.of(factor) if isinstance(factor, Variable) else known[factor]

    def term(monomial: Monomial) -> Array:
        values: list[Any] = list(map(value, monomial.factors)) or [xp.ones(n, variables.x.dtype)]
        return reduce(mul, values + [monomial.scale] * (monomial.scale != 1))

    parts = [
        getattr(variables, run.kind)[run.members]
        if isinstance(run, _Run)
        else reduce(add, map(term, run or (Monomial(0.0),)))[..., None, :]
        for run in _runs(columns)
    ]
    if len(parts) == 1:
        return parts[0]
    before = max((part.shape[:-2] for part in parts), key=len)
    if before:
        parts = [xp.broadcast_to(part, before + part.shape[-2:]) for part in parts]
    return xp.concatenate(parts, axis=-2)


Model = Literal["location", "scale", "location-scale"]
Control = Literal["rank", "residual", "scaled"]
# Each column with its name, which two may share.
Named = list[tuple[str, Polynomial]]


def _by_model(model: Model, shifted: list[Part], scaled: list[Part]) -> list[Part]:
    """Of a shock's own terms and their products with `d`, those that the model has."""
    return {"location": shifted, "scale": scaled, "location-scale": shifted + scaled}[model]


def control_variate_columns(model: Model, d: str) -> Named:
    """The control variate takes the shock's place. `d` is the endogenous variable's name."""
    scaled = f"{d}:control_variate", product(alone(D), alone(V))
    return _by_model(model, [("control_variate", alone(V))], [scaled])


def hybrid_columns(model: Model, d: str, first: Named) -> Named:
    """The shock is a combination of `d` and the `first` stage's columns, which enter as it does."""
    shock, special = [(d, alone(D)), *first], {d: f"I({d} ** 2)", "Intercept": d}
    scaled = [(special.get(name, f"{d}:{name}"), product(alone(D), c)) for name, c in shock]
    return _by_model(model, shock, scaled)


def scaled_hybrid_columns(model: Model, d: str, first: Named) -> tuple[Named, Named]:
    """`hybrid_columns` over the spread; and apart, those that a constant and `d` make redundant.

    The spread is a combination of the first stage's columns, of which the first is the constant.
    Once the others are centred, the constant has a weight in it that is never zero. So it can
    always be the one to go, and the floor on the spread does the same whatever their origins.
    """
    columns = [(d, alone(D)), *first]
    d_less_mean, _, *others = (
        (f"center({name})", alone(Centred(column, at))) for at, (name, column) in enumerate(columns)
    )
    name, multiplier = (d, alone(D)) if model == "scale" else d_less_mean
    scaled = [(f"{name}:{own}", product(multiplier, c)) for own, c in (d_less_mean, *others)]
    shifted = [d_less_mean] * (model == "location") + others

    def over_spread(named: Named) -> Named:
        return [(f"{own}/spread", product(c, alone(InverseSpread()))) for own, c in named]

    redundant = _by_model(model, [("1", ONE)], [(name, multiplier)])
    return over_spread(_by_model(model, shifted, scaled)), over_spread(redundant)
