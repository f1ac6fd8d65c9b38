"""A system of any functions of one row. JAX differentiates them, in programs of the model's own.

For the control variate estimator (Ma and Koenker, 2006), the outcome's quantile g(d, x, v) includes
the control variate, or control function, v: by default the first stage's residual at tau2. The
effects are dg/dd, dg/dx and dg/dv, taken at v = 0 with `d` at its fitted quantile, and averaged
over the rows.

For the weighted average derivative (Chesher, 2003), each equation is a hybrid: a conditional
quantile given `x`, `z` and the left-hand sides of the equations after it. A structural effect moves
one variable, and moves the instruments with it by the amount that holds every first-stage shock
fixed. With the hybrid h1(d, x, z), one first stage h2(x, z), and S for the covariance of `z` given
the controls:

    r = (dh1/dz)'u,  u = S (dh2/dz) / ((dh2/dz)'S (dh2/dz))
    effect of d = dh1/dd + r
    effect of x = dh1/dx - r dh2/dx

Each is taken at d = h2(x, z), and averaged over the rows. With one instrument, Chesher's ratio r is
(dh1/dz) / (dh2/dz). Its average is returned too, for the test of exogeneity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr._families.structural.system import (
    Average,
    CellCoefs,
    EffectRule,
    Observations,
    Step,
    System,
)
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.batching import map_in_chunks, map_items
from jaxqr._runtime.meshes import fori_loop
from jaxqr._runtime.programs import compiled
from jaxqr._solver.core.linalg import epsilon
from jaxqr._solver.core.solution import Solution
from jaxqr._solver.nonlinear.fit import fit_nonlinear

_NEWTON_STEPS = 20


# (coefficients, row, each equation's control variate) -> a number
RowFunction = Callable[[Array, Observations, tuple[Array, ...]], Array]


@dataclass(frozen=True)
class RowEquation:
    """One equation.

    Attributes:
        quantile: The conditional quantile of its left-hand side.
        size: The number of coefficients.
        linear: Whether `quantile` is affine in them.
        control: Its shock, less the shock's quantile; by default the residual.
    """

    quantile: RowFunction
    size: int
    linear: bool = True
    control: RowFunction | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Equations(System):
    """The equations, and the estimator.

    Attributes:
        controls_at: The instruments are weighed given the constant, the last equation's columns
            with `z` held still, and `x`. These are the positions of those that count; by default
            the constant and `x`.
    """

    equations: tuple[RowEquation, ...]
    effect_rule: EffectRule
    controls_at: tuple[int, ...] | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(equation.size for equation in self.equations)

    def is_linear(self, index: int) -> bool:
        return self.equations[index].linear

    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        if self.is_linear(index):
            coefs = namespace(coefs).zeros_like(coefs[:, :1])
        return _tangents(_Part(self, index), coefs, first_coefs, rows)

    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> list[tuple[Array, Array]]:
        return _variate_slopes(_Part(self, index), coefs, first_coefs, rows)

    def possible_controls(self, rows: Observations) -> Array:
        """All that `controls_at` chooses from, (1 + p + x, n)."""
        xp, last = namespace(rows), len(self.equations) - 1
        z = xp.broadcast_to(rows.weight @ rows.z / rows.weight.sum(), rows.z.shape)
        zero = xp.zeros(self.sizes[last], z.dtype)
        columns = Step(self, last).tangent(zero, zero[:0], rows._replace(z=z))[0]
        return xp.concatenate([xp.ones_like(rows.weight)[None], columns, rows.x.T])

    def controls(self, rows: Observations) -> Array:
        if self.controls_at is not None:
            return self.possible_controls(rows)[np.array(self.controls_at)]
        xp = namespace(rows)
        return xp.concatenate([xp.ones_like(rows.weight)[None], rows.x.T])

    def instrument_slopes(
        self, index: int, coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        return _instrument_slopes(_Part(self, index), coefs, rows)

    def average(self, grid: CellCoefs, rows: Observations, with_jacobian: bool) -> Average:
        if with_jacobian:
            return linearised_effects(grid, rows)
        return average_effects(grid, rows)

    def deviations(self, grid: CellCoefs, average: Average, rows: Observations) -> Array:
        return deviations(grid, average.effects, rows)

    def structural_quantiles(self, grid: CellCoefs, rows: Observations) -> Array:
        return structural_quantiles(grid, rows)

    def solve(
        self,
        index: int,
        taus: Array,
        start: Array,
        first_coefs: Array,
        rows: Observations,
        weights: Array,
    ) -> Solution:
        return _solve(_Part(self, index), taus, start, first_coefs, rows, weights)

    def quantiles(self, index: int, coefs: Any, rows: Observations) -> Array:
        """`structural` with the axes (row, fit)."""
        return _quantiles(_Part(self, index), coefs, rows)

    def split(self, first_coefs: Array, index: int = 0) -> list[tuple[int, Array]]:
        """Each equation after `index` with its coefficients, starting from the last."""
        parts, start = [], 0
        for position in range(index + 1, len(self.equations)):
            stop = start + self.equations[position].size
            parts.append((position, first_coefs[start:stop]))
            start = stop
        return parts[::-1]

    def structural(self, index: int, coef: Array, row: Observations) -> Array:
        """An equation's quantile at one row, with every first-stage shock at its own quantile."""
        return self.equations[index].quantile(coef, row, tuple(map(jnp.zeros_like, row.y)))

    def at_quantiles(self, first_coefs: Array, row: Observations) -> Observations:
        """The row with each endogenous variable at its fitted quantile."""
        for index, coef in self.split(first_coefs):
            row = row._replace(y=_replaced(row.y, index, self.structural(index, coef, row)))
        return row


