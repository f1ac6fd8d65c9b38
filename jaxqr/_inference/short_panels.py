"""The bias from fixed effects with few rows each, and its correction. Host only.

Write y = alpha + x'beta + (delta + x'gamma) e. With T rows to a level, every estimator's slopes
tend to beta + c(tau) gamma, and c differs from the error's quantile by a term of order 1 / T. That
term depends only on the levels' sizes and on the error's law, and is found here by simulation.

The correction takes that model, fitted by least squares, as its working model.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from jaxqr._inference.instruments import projected
from jaxqr._inference.rows import Rows
from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.order_statistics import order_statistics
from jaxqr._solver.fixed_effects.least_squares import absorb, least_squares

_DRAWS, _ROUNDS = 40_000, 3
_LONGEST = 100  # rows of a simulated level; the bias of longer ones is in proportion
_SCORES = np.linspace(-1.75, 1.75, 15)
_GRID = np.linspace(-3.5, 3.5, 141)
_LEAST_SLOPE = 0.05
_CORRELATIONS = np.linspace(0, 0.8, 41)
_OUTLIER, _WINSORISING_ROUNDS = 20, 2  # in median absolute residuals
_LEAST_SCALE = 0.25  # of the level's mean absolute residual
# A slope at a quantile is about so many times as noisy as that of the scale, and so correlated.
_NOISIER, _CORRELATION = 2.5, 0.65
_NEGLIGIBLE = 0.1  # standard errors; the correction is whole from twice this
_LEAST_SHRINKAGE, _CENTRAL = 0.05, 0.05
_DOUBT, _DOUBT_BEYOND_ROWS = 0.25, 0.5


class Panel(NamedTuple):
    """The shape of a panel.

    Attributes:
        sizes: The effective number of rows in each level of the largest set.
        levels_per_row: 1 / T: the number of effects in all sets, over that of the rows.
        successive: If the rows have a time: each one that has a next in its level, and that next.
    """

    sizes: np.ndarray
    levels_per_row: float
    successive: tuple[np.ndarray, np.ndarray] | None


class Correction(NamedTuple):
    """The first three are pytrees that broadcast to an estimator's estimates.

    Attributes:
        change: What is added to them.
        factor: By which that multiplies their standard errors.
        doubt: The share of the change by which it may itself be off; NaN if the bias is unknown.
        last_resort: Whether no other estimator does better, so that a wide interval beats none.
    """

    change: Any
    factor: Any
    doubt: Any
    last_resort: bool = False


class ErrorLaw(NamedTuple):
    """The law of e, with a mean of zero and a mean absolute value of one.

    Attributes:
        coefs: Its quantile is this cubic in the normal score.
        distortion: What a level's own mean and scale add to that cubic.
        shrinkage: The share of gamma that a regression of the absolute residuals finds.
        persistence: The factor on the spread for what serial errors hide in the levels' effects.
        sizes: Those of the simulated levels, whose bias `proportion` turns into the panel's.
    """

    coefs: np.ndarray
    distortion: np.ndarray
    shrinkage: float
    persistence: float
    sizes: np.ndarray
    proportion: float

    def quantiles(self, taus: Any) -> Any:
        return np.interp(special.ndtri(taus), _GRID, _rising(self.coefs))

    def residual_bias(self, taus: Any) -> Any:
        """That of the standardised residuals' quantiles."""
        scores = special.ndtri(taus).clip(_SCORES[0], _SCORES[-1])
        return self.proportion * polynomial.polyval(scores, self.distortion)

    def exact_bias(self, taus: Any) -> Any:
        """c(tau) less the quantile, for exact fits.

        Their slopes are set where two rows of a level change places at tau T. So c is the mean
        error at which two neighbouring order statistics meet.
        """
        values, (sizes, counts) = _rising(self.coefs), np.unique(self.sizes, return_counts=True)
        u, meeting = special.ndtr(_GRID), np.exp(-(_GRID**2)) / np.gradient(values)
        weights = np.zeros((len(taus), len(_GRID)))
        for size, count in zip(sizes, counts, strict=True):
            ranks = np.arange(1, size)[:, None]
            near = np.maximum(1 - abs(taus * size - ranks), 0)
            pairs = (
                special.comb(size - 2, ranks - 1) * u ** (ranks - 1) * (1 - u) ** (size - 1 - ranks)
            )
            weights += count * size * (size - 1) * near.T @ (pairs * meeting)
        found, quantiles = weights @ values / weights.sum(axis=1), self.quantiles(taus)
        return self.proportion * (found - quantiles) - (self.persistence - 1) * quantiles


