"""The effects of a formula's system, by the product rule.

With the outcome's quantile `h = H @ theta` and the first stage `g = Z @ beta`, a row's effect of a
variable `a`, at `d = g` and `v = 0`, is

    dh/da - (dh/dz @ u) * d(g - d - v)/da,

where `u` is a move of the instruments that raises `g` by one. The control variate has no `z` in
`h`, and so only the first part. A scaled hybrid depends on `x` and `z` through the spread
`s = Z @ gamma` too. Each effect is thus a sum of entries

    scale * theta[p] * [*u, 1][j] * [*beta, 1][b] * [*gamma, 1][c] * term[m],

in which only the terms depend on the row. That is the host's shortcut: on JAX's arrays the effects
come from `chesher`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._families.structural.polynomials import (
    D,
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
)
from jaxqr._runtime.arrays import namespace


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