def _replaced(values: tuple[Array, ...], index: int, value: Array) -> tuple[Array, ...]:
    return (*values[:index], value, *values[index + 1 :])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Part:
    """One equation in its system, at one row."""

    system: Equations
    index: int

    @property
    def equation(self) -> RowEquation:
        return self.system.equations[self.index]

    def variates(self, first_coefs: Array, row: Observations) -> tuple[Array, ...]:
        """The control variates of the equations after this one, and zero for the others."""
        v = tuple(map(jnp.zeros_like, row.y))
        for index, coef in (
            self.system.split(first_coefs, self.index) if self.system.uses_control_variate else []
        ):
            equation = self.system.equations[index]
            if equation.control is None:
                v = _replaced(v, index, row.y[index] - equation.quantile(coef, row, v))
            else:
                v = _replaced(v, index, equation.control(coef, row, v))
        return v

    def fitted(self, coef: Array, first_coefs: Array, row: Observations) -> Array:
        """The fitted quantile."""
        return self.equation.quantile(coef, row, self.variates(first_coefs, row))


@compiled
def _tangents(
    part: _Part, coefs: Array, first_coefs: Array, rows: Observations
) -> tuple[Array, Array]:
    def at_row(coef: Array, first_coefs: Array, row: Observations) -> tuple[Array, Array]:
        value, columns = jax.value_and_grad(part.fitted)(coef, first_coefs, row)
        return columns, row.y[part.index] - value + (0 if part.equation.linear else coef @ columns)

    at_tau2 = jax.vmap(jax.vmap(at_row, (None, None, 0), -1), (0, None, None))
    return jax.vmap(at_tau2, (0, 0, None))(coefs, first_coefs, rows)


@compiled
def _variate_slopes(
    part: _Part, coefs: Array, first_coefs: Array, rows: Observations
) -> list[tuple[Array, Array]]:
    variates = jax.vmap(part.variates, (None, 0))(first_coefs, rows)
    moves = jax.vmap(jax.jacrev(part.variates), (None, 0), -1)(first_coefs, rows)
    of_fit = jax.vmap(jax.grad(part.equation.quantile, 2), (None, 0, 0))
    slopes = jax.vmap(of_fit, (0, None, None))(coefs, rows, variates)
    return list(zip(slopes, moves, strict=True))[part.index + 1 :]


@compiled
def _instrument_slopes(part: _Part, coefs: Array, rows: Observations) -> tuple[Array, Array]:
    def mean_slope(coef: Array) -> Array:
        slopes = jax.grad(partial(part.system.structural, part.index, coef))
        return jnp.average(jax.vmap(slopes)(rows).z, 0, rows.weight)

    return map_items(lambda coef: (mean_slope(coef), jax.jacrev(mean_slope)(coef)), coefs)


@compiled
def _solve(
    part: _Part, taus: Array, start: Array, first_coefs: Array, rows: Observations, weights: Array
) -> Solution:
    def residuals(coef: Array) -> Array:
        return rows.y[part.index] - jax.vmap(part.fitted, (None, None, 0))(coef, first_coefs, rows)

    return fit_nonlinear(residuals, weights, taus, start)


@compiled
def _quantiles(part: _Part, coefs: Array, rows: Observations) -> Array:
    at_row = jax.vmap(partial(part.system.structural, part.index), (0, None))
    return jax.vmap(at_row, (None, 0))(coefs, rows)


