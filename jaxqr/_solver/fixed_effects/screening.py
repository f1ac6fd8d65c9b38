"""On the host, the interior point drops the rows whose side of the fit is settled.

A row is settled once it lies far from the fit, both beside the barrier parameter and beside the
nearest row of each of its levels. It then keeps a dual of 0 or 1. The caller's proof takes all the
rows, so screening never changes the answer.
"""

from typing import Any

import jax
import numpy as np

from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.interior_point import Point, Progress, advance, optimum
from jaxqr._solver.core.solution import Optimum
from jaxqr._solver.fixed_effects.columns import ColumnsWithEffects

# The barrier parameters at which to look, in units of the residuals' spread.
_LOOKS = 5e-3, 2e-4
_FAR, _LEAST_SHARE = 40, 0.004  # barrier parameters; of a level's scaling
_MAX_STEPS = 60
_SINGLE_RANGE = 1000  # spreads, within which float32 resolves the first of those
_SINGLE_LEVELS = 100  # in the later sets, whose equations lose digits as they grow


def approach(columns: ColumnsWithEffects, y: Any, tau: Any, state: Progress) -> Progress:
    """The first steps, on all rows. They need few digits, and take half as long in float32."""

    def cast(tree: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)

    limits: Any = {"max_steps": _MAX_STEPS, "target": _LOOKS[0]}
    inputs = columns, y, tau, 0 * state.point.coef, state
    if abs(y).max() < _SINGLE_RANGE and sum(columns.groups.counts[1:]) <= _SINGLE_LEVELS:
        quick = cast(advance(*cast(inputs, np.float32), **limits), y.dtype)
        if quick.healthy and quick.complementarity <= _LOOKS[0]:
            _, above, below, *_ = point = quick.point
            total = above + below
            return quick._replace(point=point._replace(above=above / total, below=below / total))
    return advance(*inputs, **limits)


def screened(columns: ColumnsWithEffects, y: Any, tau: Any, state: Progress) -> Optimum:
    """The optimum from `state`, which `approach` has given. `y` is scaled as `columns` is."""
    above = (state.point.above > 0.5).astype(y.dtype)
    rows, outside = np.arange(len(y)), 0 * state.point.coef
    most: Any = state.iterations + _MAX_STEPS
    for target in (*_LOOKS[1:], 0.0):
        unsettled, point = _unsettled(columns, state), state.point
        above[rows] = sides = point.above > 0.5
        outside = outside + columns.sums((sides - (1 - tau)) * ~unsettled)
        kept = np.flatnonzero(unsettled)
        columns, y, rows = _at_rows(columns, kept), y[kept], rows[kept]
        state = state._replace(point=Point(point.coef, *(part[kept] for part in point[1:])))
        state = state._replace(complementarity=state.point.complementarity())
        state = advance(columns, y, tau, outside, state, most, target)
    found, below = optimum(columns, y, tau, outside, state), 1 - above
    above[rows], below[rows] = found.above, found.below
    return found._replace(above=above, below=below)


def _unsettled(columns: ColumnsWithEffects, state: Progress) -> Any:
    point, groups = state.point, columns.groups
    scaling = columns.normal_weights(point.scaling())
    near = abs(point.over - point.under) < _FAR * state.complementarity
    for codes, totals in zip(groups.codes, groups.split(groups.sums(scaling)), strict=True):
        near |= scaling > _LEAST_SHARE * totals[codes]
    return near if columns.weights is None else near & (columns.weights > 0)


def _at_rows(columns: ColumnsWithEffects, rows: Any) -> ColumnsWithEffects:
    Xt, groups, *factors = columns
    own = Groups(tuple(codes[rows] for codes in groups.codes), groups.counts)
    return ColumnsWithEffects(
        Xt.take(rows, 1), own, *(f if f is None else f[rows] for f in factors)
    )
