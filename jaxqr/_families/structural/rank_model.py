"""The outcome's equation under the rank control, and its derivatives.

    h = H(d, x) theta_0 + A(m) theta_1 + d B(m) theta_2,

where H holds the formula's columns, and A and B are natural cubic splines in the control m. A has
more knots than B: were it too stiff, d B would take up its misfit, and bias the effect of `d`.

For the average derivative, H also has the terms that Chesher's hybrid adds to the control variate's
equation. The instruments enter those by their combinations that leave the first stage's fit alone,
which follow `x` among the variables.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._estimators.triangular.polynomials import (
    D,
    Polynomial,
    Transform,
    Values,
    Variable,
    alone,
    evaluate,
    slopes,
)
from jaxqr._estimators.triangular.shock_columns import Model
from jaxqr._families.structural.ranks import Anchors
from jaxqr._runtime.arrays import namespace

_OUTERMOST_KNOT = 0.95  # of the anchors' reach


def spline_sizes(model: Model, rows: int, values: float = np.inf) -> tuple[int, int]:
    """The columns of A and of B, for so many rows and effectively so many `values` of `d`."""
    usual = 4 if rows < 20_000 else 5 if rows < 100_000 else 7
    shifts = int(max(min(usual, rows // 25, (values - 1) / 2), 1))
    scales = (shifts + 1) // 2
    return {"location": (shifts, 0), "scale": (0, shifts), "location-scale": (shifts, scales)}[
        model
    ]


class _Slopes(NamedTuple):
    """The slopes of H's columns in the variables: those that are numbers, and the others.

    Each of `fixed` and `varying` has the effect and the column of its entries.
    """

    fixed: tuple[Any, Any]
    numbers: Any
    varying: tuple[Any, Any]
    terms: tuple[Polynomial, ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class RankModel:
    """The effects are those of `d`, of `x`, of the shock, and then of the further instruments.

    Attributes:
        outcome: H.
        first: The first stage's columns, of which the last are the instruments.
        further: How many combinations of the instruments H reads.
        shifts, scales: The numbers of columns in A and in B.
    """

    outcome: tuple[Polynomial, ...]
    first: tuple[Polynomial, ...]
    x_size: int
    further: int
    shifts: int
    scales: int
    anchors: Anchors

    @property
    def size(self) -> int:
        return len(self.outcome) + self.shifts + self.scales

    @property
    def effects(self) -> int:
        return 2 + self.x_size + self.further

    def control_names(self, d: str) -> list[str]:
        def names(count: int) -> list[str]:
            return ["control_variate" + f"[{at + 1}]" * (at > 0) for at in range(count)]

        return names(self.shifts) + [f"{d}:{name}" for name in names(self.scales)]

    def splines(self, means: Array, control: Array, slope: bool = False) -> tuple[Array, Array]:
        """A and B, or their `slope`, at `control`, (..., n): each (..., columns, n).

        `means` is the mean quantile function, which places the knots.
        """
        xp = namespace(means, control)
        middle = xp.broadcast_to(means[len(means) // 2], (*control.shape[:-1], 1))
        points = control if slope else xp.concatenate([control, middle], axis=-1)

        def columns(count: int) -> Array:
            found = _spline(self._knots(means, count), points, slope)[..., :count, :]
            return found if slope else found[..., :-1] - found[..., -1:]

        return columns(self.shifts), columns(self.scales)

    def _knots(self, means: Array, count: int) -> Array:
        xp, grid = namespace(means), np.linspace(-1, 1, len(means))
        places = np.linspace(-_OUTERMOST_KNOT, _OUTERMOST_KNOT, max(count, 1) + 1)
        return xp.interp(*(xp.asarray(a, means.dtype) for a in (places, grid)), means)

    def control_columns(self, means: Array, d: Array, control: Array, slope: bool = False) -> Array:
        """A and d B, or their `slope` in m: (..., columns, n). `control` may have one row."""
        xp, (shifts, scales) = namespace(d, control), self.splines(means, control, slope)
        scales = scales * d[..., None, :]
        shifts = xp.broadcast_to(shifts, (*scales.shape[:-2], self.shifts, scales.shape[-1]))
        return xp.concatenate([shifts, scales], axis=-2)

    def columns(self, means: Array, variables: Values, control: Array) -> Array:
        """All of the design, (..., p, n)."""
        xp, own = namespace(variables), self.control_columns(means, variables.d, control)
        given = evaluate(self.outcome, variables)
        given = xp.broadcast_to(given, own.shape[:-2] + given.shape[-2:])
        return xp.concatenate([given, own], axis=-2)

    @cached_property
    def slopes(self) -> _Slopes:
        places = {D: 0} | {
            Variable("x", at): 1 + at + (at >= self.x_size)
            for at in range(self.x_size + self.further)
        }
        found = [
            (places[variable], column, slope)
            for column, polynomial in enumerate(self.outcome)
            for variable, slope in slopes(polynomial)
        ]
        fixed, varying = ([own for own in found if bool(own[2].factors) == v] for v in (0, 1))

        def entries(chosen: list[Any]) -> Any:
            return tuple(np.array([own[at] for own in chosen], int) for at in (0, 1))

        numbers = np.array([slope.scale for *_, slope in fixed])
        return _Slopes(entries(fixed), numbers, entries(varying), tuple((s,) for *_, s in varying))

    @cached_property
    def functions_of_d(self) -> tuple[Polynomial, ...]:
        """Those that must have a value at the fitted `d`. A logarithm has a slope even without."""
        factors = (f for column in self.outcome for term in column for f in term.factors)
        own = (f for f in factors if isinstance(f, Transform) and D in f.inputs)
        return tuple(map(alone, dict.fromkeys(own)))


def in_d(columns: tuple[Polynomial, ...]) -> tuple[Polynomial, ...]:
    """The columns' slopes in `d`."""
    return tuple(tuple(s for variable, s in slopes(column) if variable == D) for column in columns)


def _spline(knots: Array, points: Array, slope: bool) -> Array:
    """The natural cubic spline with these knots: the identity, and a column for each inner one."""
    xp, span = namespace(knots, points), knots[-1] - knots[0]
    points = points[..., None, :]
    beyond = xp.maximum(points - knots[:, None], 0)
    powers = beyond * beyond * (3 if slope else beyond)
    cubics = (powers[..., :-1, :] - powers[..., -1:, :]) / (span * (knots[-1] - knots[:-1, None]))
    line = xp.ones_like(points) if slope else points
    return xp.concatenate([line, cubics[..., :-1, :] - cubics[..., -1:, :]], axis=-2)


def further_instruments(covariance: Array, slope: Array) -> Array:
    """Combinations of the instruments, (l, l - 1), uncorrelated with the first stage's fit.

    `covariance` is theirs given the controls, (l, l), and `slope` their least-squares one, (l,).
    """
    xp = namespace(covariance)
    root = xp.cholesky(covariance)
    along = root.T @ slope
    along = along / xp.linalg.norm(along)
    # A reflection that takes the first axis to that direction takes the others across it.
    identity = xp.eye(len(slope), dtype=slope.dtype)
    normal = along + xp.where(along[0] < 0, -1, 1) * identity[0]
    return xp.solve(root.T, (identity - 2 * xp.outer(normal, normal) / (normal @ normal))[:, 1:])