def _effect_sum(
    grid: CellCoefs, coef: Array, first_coefs: Array, at: Observations, weights: Array
) -> Array:
    return grid.system.effect_rule.effect_sum(
        grid.system, grid.covariance, coef, first_coefs, at, weights
    )


def _equations(grid: CellCoefs) -> Equations:
    assert isinstance(grid.system, Equations)
    return grid.system


def _average(grid: CellCoefs, rows: Observations, with_jacobian: bool) -> Average:
    system, share = _equations(grid), rows.share / jnp.sum(rows.share)
    # A row that is not averaged may have no finite effect, so another row replaces it.
    counted = jnp.where(share > 0, jnp.arange(len(share)), jnp.argmax(share))
    rows = jax.tree.map(lambda leaf: leaf[counted], rows)

    def at_tau2(coefs: tuple[Array, Array]) -> Average:
        outcome, first_coefs = coefs
        at = jax.vmap(system.at_quantiles, (None, 0))(first_coefs, rows)

        def cell(coef: Array) -> tuple[Array, Array, Array | None]:
            # A logarithm has a finite slope even where it has no value.
            values = jax.vmap(partial(system.structural, 0, coef))(at)
            effect = _effect_sum(grid, coef, first_coefs, at, share)
            defined = jnp.all(jnp.isfinite(values)) & jnp.all(jnp.isfinite(effect))
            jacobian = (
                _jacobian(grid, coef, first_coefs, rows, at, share) if with_jacobian else None
            )
            return effect, defined, jacobian

        cell_bytes = 3 * len(share) * len(first_coefs) * first_coefs.dtype.itemsize
        effects, defined, jacobian = map_in_chunks(cell, outcome, cell_bytes)
        fitted = jnp.all(jnp.isfinite(outcome), axis=1) & jnp.all(jnp.isfinite(first_coefs))
        effects = jnp.where((fitted & defined)[:, None], effects, jnp.nan)
        return Average(effects, jnp.all(defined | ~fitted), jacobian)

    return map_items(at_tau2, (grid.outcome, grid.first_coefs))


def _jacobian(
    grid: CellCoefs,
    coef: Array,
    first_coefs: Array,
    rows: Observations,
    at: Observations,
    share: Array,
) -> Array:
    by_outcome = jax.jacrev(partial(_effect_sum, grid))(coef, first_coefs, at, share)
    by_first = jax.jacfwd(partial(_effect_sum, grid), 1)(coef, first_coefs, at, share)
    # `first_coefs` also moves each row's endogenous variables. As a sum weighted by their slopes,
    # that term of the chain rule is one matrix product, and not a pass for each coefficient.
    slopes = jax.vmap(jax.jacrev(_equations(grid).at_quantiles), (None, 0), -1)(first_coefs, rows).y
    for index in range(1, len(slopes)):

        def shifted(shift: Array, index: int = index) -> Array:
            moved = at._replace(y=tuple(y + shift if i == index else y for i, y in enumerate(at.y)))
            weighted = jax.vmap(partial(_effect_sum, grid, coef, first_coefs, moved), out_axes=1)
            return weighted(share * slopes[index])

        by_first += jax.jacfwd(shifted)(jnp.zeros((), coef.dtype))
    return jnp.concatenate([by_outcome, by_first], axis=1)


@compiled
def average_effects(grid: CellCoefs, rows: Observations) -> Average:
    """The effects alone."""
    return _average(grid, rows, with_jacobian=False)


@compiled
def linearised_effects(grid: CellCoefs, rows: Observations) -> Average:
    """The effects and their Jacobian."""
    return _average(grid, rows, with_jacobian=True)


@compiled
def deviations(grid: CellCoefs, effects: Array, rows: Observations) -> Array:
    """See `System.deviations`."""

    def of_row(row: Observations) -> Array:
        def at_tau2(outcome: Array, first_coefs: Array) -> Array:
            alone = jax.tree.map(
                lambda leaf: leaf[None], _equations(grid).at_quantiles(first_coefs, row)
            )
            one = jnp.ones(1, first_coefs.dtype)
            return jax.vmap(lambda coef: _effect_sum(grid, coef, first_coefs, alone, one))(outcome)

        own = jax.vmap(at_tau2)(grid.outcome, grid.first_coefs)
        return jnp.where(row.share > 0, row.share * (own - effects), 0)

    return jax.vmap(of_row, out_axes=-1)(rows)


