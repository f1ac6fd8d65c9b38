"""The system of a formula: two equations, each a combination of columns. Its effects follow.

With the outcome's quantile `h = H @ theta` and the first stage `g = Z @ beta`, a row's effect of a
variable `a`, at `d = g` and `v = 0`, is

    dh/da - (dh/dz @ u) * d(g - d - v)/da,

where `u` is a move of the instruments that raises `g` by one. The control variate has no `z` in
`h`, and so only the first part. A scaled hybrid depends on `x` and `z` through the spread
`s = Z @ gamma` too. Each effect is thus a sum of entries

    scale * theta[p] * [*u, 1][j] * [*beta, 1][b] * [*gamma, 1][c] * term[m],

in which only the terms depend on the row. `equations` has the same for any functions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr._families.structural.polynomials import (
    D,
    InverseSpread,
    Monomial,
    Polynomial,
    S,
    Transform,
    V,
    Values,
    Variable,
    alone,
    evaluate,
    slopes,
)
from jaxqr._families.structural.system import (
    Average,
    CellCoefs,
    EffectRule,
    Observations,
    Step,
    System,
)
from jaxqr._runtime.arrays import namespace
from jaxqr._runtime.programs import portable
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.linalg import epsilon

# As a divisor, a row's spread is at least this share of the mean one.
_LEAST_DIVISOR = 0.1


def unit_shift(covariance: Array, slope: Array) -> tuple[Array, Array]:
    """u = S g / (g'S g), (..., l), and its Jacobian in g, (..., l, l).

    S is the `covariance` of `z`, (l, l), and g the first stage's `slope` in `z`, (..., l). Along S
    g no single weak slope is a divisor.
    """
    direction = slope @ covariance
    gain = (direction * slope).sum(axis=-1, keepdims=True)
    shift = direction / gain
    return shift, covariance / gain[..., None] - 2 * shift[..., None] * shift[..., None, :]


class _Entries(NamedTuple):
    """Vectors with a member for each entry: its effect, its `scale`, and its five positions."""

    effect: Any
    scale: Any
    p: Any
    j: Any
    b: Any
    c: Any
    m: Any


class Means(NamedTuple):
    """The averages over the rows at one tau2.

    Attributes:
        terms: The mean of each term, (term,).
        jacobians: For each `_Moving`, that of its terms' means, (moving, len(beta)).
        defined: Whether `h` has a value at every row.
    """

    terms: Array
    jacobians: list[Array] | None
    defined: Array


class _Moving(NamedTuple):
    """The positions of the terms that depend on a fitted variable, and their slopes in it."""

    positions: np.ndarray
    slopes: tuple[Polynomial, ...]

    def by_row(self, variables: Values, share: Array) -> Array:
        """Their means' slopes in the variable at each row, (moving, row)."""
        return where_counted(self.slopes or ((),), variables, share)[: len(self.slopes)] * share


class EffectTerms(NamedTuple):
    """The effects of one model.

    Attributes:
        effects: How many there are.
        terms: The distinct products of variables in them.
        moving: Those that depend on `d`, and in a scaled system then those that depend on `s`.
        functions: The outcome's functions of `d`, which must have a value at the fitted one.
    """

    effects: int
    entries: _Entries
    terms: tuple[Polynomial, ...]
    moving: tuple[_Moving, ...]
    functions: tuple[Polynomial, ...]

    def at(self, variables: Values, share: Array) -> Array:
        """The terms, with the axes (..., term, row)."""
        return where_counted(self.terms, variables, share)

    def means(self, variables: Values, share: Array, first: Array | None) -> Means:
        """The means at one tau2; given the `first` stage's design, their Jacobian too."""
        xp, jacobians = namespace(share), None
        if first is not None:
            jacobians = [own.by_row(variables, share).dot(first.T) for own in self.moving]
        # A logarithm has a finite slope even where it has no value.
        values = where_counted(self.functions, variables, share) if self.functions else share[:0]
        return Means(self.at(variables, share).dot(share), jacobians, xp.isfinite(values).all())

    def average(self, grid: CellCoefs, means: Means) -> Average:
        """The effects in every cell, from each tau2's means."""
        (system, covariance, theta, first_coefs), entries = grid, self.entries
        xp, z_size, size = namespace(theta), len(covariance), system.sizes[1]
        beta, gamma = first_coefs[:, :size], first_coefs[:, size : size * (1 + system.scaled)]
        shift, shift_by_slope = unit_shift(covariance, beta[:, -z_size:])
        one = xp.ones((len(beta), 1), beta.dtype)
        parts = {
            "p": theta[..., entries.p],
            "j": xp.concatenate([shift, one], axis=1)[:, None, entries.j],
            "b": xp.concatenate([beta, one], axis=1)[:, None, entries.b],
            "c": xp.concatenate([gamma, one], axis=1)[:, None, entries.c],
            "m": means.terms[:, None, entries.m],
        }

        def slopes_in(name: str, size: int) -> Array:
            """The effects' slopes in one of the four vectors: (tau2, tau1, effect, position)."""
            values = xp.ones_like(parts["p"]) * entries.scale.astype(theta.dtype)
            for other in (other for other in parts if other != name):
                values = values * parts[other]
            sums = xp.segment_sum(
                values, entries.effect * size + getattr(entries, name), self.effects * size
            )
            return sums.reshape(*theta.shape[:2], self.effects, size)

        loadings = slopes_in("m", means.terms.shape[1])
        effects = xp.einsum("ctkm,cm->ctk", loadings, means.terms)
        defined = xp.isfinite(effects).all(axis=-1) & means.defined[:, None]
        fitted = xp.isfinite(theta).all(axis=-1) & xp.isfinite(beta).all(axis=1, keepdims=True)
        effects = xp.where((fitted & defined)[..., None], effects, xp.nan)
        if means.jacobians is None:
            return Average(effects, (defined | ~fitted).all(axis=1), None)

        through_shift = slopes_in("j", z_size + 1)[..., :-1] @ shift_by_slope[:, None]
        by_beta, *by_gamma = (
            slopes_in(name, size + 1)[..., :-1] + loadings[..., own.positions] @ of_means[:, None]
            for name, own, of_means in zip("bc", self.moving, means.jacobians, strict=False)
        )
        by_first = by_beta[..., :-z_size], by_beta[..., -z_size:] + through_shift, *by_gamma
        jacobian = xp.concatenate([slopes_in("p", theta.shape[-1]), *by_first], axis=-1)
        return Average(effects, (defined | ~fitted).all(axis=1), jacobian, loadings, means.terms)


def where_counted(columns: tuple[Polynomial, ...], variables: Values, share: Array) -> Array:
    """`evaluate`, with zero for a value that is not finite at a row that is not averaged."""
    xp, values = namespace(variables), evaluate(columns, variables)
    if xp.surely(share.all()):
        return values
    return xp.where(xp.isfinite(values) | (share > 0), values, 0)


def effect_terms(
    outcome: tuple[Polynomial, ...],
    first: tuple[Polynomial, ...],
    x_size: int,
    z_size: int,
    effect_rule: EffectRule,
    scaled: bool,
) -> EffectTerms:
    """Differentiate both equations' design columns, and collect the entries of each effect."""
    sizes = {"d": 1, "v": 1, "x": x_size, "z": z_size}
    variables = [Variable(kind, at) for kind in effect_rule.slopes_in for at in range(sizes[kind])]
    effects = {variable: at for at, variable in enumerate(variables)}
    of_design = [(b, *slope) for b, column in enumerate(first) for slope in slopes(column)]
    of_first = of_design + [(len(first), variable, Monomial(-1.0)) for variable in (D, V)]

    def total_slopes(column: Polynomial) -> Iterator[tuple[Variable, int, Monomial]]:
        for variable, slope in slopes(column):
            if variable == S:
                yield from ((a, c, slope.times(s)) for c, a, s in of_design)
            else:
                yield variable, len(first) * scaled, slope

    found: list[tuple[Variable, int, int, int, int, Monomial]] = []
    for p, column in enumerate(outcome):
        for variable, c, slope in total_slopes(column):
            found.append((variable, p, z_size, len(first), c, slope))
            if variable.kind == "z":
                less = slope.times(Monomial(-1.0))
                found += [(a, p, variable.member, b, c, less.times(s)) for b, a, s in of_first]

    terms: dict[Any, tuple[int, Polynomial]] = {}
    entries = []
    for variable, p, j, b, c, monomial in found:
        if variable in effects and V not in monomial.factors:
            new = len(terms), (Monomial(1.0, monomial.factors),)
            m, _ = terms.setdefault(monomial.product, new)
            entries.append((effects[variable], monomial.scale, p, j, b, c, m))

    def moving(fitted: Variable) -> _Moving:
        own = {m: tuple(s for a, s in slopes(term) if a == fitted) for m, term in terms.values()}
        positions = np.array([m for m, slope in own.items() if slope], int)
        return _Moving(positions, tuple(filter(None, own.values())))

    factors = (factor for column in outcome for monomial in column for factor in monomial.factors)
    functions = (f for f in factors if isinstance(f, Transform) and D in f.inputs)
    return EffectTerms(
        len(variables),
        _Entries(*map(np.array, zip(*entries, strict=True))),
        tuple(term for _, term in terms.values()),
        tuple(map(moving, (D, S) if scaled else (D,))),
        tuple(map(alone, dict.fromkeys(functions))),
    )


Columns = tuple[Polynomial, ...]


@jax.tree_util.register_static
@dataclass(frozen=True)
class LinearSystem(System):
    """Each equation's columns, and the sizes of `x` and `z`. A first stage's last ones are `z`.

    If it is `scaled`, the shock is the first stage's residual over its spread s = Z'gamma, where
    gamma = beta(0.75) - beta(0.25). Its `first_coefs` are then beta and the `spread_coefs`.
    With fixed effects, they end with the first stage's.
    """

    columns: tuple[Columns, ...]
    x_size: int
    z_size: int
    effect_rule: EffectRule
    scaled: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.columns))

    def is_linear(self, index: int) -> bool:
        return True

    def tangents(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        variables = self._with_shock(first_coefs, rows) if index == 0 else _variables(rows)
        Xt = evaluate(self.columns[index], variables)
        return Xt.reshape(-1, 1, *Xt.shape[-2:]), rows.y[index][None, None]

    def first_columns(self, rows: Observations) -> Array:
        """The first stage's design, (m, n)."""
        return evaluate(self.columns[1], _variables(rows))

    def spread_coefs(self, quartiles: Array, effects: Array, rows: Observations) -> Array:
        """gamma, the floor, `Values.centres` and the mean of the spread's effects: (1, 2 m + 3).

        `quartiles` is (1, 2, m), and their `effects` are (1, 2, L). The floor and the centres have
        no influence, since they matter only at the rows on the floor. The levels shift `d` and
        leave its spread, since a level's own would be mostly noise.
        """
        if not self.scaled:
            return super().spread_coefs(quartiles, effects, rows)
        return _spread_coefs(Step(self, 1), quartiles, effects, rows)

    def split(self, first_coefs: Array) -> tuple[Array, Array]:
        """beta, (..., m), and the `spread_coefs`, which all tau2 share."""
        size = self.sizes[1]
        return first_coefs[..., :size], first_coefs.reshape(-1, first_coefs.shape[-1])[0, size:]

    def fitted_first(self, first_coefs: Array, first: Array, groups: Groups) -> Array:
        """The fitted quantile of `d`, at one tau2 or at several."""
        effects = first_coefs[..., first_coefs.shape[-1] - groups.size :]
        return groups.added(self.split(first_coefs)[0] @ first, effects)

    def with_spread(self, variables: Values, first_coefs: Array, first: Array) -> Values:
        """The variables with any spread, from the `first` stage's design, (m, n)."""
        if not self.scaled:
            return variables
        coefs, size = self.split(first_coefs)[1], len(first)
        s = coefs[:size] @ first + coefs[2 * size + 2]
        return variables._replace(s=s, least=coefs[size], centres=coefs[size + 1 :])

    def _with_shock(self, first_coefs: Array, rows: Observations) -> Values:
        """The variables of the outcome's equation, at one tau2 or at several."""
        if not (self.uses_control_variate or self.scaled):
            return _variables(rows)
        first = self.first_columns(rows)
        variables = self.with_spread(_variables(rows), first_coefs, first)
        if not self.uses_control_variate:
            return variables
        own = first_coefs[0] if first_coefs.shape[:-1] == (1,) else first_coefs
        v = variables.d - self.fitted_first(own, first, rows.groups)
        return variables._replace(v=v * InverseSpread().values(variables) if self.scaled else v)

    def variate_slopes(
        self, index: int, coefs: Array, first_coefs: Array, rows: Observations
    ) -> list[tuple[Array, Array]]:
        # Both are taken in minus the control variate, or for a hybrid in minus the spread.
        positions, columns = self._slopes_in_variate
        variables = self._with_shock(first_coefs, rows) if self.scaled else _variables(rows)
        by_first = self._through(self.first_columns(rows), variables)
        return [(-coefs[:, positions] @ evaluate(columns, variables), by_first)]

    def effect_slopes(self, first_coefs: Array, rows: Observations) -> Array | None:
        if not rows.groups:
            return None
        ones = namespace(rows).ones_like(rows.weight)[None]
        return self._through(ones, self._with_shock(first_coefs, rows))

    def _through(self, first: Array, variables: Values) -> Array:
        """The variate's slopes in these first-stage columns' beta, and then in any gamma."""
        xp = namespace(first)
        if not self.scaled:
            return first
        if not self.uses_control_variate:
            return xp.concatenate([xp.zeros_like(first), -first])
        first = first * InverseSpread().values(variables)
        return xp.concatenate([first, first * (variables.v * (variables.s > variables.least))])

    @cached_property
    def _slopes_in_variate(self) -> tuple[np.ndarray, Columns]:
        found = [
            (at, (slope,))
            for at, column in enumerate(self.columns[0])
            for variable, slope in slopes(column)
            if variable in (V, S)
        ]
        return np.array([at for at, _ in found]), tuple(slope for _, slope in found)

    def controls(self, rows: Observations) -> Array:
        return self.first_columns(rows)[: -self.z_size]

    def instrument_slopes(
        self, index: int, coefs: Array, rows: Observations
    ) -> tuple[Array, Array]:
        xp, (count, size) = namespace(coefs), coefs.shape
        jacobian = xp.eye(size, dtype=coefs.dtype)[-self.z_size :]
        return coefs[:, -self.z_size :], xp.broadcast_to(jacobian, (count, *jacobian.shape))

    @cached_property
    def effect_terms(self) -> EffectTerms:
        outcome, first = self.columns
        return effect_terms(outcome, first, self.x_size, self.z_size, self.effect_rule, self.scaled)

    def at_quantiles(self, first_coefs: Array, rows: Observations, first: Array) -> Values:
        """The variables with `d` at its fitted quantile, at one tau2 or at several."""
        variables = _variables(rows)._replace(d=self.fitted_first(first_coefs, first, rows.groups))
        return self.with_spread(variables, first_coefs, first)

    def average(self, grid: CellCoefs, rows: Observations, with_jacobian: bool) -> Average:
        return (_linearised_effects if with_jacobian else _average_effects)(grid, rows)

    def centred_terms(self, first_coefs: Array, mean_terms: Array, rows: Observations) -> Array:
        """The terms of the rows' effects, less their mean and times `share`: (..., term, row)."""
        at = self.at_quantiles(first_coefs, rows, self.first_columns(rows))
        terms = self.effect_terms.at(at, rows.share)
        return (terms - mean_terms[..., None]) * rows.share

    def deviations(self, grid: CellCoefs, average: Average, rows: Observations) -> Array:
        assert average.loadings is not None
        assert average.mean_terms is not None
        *cells, terms = average.loadings.shape
        loadings = average.loadings.reshape(cells[0], -1, terms)
        return (loadings @ self.centred_terms(grid.first_coefs, average.mean_terms, rows)).reshape(
            *cells, -1
        )

    def structural_quantiles(self, grid: CellCoefs, rows: Observations) -> Array:
        return _structural_quantiles(grid, rows)


def _variables(rows: Observations) -> Values:
    return Values(rows.y[-1], None, rows.x.T, rows.z.T)


@portable
def _spread_coefs(step: Step, quartiles: Array, effects: Array, rows: Observations) -> Array:
    xp, system = namespace(rows), step.system
    assert isinstance(system, LinearSystem)
    columns = xp.concatenate([rows.y[1][None], system.first_columns(rows)])
    gamma, centres = quartiles[0, 1] - quartiles[0, 0], xp.average(columns, 1, rows.weight)
    of_levels = (effects[0, 1] - effects[0, 0]) @ rows.groups.sums(rows.weight) / rows.weight.sum()
    mean = gamma @ centres[1:] + of_levels
    # Where ties make the quartiles equal, there is nothing to divide by.
    usable = mean > epsilon(mean) ** 0.5 * xp.average(abs(rows.y[1] - centres[0]), 0, rows.weight)
    least = xp.where(usable, _LEAST_DIVISOR * mean, xp.nan)
    return xp.concatenate([gamma, least[None], centres, of_levels[None]])[None]


def _average(grid: CellCoefs, rows: Observations, with_jacobian: bool) -> Average:
    system, share = grid.system, rows.share / rows.share.sum()
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def means(first_coefs: Array) -> Means:
        at = system.at_quantiles(first_coefs, rows, first)
        return system.effect_terms.means(at, share, first if with_jacobian else None)

    return system.effect_terms.average(grid, namespace(rows).map(means, grid.first_coefs))


@portable
def _average_effects(grid: CellCoefs, rows: Observations) -> Average:
    return _average(grid, rows, with_jacobian=False)


@portable
def _linearised_effects(grid: CellCoefs, rows: Observations) -> Average:
    return _average(grid, rows, with_jacobian=True)


@portable
def _structural_quantiles(grid: CellCoefs, rows: Observations) -> Array:
    xp, system, variables = namespace(rows), grid.system, _variables(rows)
    assert isinstance(system, LinearSystem)
    first = system.first_columns(rows)

    def at_tau2(coefs: tuple[Array, Array]) -> Array:
        (outcome, first_coefs), at = coefs, variables._replace(v=xp.zeros_like(variables.d))
        beta = system.split(first_coefs)[0]
        if not system.uses_control_variate:
            # Move the instruments until the first stage gives the row's own d.
            shift = unit_shift(grid.covariance, beta[-system.z_size :])[0]
            at = at._replace(z=at.z + shift[:, None] * (at.d - beta @ first))
            if system.scaled:
                at = system.with_spread(at, first_coefs, evaluate(system.columns[1], at))
                at = at._replace(s=xp.where(at.s > at.least, at.s, xp.nan))
        return outcome @ evaluate(system.columns[0], at)

    return xp.map(at_tau2, (grid.outcome, grid.first_coefs))
