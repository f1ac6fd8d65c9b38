"""Estimates over a grid of quantiles, with their intervals: Student's, or Fieller's.

With `df` degrees of freedom, a t statistic has Student's distribution, and a Wald statistic has
Hotelling's. With infinitely many they are the normal and the chi-squared.

Fieller's are for estimates that divide by the instruments' strength. Let D be the estimate less a
value under test, s the standard error, v the variance of the strength's logarithm, c its covariance
with the estimate, and k the number of instruments beyond those needed. Under that value, and
however weak the instruments are, this is a t statistic:

    (D - k (c + v D)) / sqrt(s^2 + 2 c D + v D^2 + k (c + v D)^2).

With k = 0 it is Anderson and Rubin's. The terms in k are the bias and Bekker's (1994) variance from
many instruments. An interval is the least one that holds the estimate and all accepted values.
"""

import ast
import contextlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from jaxqr._data.arguments import check_choice, quantiles
from jaxqr._data.messages import nearest_name
from jaxqr._results.covariances import Combined, Covariances, Factored, end_to_end

WEAK_COLUMN = "weak_first_stage"
_ROUNDING = 1e-14  # of the variances in a sum
_FAVOURITES = (0.1, 0.25, 0.5, 0.75, 0.9)


def critical_t(level: float, df: Any) -> Any:
    """The value that |t| stays below with the probability `level`."""
    share = (1 + level) / 2
    return special.ndtri(share) if np.isinf(df).all() else special.stdtrit(df, share)


def p_value_of_t(statistic: Any, df: Any) -> Any:
    """The chance of a larger |t|."""
    below = -np.abs(statistic)
    return 2 * (special.ndtr(below) if np.isinf(df).all() else special.stdtr(df, below))


def harmonic_mean(df: np.ndarray) -> float:
    """One number for the degrees of freedom of several estimates."""
    noise = float(np.mean(1 / df)) if df.size else 0.0
    return 1 / noise if noise else math.inf


def _as_f(restrictions: int, df: float) -> tuple[float, float]:
    """A Wald statistic is the first number times an F, whose denominator has the second as df."""
    left = max(df - restrictions + 1, 1)
    return restrictions * df / left, left


def p_value_of_wald(statistic: Any, restrictions: int, df: float) -> Any:
    """The chance of a larger Wald statistic."""
    if math.isinf(df):
        return special.chdtrc(restrictions, statistic)
    factor, left = _as_f(restrictions, df)
    return special.fdtrc(restrictions, left, statistic / factor)


def critical_wald(p_value: Any, restrictions: int, df: float) -> Any:
    """The Wald statistic that has this p-value."""
    if math.isinf(df):
        return special.chdtri(restrictions, p_value)
    factor, left = _as_f(restrictions, df)
    return factor * special.fdtri(restrictions, left, 1 - p_value)


def from_chi2(statistic: Any, restrictions: int, df: float) -> Any:
    """The Wald statistic with the same p-value as a chi-squared one."""
    if math.isinf(df):
        return statistic
    return critical_wald(special.chdtrc(restrictions, statistic), restrictions, df)


def to_chi2(statistic: Any, restrictions: int, df: float) -> Any:
    """The inverse of `from_chi2`."""
    if math.isinf(df):
        return statistic
    return special.chdtri(restrictions, p_value_of_wald(statistic, restrictions, df))