def _rising(coefs: np.ndarray) -> np.ndarray:
    """The cubic on the grid, kept from falling."""
    values = polynomial.polyval(_GRID, coefs)
    steps = np.maximum(np.diff(values), _LEAST_SLOPE * (_GRID[1] - _GRID[0]))
    sums = np.append(0, steps.cumsum())
    return sums + values[len(_GRID) // 2] - sums[len(_GRID) // 2]


@cache
def _normal_draws() -> tuple[np.ndarray, np.ndarray]:
    """The step of the grid in which each lies, and how far along it."""
    # Evenly spaced levels overshoot by less than the longest one.
    normals = np.random.default_rng(0).normal(size=_DRAWS + _LONGEST).clip(_GRID[0], _GRID[-1])
    places = (normals - _GRID[0]) * ((len(_GRID) - 1) / np.ptp(_GRID))
    below = np.minimum(places.astype(int), len(_GRID) - 2)
    return below, places - below


def error_law(errors: Any, weights: Any, panel: Panel) -> ErrorLaw:
    """The law whose residuals would look like the standardised `errors`, (n,).

    It starts from the normal, and keeps of it what the levels are too short to tell.
    """
    known = np.sort(panel.sizes.round().clip(2, _LONGEST).astype(int))
    count = int(_DRAWS / known.mean())
    sizes = known[((np.arange(count) + 0.5) * len(known) / count).astype(int)]
    starts, taus = sizes.cumsum() - sizes, special.ndtr(_SCORES)
    below, parts = (own[: sizes.sum()] for own in _normal_draws())
    ranks = (taus * len(below)).astype(int)
    # The errors rise with the normals, so these are their quantiles' places in every round.
    at_ranks = np.sort(below + parts)[ranks]
    roots = np.exp(-(_SCORES**2) / 4)
    to_cubic = np.linalg.pinv(roots[:, None] * polynomial.polyvander(_SCORES, 3)) * roots

    def means(values: Any) -> Any:
        return (np.add.reduceat(values, starts) / sizes).repeat(sizes)

    observed = to_cubic @ order_statistics(errors, weights, taus)
    coefs, distortion = np.array([0, np.sqrt(np.pi / 2), 0, 0]), np.zeros(4)
    for _ in range(_ROUNDS):
        values = _rising(coefs)
        e = values.take(below, mode="clip") + np.diff(values).take(below, mode="clip") * parts
        e -= (centre := e.mean())
        e *= 1 / (unit := abs(e).mean())
        residual = e - means(e)
        seen = to_cubic @ np.sort(residual / means(abs(residual)))[ranks]
        drawn = (np.interp(at_ranks, np.arange(len(_GRID)), values) - centre) / unit
        distortion = seen - to_cubic @ drawn
        coefs = (coefs - [centre, 0, 0, 0]) / unit + observed - seen
    # The slope of a row's absolute residual in its own scale, less that in another row's.
    signs, others = np.sign(residual), sizes - 1
    signed, balance = (np.add.reduceat(own, starts) for own in (signs * e, signs))
    own = signed * others / sizes
    other = (signed - balance * np.add.reduceat(e, starts)) / sizes / others
    proportion = panel.levels_per_row * sizes.mean()
    shrinkage = float((own - other) @ (others / sizes) / others.sum()) ** proportion
    return ErrorLaw(
        coefs, distortion, shrinkage, _persistence(errors, weights, panel), sizes, proportion
    )


def _persistence(errors: Any, weights: Any, panel: Panel) -> float:
    """Under AR(1) errors, whose coefficient follows from the size of the residuals' differences."""
    if panel.successive is None or (size := int(1 / panel.levels_per_row)) < 3:
        return 1.0
    earlier, later = (errors[at] for at in panel.successive)
    observed = np.mean((later - earlier) ** 2) / (2 * np.mean(errors[weights > 0] ** 2))
    lags = np.arange(1, min(size, 10 * _LONGEST))
    within = 1 - (1 + 2 * (_CORRELATIONS[:, None] ** lags) @ (1 - lags / size)) / size
    return float(np.interp(-observed, -(1 - _CORRELATIONS) / within, np.sqrt(within[0] / within)))


class ScaleModel(NamedTuple):
    """The slopes of the absolute residual, (p + k,); their largest t statistic; the error's law."""

    slopes: Any
    significance: float
    law: ErrorLaw

    @property
    def is_hidden(self) -> bool:
        """Two rows have residuals of one size, so levels of two show nothing of the scale."""
        return not self.law.shrinkage > _LEAST_SHRINKAGE

    def needed(self, bias: Any) -> Any:
        """How much of a correction to make, from zero to one, for this bias per unit of slope."""
        return np.clip(abs(bias) * self.significance / _NOISIER / _NEGLIGIBLE - 1, 0, 1)


@np.errstate(all="ignore")
def scale_model(rows: Rows, panel: Panel) -> ScaleModel | None:
    """None if least squares leaves no residuals to model."""
    given: Any = rows
    y, weights, groups = given.y, given.weight, rows.groups
    design: Any = least_squares(
        (projected(rows) if rows.d.shape[1] else rows).exogenous, weights, groups
    )

    def rest(outcome: Any) -> tuple[Any, Any]:
        coef = design.with_effects(outcome)
        return groups.slopes(coef), outcome - groups.fitted(coef, rows.regressors)

    half: Any = np.array(0.5)
    residual = rest(y)[1]
    for _ in range(_WINSORISING_ROUNDS):
        limit = _OUTLIER * order_statistics(abs(residual), weights, half)
        if not abs(residual[weights > 0]).max() > limit > 0:
            break
        y = y - residual + residual.clip(-limit, limit)
        residual = rest(y)[1]
    slopes, noise = rest(size := abs(residual))
    of_level = size - absorb(size, Groups(groups.codes[:1], groups.counts[:1]), weights).rest
    varies = weights * (of_level > 1e-9 * np.average(abs(y), weights=weights))
    errors = np.where(varies > 0, residual / np.maximum(size - noise, _LEAST_SCALE * of_level), 0)
    influence = design.influence(noise)
    significance = np.max(abs(slopes) / np.linalg.norm(influence, axis=1))
    if not (varies.any() and np.isfinite(errors).all() and np.isfinite(significance)):
        return None
    return ScaleModel(slopes, float(significance), error_law(errors, varies, panel))


def unknown_bias(taus: Any) -> Any:
    """The `Correction.doubt` under a hidden scale, (quantiles, 1). Only the centre needs none."""
    return np.where(abs(taus - 0.5) < _CENTRAL, 0, np.nan)[:, None]


def exact_correction(rows: Rows, taus: Any, panel: Panel) -> Correction:
    """That of exact fits. The change is (quantiles, p + k), the others (quantiles, 1)."""
    if (model := scale_model(rows, panel)) is None:
        return Correction(np.zeros((len(taus), len(rows.regressors))), 1.0, 0.0)
    if model.is_hidden:
        return Correction(np.zeros((len(taus), len(rows.regressors))), 1.0, unknown_bias(taus))
    bias = model.law.exact_bias(taus) / model.law.shrinkage
    bias = (bias * model.needed(bias))[:, None]
    noise = abs(bias) / _NOISIER
    # Where a level has no row beyond the quantile, the correction rests on the model alone.
    beyond = np.minimum(taus, 1 - taus)[:, None] < 0.9 * panel.levels_per_row
    factor = np.sqrt(1 + (2 * _CORRELATION + noise) * noise)
    return Correction(-bias * model.slopes, factor, np.where(beyond, _DOUBT_BEYOND_ROWS, _DOUBT))
