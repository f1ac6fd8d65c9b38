"""A model matrix's columns as a differentiable function of one row's `d` and `x`.

Everything here compares by value, so that the same formula on new data compiles nothing new.
"""

import functools
from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._estimators.shocks import select


class Part(Protocol):
    """A factor's columns."""

    def __call__(self, d: Array, x: Array) -> Array: ...

    def reads(self) -> list[frozenset[int]]:
        """For each column, the members of `x` that it depends on."""


@dataclass(frozen=True)
class Inputs:
    """A run of `x` itself."""

    start: int
    stop: int

    def __call__(self, d: Array, x: Array) -> Array:
        return x[self.start : self.stop]

    def reads(self) -> list[frozenset[int]]:
        return [frozenset([index]) for index in range(self.start, self.stop)]


@dataclass(frozen=True)
class AllLevels:
    """One dummy for each level, from the contrasts in `x`: `[1, contrasts] @ matrix`."""

    contrasts: Inputs
    matrix: tuple[tuple[float, ...], ...]

    def __call__(self, d: Array, x: Array) -> Array:
        matrix = np.array(self.matrix)
        return matrix[0] + self.contrasts(d, x) @ matrix[1:]

    def reads(self) -> list[frozenset[int]]:
        return [frozenset().union(*self.contrasts.reads())] * len(self.matrix[0])


@dataclass(frozen=True)
class Expression:
    """Python source in `_d` and `_x`, with the values of its other names."""

    source: str
    inputs: frozenset[int] = frozenset()
    bindings: tuple[tuple[str, Any], ...] = ()

    def __call__(self, d: Array, x: Array) -> Array:
        value = eval(self.source, dict(self.bindings, _d=d, _x=x))
        return jnp.asarray(value, x.dtype).reshape(1)

    def reads(self) -> list[frozenset[int]]:
        return [self.inputs]


@dataclass(frozen=True)
class Product:
    """Every product of one column from each part; the first part's column varies fastest."""

    parts: tuple[Part, ...]
    scale: float

    def __call__(self, d: Array, x: Array) -> Array:
        values = [part(d, x) for part in self.parts] or [jnp.ones(1, x.dtype)]
        product = functools.reduce(lambda fast, slow: (slow[:, None] * fast).ravel(), values)
        return product if self.scale == 1 else self.scale * product

    def reads(self) -> list[frozenset[int]]:
        columns: list[frozenset[int]] = [frozenset()]
        for part in self.parts:
            columns = [fast | slow for slow in part.reads() for fast in columns]
        return columns


@dataclass(frozen=True)
class Columns:
    """The `kept` columns of several products, side by side."""

    products: tuple[Product, ...]
    kept: tuple[int, ...]

    def __call__(self, d: Array, x: Array) -> Array:
        return select(jnp.concatenate([p(d, x) for p in _joined(self.products)]), self.kept)

    def reads(self) -> frozenset[int]:
        """The members of `x` that any column depends on."""
        columns = [column for product in self.products for column in product.reads()]
        return frozenset().union(*(columns[index] for index in self.kept))


@dataclass(frozen=True)
class Controls:
    """Columns that do not depend on `d`."""

    columns: Columns

    def __call__(self, x: Array) -> Array:
        return self.columns(jnp.zeros((), x.dtype), x)


def _joined(products: tuple[Product, ...]) -> list[Product]:
    """Neighbouring runs of `x` as one, which keeps the compiled program short."""
    joined: list[Product] = []
    for product in products:
        match [*joined[-1:], product]:
            case [Product([Inputs(start, end)], 1), Product([Inputs(begin, stop)], 1)] if (
                end == begin
            ):
                joined[-1] = Product((Inputs(start, stop),), 1)
            case _:
                joined.append(product)
    return joined