class Ratio(NamedTuple):
    """c, v and k, each in the shape of the estimates."""

    covariance: Any
    variance: Any
    excess: Any

    def _terms(self, std_error: Any) -> tuple[Any, ...]:
        """A and B of the numerator A D - B, and the three terms of the squared denominator."""
        c, v, k = self
        return 1 - k * v, k * c, std_error**2 + k * c**2, c * (1 + k * v), v * (1 + k * v)

    def margins(self, std_error: Any, critical: Any) -> tuple[Any, Any]:
        """How far the interval reaches below the estimate, and above it."""
        A, B, constant, linear, square = self._terms(std_error)
        a, b = A**2 - critical**2 * square, A * B + critical**2 * linear
        with np.errstate(all="ignore"):
            root = np.sqrt(np.maximum(b**2 - a * (B**2 - critical**2 * constant), 0))
            ends = np.maximum([(root + b) / a, (root - b) / a], 0)
        below, above = np.where((a > 0) & (A > 0), ends, np.inf + 0 * std_error * critical)
        return below, above

    def statistic(self, distance: Any, std_error: Any) -> Any:
        """The critical value at which the interval just reaches so far, with that sign."""
        A, B, constant, linear, square = self._terms(std_error)
        with np.errstate(all="ignore"):
            spread = np.sqrt(np.maximum(constant + (2 * linear + square * distance) * distance, 0))
            size = np.minimum(np.sign(distance) * (A * distance - B) / spread, A / np.sqrt(square))
        return np.sign(distance) * np.maximum(size, 0)

    def wald(self, distances: Any) -> float:
        """The statistic of several restrictions that have been made uncorrelated, with s = 1."""
        c, v, k = self.covariance, np.mean(self.variance), np.mean(self.excess)
        if len(distances) == 1:
            return float(self.within(1).statistic(distances, 1)[0] ** 2)
        c = c * min(1, (0.99 * v / max(c @ c, 1e-300)) ** 0.5)
        moved = c + v * distances
        covariance = (
            np.outer(moved, distances) + np.outer(distances, c) + k * np.outer(moved, moved)
        )
        centred = (distances - k * moved) * (k * v < 1)
        return float(centred @ np.linalg.solve(np.eye(len(c)) + covariance, centred))

    def within(self, std_error: Any) -> "Ratio":
        """The same, with c kept to a correlation of at most one."""
        limit = std_error * np.sqrt(self.variance)
        return self._replace(covariance=np.clip(self.covariance, -limit, limit))

    def of_sums(self, weights: Any, variances: Any) -> "Ratio":
        """That of weighted sums along the last axis, whose parts have these `variances`."""
        c, v, k = (np.nan_to_num(own) for own in self)
        shares = variances / np.maximum(variances.sum(axis=-1, keepdims=True), 1e-300)
        return Ratio(np.sum(weights * c, -1), np.sum(shares * v, -1), np.sum(shares * k, -1))


def margins(std_error: Any, critical: Any, ratio: Ratio | None) -> tuple[Any, Any]:
    """`Ratio.margins`, or without one those of a symmetric interval."""
    return (critical * std_error,) * 2 if ratio is None else ratio.margins(std_error, critical)