@compiled
def structural_quantiles(grid: CellCoefs, rows: Observations) -> Array:
    """The outcome at each row, with every shock at its quantile: (tau2, tau1, row)."""
    system, effect_rule = _equations(grid), grid.system.effect_rule

    def at_tau2(coefs: tuple[Array, Array]) -> Array:
        outcome, first_coefs = coefs
        moved = partial(effect_rule.structural_row, system, grid.covariance, first_coefs)
        at = jax.vmap(moved)(rows)
        return jax.vmap(lambda coef: jax.vmap(partial(system.structural, 0, coef))(at))(outcome)

    return map_items(at_tau2, (grid.outcome, grid.first_coefs))


def _control_effect_sum(
    system: Equations,
    covariance: Array,
    coef: Array,
    first_coefs: Array,
    at: Observations,
    weights: Array,
) -> Array:
    """The weighted sum of the gradients at v = 0. `first_coefs` enters only through `at`."""
    gradient = jax.grad(system.equations[0].quantile, (1, 2))
    zeros = tuple(map(jnp.zeros_like, at.y))
    slopes, by_variate = jax.vmap(gradient, (None, 0, 0), -1)(coef, at, zeros)
    return jnp.hstack([slope @ weights for slope in (*slopes.y[1:], slopes.x, *by_variate[1:])])


def _own_row(
    system: Equations, covariance: Array, first_coefs: Array, row: Observations
) -> Observations:
    return row


CONTROL_VARIATE = EffectRule(True, ("d", "x", "v"), _control_effect_sum, _own_row)


def _first_stages(system: Equations, first_coefs: Array, row: Observations) -> Array:
    """Each endogenous variable's fitted quantile, less its value."""
    equations = system.split(first_coefs)[::-1]
    return jnp.stack([system.structural(i, coef, row) - row.y[i] for i, coef in equations])


def _unit_shifts(covariance: Array, slopes: Array) -> Array:
    """For each first stage, a move of the instruments that raises it alone by one.

    Moving along `covariance @ slope` divides by no single weak slope.
    """
    directions = slopes @ covariance
    gains = directions @ slopes.T
    return directions / gains if len(slopes) == 1 else jnp.linalg.solve(gains, directions)


def _slope_sums(
    system: Equations,
    covariance: Array,
    coef: Array,
    first_coefs: Array,
    at: Observations,
    weights: Array,
) -> tuple[Observations, Array]:
    """The outcome's gradient when the instruments make up for each move in the first stages.

    Beside it, Chesher's ratios: the outcome's slope along each first stage's unit shift.
    """

    def gradients(row: Observations) -> tuple[Observations, Observations, Array]:
        outcome = jax.grad(lambda row: system.structural(0, coef, row))(row)
        first = jax.jacrev(lambda row: _first_stages(system, first_coefs, row))(row)
        return outcome, first, _unit_shifts(covariance, first.z) @ outcome.z

    def total(direct: Array, moved: Array) -> Array:
        # As a matrix product over the rows, this forms nothing of size rows times cells times x.
        return direct @ weights - jnp.einsum("l...n,ln->...", moved, ratios * weights)

    outcome, first, ratios = jax.vmap(gradients, out_axes=-1)(at)
    return jax.tree.map(total, outcome, first), ratios @ weights


def _hybrid_effect_sum(*arguments: Any) -> Array:
    sums, ratios = _slope_sums(*arguments)
    return jnp.hstack([*sums.y[1:], sums.x, ratios])


def _misfit_sum(*arguments: Any) -> Array:
    """The sum of dh1/dz - r dh2/dz: zero if and only if all instruments give the same effect."""
    return _slope_sums(*arguments)[0].z


def _hybrid_row(
    system: Equations, covariance: Array, first_coefs: Array, row: Observations
) -> Observations:
    """Move the instruments until the first stages give the row's endogenous variables."""

    def misses(z: Array) -> Array:
        return _first_stages(system, first_coefs, row._replace(z=z))

    def newton(_: Array, z: Array) -> Array:
        return z - misses(z) @ _unit_shifts(covariance, jax.jacrev(misses)(z))

    z = fori_loop(0, _NEWTON_STEPS, newton, row.z)
    scale = jnp.abs(misses(row.z)) + jnp.abs(jnp.stack(row.y[1:]))
    found = jnp.all(jnp.abs(misses(z)) <= epsilon(z) ** 0.5 * scale)
    return row._replace(z=jnp.where(found, z, jnp.nan))


AVERAGE_DERIVATIVE = EffectRule(False, ("d", "x", "v"), _hybrid_effect_sum, _hybrid_row)
OVERIDENTIFICATION = EffectRule(False, ("z",), _misfit_sum, _hybrid_row)
