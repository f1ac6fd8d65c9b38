"""The equations of the built-in models: the regressors, and the terms that the shocks bring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._estimators.system import Row

Model = Literal["location", "scale", "location-scale"]
Part = TypeVar("Part")


def select(columns: Array, kept: tuple[int, ...]) -> Array:
    """`columns[kept]` by slices, since a gather differentiates into a slow scatter."""
    runs = np.split(np.array(kept), np.flatnonzero(np.diff(kept) != 1) + 1)
    return jnp.concatenate([columns[run[0] : run[-1] + 1] for run in runs])


def by_model(model: Model, shifted: Part, scaled: Part) -> list[Part]:
    """Of a shock's own terms and their products with `d`, those that the model has."""
    return {"location": [shifted], "scale": [scaled], "location-scale": [shifted, scaled]}[model]


@jax.tree_util.register_static
@dataclass(frozen=True)
class OutcomeColumns:
    """The outcome's regressors, and the columns through which the second shock moves it.

    Attributes:
        regressors: From `d` and `x`.
        model: Whether the shock shifts the outcome, scales with `d`, or both.
        first: For a hybrid, the first stage's columns: the shock is a combination of them and `d`,
            so these enter as it does. Without them, the control variate stands for the shock.
        kept: The columns to use, since many of a hybrid's repeat a regressor.
    """

    regressors: Callable[[Array, Array], Array]
    model: Model
    first: "FirstColumns | None" = None
    kept: tuple[int, ...] | None = None

    def __call__(self, row: Row, v: tuple[Array, ...]) -> Array:
        d = row.y[1]
        shock = v[1][None] if self.first is None else jnp.hstack([d, self.first(row, v)])
        columns = jnp.concatenate(
            [self.regressors(d, row.x), *by_model(self.model, shock, d * shock)]
        )
        return columns if self.kept is None else select(columns, self.kept)


@dataclass(frozen=True)
class FirstColumns:
    """The controls, from `x`, and the instruments."""

    controls: Callable[[Array], Array]

    def __call__(self, row: Row, v: tuple[Array, ...]) -> Array:
        return jnp.concatenate([self.controls(row.x), row.z])


def plain_columns(row: Row, v: tuple[Array, ...]) -> Array:
    """`x` as it is."""
    return row.x


@dataclass(frozen=True)
class Linear:
    """A quantile that is a combination of columns."""

    columns: Callable[[Row, tuple[Array, ...]], Array]

    def __call__(self, coef: Array, row: Row, v: tuple[Array, ...]) -> Array:
        return coef @ self.columns(row, v)