class JointCovariance(NamedTuple):
    """The way to the joint covariance of a table's estimates.

    Attributes:
        source: The covariances of a longer vector.
        positions: Where each estimate is in that vector.
        units: How many independent rows, clusters or draws they rest on.
        seed: For simulated critical values.
        df: The degrees of freedom of the covariance matrix, from its clusters or lags. This is one
            number, or has the shape of `positions`.
        interval_df: Likewise, those of each estimate's interval, which are at most `df`.
        band_df: Likewise, in uniform bands and sup tests. They reach further into the tails of a t
            statistic, where the noise in its standard error matters more.
    """

    covariances: Covariances
    positions: np.ndarray
    units: int
    seed: int
    df: Any = math.inf
    interval_df: Any = math.inf
    band_df: Any = math.inf

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that have a value for each estimate."""
        names = ("positions", "df", "interval_df", "band_df")
        return {name: np.broadcast_to(getattr(self, name), self.positions.shape) for name in names}


class Band(NamedTuple):
    """A confidence band. If it is uniform, it reaches so many standard errors for each term."""

    level: float = 0.95
    critical: np.ndarray | None = None

    @property
    def uniform(self) -> bool:
        return self.critical is not None


class Table(NamedTuple):
    """The arrays have one axis for each quantile in `grid`, and a last one for the terms.

    `weak` marks the estimates that rest on a weak first stage, if the fit has any. With a `ratio`,
    the intervals are Fieller's. `inverted` gives those of an inverted test at a level, as the two
    ends along a first axis.
    """

    grid: dict[str, np.ndarray]
    terms: list[str]
    estimate: np.ndarray
    std_error: np.ndarray
    joint: JointCovariance
    weak: np.ndarray | None = None
    ratio: Ratio | None = None
    inverted: Callable[[float], Any] | None = None

    def marked(self, weak: Any) -> "Table":
        """The table with these cells marked as `weak`."""
        marks = np.expand_dims(weak, -1) & np.isfinite(self.estimate)
        return self._replace(weak=marks if marks.any() else None)

    def without_rounding(self) -> "Table":
        """For a reader: with zero for an estimate that is only rounding."""
        sizes = np.abs(np.nan_to_num(self.estimate))
        scale = np.where(np.isnan(self.std_error), sizes.max(initial=0) / 1000, self.std_error)
        is_zero = abs(self.estimate) <= 1e-9 * scale
        return self._replace(estimate=np.where(is_zero, 0.0, self.estimate))

    def on_few_rows(self, rows: Any) -> "Table":
        """With the degrees of freedom of a density that is found from so many effective `rows`."""
        taus = self.grid["tau"][:, None] if self.grid else 0.5
        most = 1 + 0.4 * rows**0.8 * np.exp(-(special.ndtri(taus) ** 2) / 2)
        names = "interval_df", "band_df"
        fewer = {name: np.minimum(getattr(self.joint, name), most) for name in names}
        return self._replace(joint=self.joint._replace(**fewer))

    @property
    def is_weak(self) -> np.ndarray:
        """`weak`, for any table."""
        return np.zeros(self.estimate.shape, bool) if self.weak is None else self.weak

    def _rearranged(
        self, grid: dict[str, np.ndarray], terms: list[str], change: Callable[[Any], np.ndarray]
    ) -> "Table":
        changed: Any = {name: change(array) for name, array in self.joint.arrays().items()}
        joint = self.joint._replace(**changed)
        weak = None if self.weak is None else change(self.weak)
        ratio = None if self.ratio is None else Ratio(*map(change, self.ratio))
        estimate, std_error, whole = change(self.estimate), change(self.std_error), self.inverted
        inverted = whole and (lambda level: [*map(change, whole(level))])
        return Table(grid, terms, estimate, std_error, joint, weak, ratio, inverted)

    def covariance(self, groups: np.ndarray) -> np.ndarray:
        """A matrix for each row of `groups`, which lists flat positions; NaN as `std_error` is."""
        known = ~np.isnan(self.std_error.ravel()[groups])
        matrices = self.joint.covariances(self.joint.positions.ravel()[groups])
        return np.where(known[:, :, None] & known[:, None, :], matrices, np.nan)

    def take(self, terms: ArrayLike, cells: Sequence[ArrayLike | None] = ()) -> "Table":
        """The terms at these positions, and along each of the first axes the cells at those."""
        chosen = [np.arange(len(taus)) for taus in self.grid.values()]
        for axis, positions in enumerate(cells):
            chosen[axis] = chosen[axis] if positions is None else np.asarray(positions)
        index = np.ix_(*chosen, np.asarray(terms))
        return self._rearranged(
            {name: taus[at] for (name, taus), at in zip(self.grid.items(), chosen, strict=True)},
            [self.terms[at] for at in np.asarray(terms)],
            lambda array: array[index],
        )

    def select(self, terms: str | Sequence[str] | None, taus: Mapping[str, ArrayLike]) -> "Table":
        """The part that a user names."""
        names = self.terms if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not names:
            raise ValueError(f"No term is named. Name at least one of {self.terms}.")
        for name in taus:
            check_choice("A quantile's name", name, self.grid)
        cells = [position_of(n, taus[n], t) if n in taus else None for n, t in self.grid.items()]
        return self.take([self.place_of(name) for name in names], cells)

    def place_of(self, name: str) -> int:
        """Where a term is. Its name is as Python prints it, but may be given as it was typed."""
        return place_among(self.terms, name)

    def cell(self, taus: Mapping[str, ArrayLike]) -> tuple[int, ...]:
        """The one cell that a user names, in the middle of any axis that is left out."""
        for name, tau in taus.items():
            check_choice("A quantile's name", name, self.grid)
            if np.size(tau) != 1:
                raise ValueError(f"{name} must be one quantile here; got {tau!r}.")
        return tuple(
            int((position_of(name, taus[name], own) if name in taus else a_few(own, 1))[0])
            for name, own in self.grid.items()
        )

    def held(self, free: int) -> tuple["Table", str]:
        """The first `free` axes, with the others at their middle value; and those, in words."""
        fixed = {name: taus[a_few(taus, 1)] for name, taus in list(self.grid.items())[free:]}
        table = self.select(None, fixed)
        shape = (*table.estimate.shape[:free], len(self.terms))
        grid = dict(list(self.grid.items())[:free])
        words = ", ".join(f"{name} = {tau:g}" for name, (tau,) in fixed.items())
        held = table._rearranged(grid, self.terms, lambda array: array.reshape(shape))
        return held, words and f" at {words}"

    def cells(self) -> pd.DataFrame:
        """The quantiles of each cell."""
        axes = np.meshgrid(*self.grid.values(), indexing="ij")
        return pd.DataFrame({name: a.ravel() for name, a in zip(self.grid, axes, strict=True)})

    def labels(self) -> pd.Index:
        """The quantiles and the term of each estimate, in the order of `tidy`."""
        return labels(self.grid, self.terms)

    def interval(self, band: Band) -> tuple[np.ndarray, np.ndarray]:
        """The band's two edges."""
        if self.inverted is not None and not band.uniform:
            low, high = self.inverted(band.level)
            return low, high
        critical = band.critical if band.uniform else critical_t(band.level, self.joint.interval_df)
        below, above = margins(self.std_error, critical, self.ratio)
        return self.estimate - below, self.estimate + above

    @property
    def p_value(self) -> np.ndarray:
        """For each estimate, one less the level at which its interval reaches zero."""
        statistic = self.estimate / self.std_error
        if self.ratio is not None:
            statistic = self.ratio.statistic(self.estimate, self.std_error)
        return p_value_of_t(statistic, self.joint.interval_df)

    def tidy(self, band: Band) -> pd.DataFrame:
        """One row for each cell and term."""
        *cells, terms = np.meshgrid(*self.grid.values(), np.array(self.terms, "O"), indexing="ij")
        low, high = self.interval(band)
        columns = {
            "term": terms,
            **dict(zip(self.grid, cells, strict=True)),
            "estimate": self.estimate,
            "std_error": self.std_error,
            "statistic": self.estimate / self.std_error,
            "p_value": self.p_value,
            "conf_low": low,
            "conf_high": high,
            **({} if self.weak is None else {WEAK_COLUMN: self.weak}),
        }
        return pd.DataFrame(
            {name: values.flatten() for name, values in columns.items()}, copy=False
        )


def without_errors(grid: dict[str, np.ndarray], terms: list[str], estimate: np.ndarray) -> Table:
    """The table of estimates that have no standard errors."""
    positions, unknown = np.arange(estimate.size).reshape(estimate.shape), estimate * np.nan
    joint = JointCovariance(Factored(unknown.reshape(-1, 1)), positions, estimate.size + 1, 0)
    return Table(grid, terms, estimate, unknown, joint)


class Statistics(NamedTuple):
    """Numbers that have no standard errors, with the axes of a `Table`."""

    grid: dict[str, np.ndarray]
    terms: list[str]
    values: np.ndarray

    def series(self, name: str) -> pd.Series:
        """The numbers, indexed by the quantiles and then the term."""
        return pd.Series(self.values.flatten(), labels(self.grid, self.terms), name=name)


def place_among(terms: list[str], name: str) -> int:
    """`Table.place_of`, among any terms."""
    if name in terms:
        return terms.index(name)
    found = [at for at, term in enumerate(terms) if _bare(term) == _bare(str(name))]
    if len(found) != 1:
        raise ValueError(f"The fit has no term {name!r}. {nearest_name(str(name), terms)}")
    return found[0]


def places_matching(terms: list[str], name: str) -> list[int]:
    """Those of a term; or of its dummies, or of its counterparts in several fits. Perhaps none."""
    if name in terms:
        return [terms.index(name)]
    bare = [(_bare(term), _bare(term.partition(" | ")[0])) for term in terms]
    wanted = _bare(str(name))
    dummies = re.compile(rf"{re.escape(wanted)}\[[^:]*\]")
    return [at for at, own in enumerate(bare) if wanted in own or dummies.fullmatch(own[1])]


def _bare(term: str) -> str:
    """A term's name, without the choices that its author had in typing it."""
    with contextlib.suppress(SyntaxError, ValueError):
        term = ast.unparse(ast.parse(term.strip()))
    return re.sub(r"(?<!\w)\s+|\s+(?!\w)|`", "", term).replace('"', "'")


def labels(grid: dict[str, np.ndarray], terms: list[str]) -> pd.Index:
    """An index with a level for each axis of the grid, and a last one for the terms."""
    if not grid:
        return pd.Index(terms, name="term")
    return pd.MultiIndex.from_product([*map(list, grid.values()), terms], names=[*grid, "term"])


def combined(
    table: Table, grid: dict[str, np.ndarray], terms: list[str], parts: np.ndarray, weights: Any
) -> Table:
    """Weighted sums of the table's estimates: those at the flat positions `parts`, last axis."""
    shape, weights = parts.shape[:-1], np.broadcast_to(weights, parts.shape)
    parts, weights = (array.reshape(-1, array.shape[-1]) for array in (parts, weights))
    covariances = Combined(table.joint.covariances, table.joint.positions.ravel()[parts], weights)
    positions = np.arange(len(parts))
    used = weights != 0
    known = ~(np.isnan(table.std_error.ravel()[parts]) & used).any(axis=1)
    weak = (table.is_weak.ravel()[parts] & used).any(axis=1).reshape(shape)
    variance = covariances(positions[:, None]).ravel()
    sizes = np.where(used, np.nan_to_num(weights * table.std_error.ravel()[parts]) ** 2, 0)
    degrees: Any = {
        name: pooled_df(sizes, own.ravel()[parts]).reshape(shape)
        for name, own in list(table.joint.arrays().items())[1:]
    }
    known &= variance > _ROUNDING * sizes.sum(axis=1)
    std_error, ratio = np.sqrt(np.where(known, variance, np.nan)), None
    if table.ratio is not None:
        ratio = Ratio(*(own.ravel()[parts] for own in table.ratio)).of_sums(weights, sizes)
        ratio = Ratio(*(own.reshape(shape) for own in ratio.within(std_error)))
    return Table(
        grid,
        terms,
        np.sum(table.estimate.ravel()[parts] * weights, axis=1, where=used).reshape(shape),
        std_error.reshape(shape),
        table.joint._replace(
            covariances=covariances, positions=positions.reshape(shape), **degrees
        ),
        None if table.weak is None else weak,
        ratio,
    )


def pooled_df(variances: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Those of sums along the last axis, if the parts' standard errors err together."""
    noise = np.sum(variances / df, axis=-1)
    return np.divide(variances.sum(-1), noise, out=np.full(noise.shape, math.inf), where=noise > 0)


def averaged(table: Table, kept: int) -> Table:
    """The average over all axes but the first `kept`, each quantile weighted by its spacing.

    It leaves out the cells that have no estimate.
    """
    axes = list(table.grid.items())
    weights = reduce(np.multiply.outer, (_spacing(taus) for _, taus in axes[kept:])).ravel()
    flat = np.moveaxis(np.arange(table.estimate.size).reshape(table.estimate.shape), -1, kept)
    parts = flat.reshape(*flat.shape[: kept + 1], -1)
    weights = weights * np.isfinite(table.estimate.ravel()[parts])
    total = weights.sum(axis=-1, keepdims=True)
    # With no cell left, the NaN of any of them is the answer.
    weights = np.divide(weights, total, out=np.ones(weights.shape), where=total > 0)
    return combined(table, dict(axes[:kept]), table.terms, parts, weights)


def difference(
    ours: Table, theirs: Table, our_source: Covariances, their_source: Covariances
) -> Table:
    """One fit's estimates less another's, on the same rows and grid, for a test."""
    covariances, offset = end_to_end(our_source, their_source)
    pairs = np.stack([ours.joint.positions.ravel(), offset + theirs.joint.positions.ravel()], 1)
    joint = ours.joint._replace(
        covariances=Combined(covariances, pairs, np.array([1.0, -1.0])),
        positions=np.arange(len(pairs)).reshape(ours.estimate.shape),
    )
    # These only set the scale, against which a difference can be zero by construction.
    scale = np.hypot(ours.std_error, theirs.std_error)
    return Table(ours.grid, ours.terms, ours.estimate - theirs.estimate, scale, joint)


def _spacing(taus: np.ndarray) -> np.ndarray:
    """Each quantile's share of the range: halfway to each neighbour, and as far at the ends."""
    distinct, repeat, counts = np.unique(taus, return_inverse=True, return_counts=True)
    edges = np.pad(distinct, 1, mode="reflect", reflect_type="odd")
    widths = np.diff(np.clip((edges[:-1] + edges[1:]) / 2, 0, 1)) if len(distinct) > 1 else 1.0
    weights = (widths / counts)[repeat]
    return weights / weights.sum()


def position_of(name: str, wanted: ArrayLike, taus: np.ndarray) -> np.ndarray:
    """Where some quantiles are among a fit's."""
    matches = np.isclose(quantiles(name, wanted)[:, None], taus, rtol=0, atol=1e-9)
    if not matches.any(axis=1).all():
        raise ValueError(f"{name} must be among the fit's: {taus.tolist()}; got {wanted!r}.")
    return matches.argmax(axis=1)


def ascending(taus: np.ndarray) -> np.ndarray:
    """The positions of the distinct quantiles, from the lowest to the highest."""
    return np.unique(taus, return_index=True)[1]


def a_few(taus: np.ndarray, count: int = 5) -> np.ndarray:
    """The positions of at most `count` quantiles that stand for all; `count` is 1, 3 or 5.

    The median is always among them.
    """
    order = ascending(taus)
    if len(order) <= count:
        return order
    favourites = {1: _FAVOURITES[2:3], 3: _FAVOURITES[::2], 5: _FAVOURITES}[count]
    if len(found := order[np.isin(taus[order], favourites)]) == count:
        return found
    shares = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    places = np.round(shares * (len(order) - 1)).astype(int)
    for median in np.flatnonzero(taus[order] == 0.5):
        places[abs(places - median).argmin()] = median
    return order[places]
