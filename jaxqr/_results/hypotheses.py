"""Wald tests, sup tests and uniform bands, from estimates and their joint covariance."""

import ast
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxqr._data.arguments import check_choice
from jaxqr._data.messages import nearest_name, warn, where
from jaxqr._inference.extremes import extremes, normal_draws
from jaxqr._inference.influence import semidefinite
from jaxqr._results.table import (
    Ratio,
    Table,
    ascending,
    critical_wald,
    from_chi2,
    harmonic_mean,
    p_value_of_wald,
    position_of,
    to_chi2,
)
from jaxqr._runtime.resources import in_float64

# A contrast with less than this share of its parts' variance is zero by construction.
_DEGENERATE = 1e-10
_NEGATIVE = -1e-7  # a variance, in the same units, that rounding cannot explain
_INDEFINITE = (
    "With two-way clusters, the estimated variance of some of these restrictions is negative. Test "
    "fewer, or use sup_test."
)
_BY_CONSTRUCTION = (
    "In this model the hypothesis holds by construction, so there is nothing to test. With one "
    "instrument, for example, both estimators of a location model give the same effect."
)
_CELL = r"(?:\s*@\s*(\([^)]*\)|[\d.]+(?:e-\d+)?))?"


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes:
        hypothesis: The null hypothesis, in words.
        method: The statistic, in words.
        statistic: Its value.
        p_value: The chance of a larger one under the null hypothesis.
        critical_value: The value above which the test rejects at 5%.
        df: The degrees of freedom of a Wald test; of each cell, for a sup test.
        cells: For a sup test, each cell's own `statistic` and `p_value`.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.ma_koenker(2000).data
        >>> fit = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> test = fit.wald("d@0.25 = d@0.75")
        >>> test.df, round(test.critical_value, 2)
        (1, 3.86)
    """

    hypothesis: str
    method: str
    statistic: float
    p_value: float
    critical_value: float
    df: int
    cells: pd.DataFrame | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        return (
            f"H0: {self.hypothesis}\n{self.method} = {self.statistic:.3f}, {p_text(self.p_value)} "
            f"(5% critical value {self.critical_value:.3f})"
        )


def p_text(p_value: float) -> str:
    """A p-value in words."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.4f}"


class Contrasts(NamedTuple):
    """Values that are zero under a hypothesis, in units of their parts' standard errors."""

    values: np.ndarray
    covariance: np.ndarray
    ratio: Ratio | None = None

    def fieller(self) -> "Contrasts":
        """The same, with the values that give each one's own Wald test Fieller's statistic."""
        if self.ratio is None:
            return self
        std_error = np.sqrt(np.maximum(np.diagonal(self.covariance), _DEGENERATE))
        statistic = self.ratio.within(std_error).statistic(self.values, std_error)
        return Contrasts(statistic * std_error, self.covariance)


def contrasts(
    table: Table, matrix: np.ndarray, at: np.ndarray, value: float | np.ndarray
) -> Contrasts:
    """`matrix @ estimates - value`, for the estimates of the flattened table that `at` lists.

    A row that rests on an estimate without a standard error is NaN.
    """
    std_errors = table.std_error.ravel()[at]
    unknown = (matrix != 0) @ np.isnan(std_errors)
    scale = np.sqrt(matrix**2 @ np.nan_to_num(std_errors) ** 2)
    scale = np.where(scale > 0, scale, 1)
    values = (matrix @ np.nan_to_num(table.estimate.ravel()[at]) - value) / scale
    scaled = matrix / scale[:, None]
    covariance = scaled @ np.nan_to_num(table.covariance(at[None])[0]) @ scaled.T
    ratio = None
    if table.ratio is not None:
        sizes = scaled**2 * np.nan_to_num(std_errors) ** 2
        ratio = Ratio(*(own.ravel()[at] for own in table.ratio)).of_sums(scaled, sizes)
    return Contrasts(np.where(unknown, np.nan, values), covariance, ratio)


def _check_units(restrictions: int, table: Table) -> None:
    if restrictions >= table.joint.units:
        raise ValueError(
            f"{restrictions} restrictions cannot be tested with a covariance from "
            f"{table.joint.units} clusters or draws. Test fewer, or use sup_test."
        )


def _warn_if_nearly_singular(table: Table, at: np.ndarray, least_variance: float) -> None:
    """The linearisation leaves out a share of about 1/sqrt(n) of an estimate's variance.

    Cells that share a tau1 can differ by less than that.
    """
    later_axes = np.unravel_index(at, table.estimate.shape)[1:-1]
    if any(map(np.ptp, later_axes)) and least_variance < table.joint.units**-0.5:
        warning = (
            "This Wald test compares estimates at several tau2 that move almost as one, so its "
            "p-value is unreliable. Keep to one tau2, or test mean_quantile_effect()."
        )
        warn([warning])


def wald(
    hypothesis: str, table: Table, matrix: np.ndarray, value: float | np.ndarray
) -> HypothesisTest:
    """The test that `matrix` times the flattened estimates is `value`."""
    at = np.flatnonzero(matrix.any(axis=0))
    if len(at) == 0:
        raise ValueError("The restrictions involve no estimate. Name terms, and two or more cells.")
    _check_units(int(np.linalg.matrix_rank(matrix[:, at])), table)
    values, covariance, ratio = contrasts(table, matrix[:, at], at, value)
    if np.isnan(values).any():
        raise ValueError(
            "The restrictions involve an estimate that has no standard error: see the warnings in "
            "summary(). Leave those terms or quantiles out."
        )
    variances, directions = np.linalg.eigh(covariance)
    if variances[0] < _NEGATIVE:
        raise ValueError(_INDEFINITE)
    df = int(np.sum(variances > _DEGENERATE))
    if df == 0:
        raise ValueError(_BY_CONSTRUCTION)
    _warn_if_nearly_singular(table, at, variances[-df])
    statistic = float(np.sum((values @ directions) ** 2 / np.maximum(variances, _DEGENERATE)))
    if ratio is not None:
        whiten = directions[:, -df:] / np.sqrt(variances[-df:])
        # Restrictions that contradict each other keep their large statistic.
        statistic -= float(np.sum((values @ whiten) ** 2))
        own = Ratio(ratio.covariance @ whiten, ratio.variance.mean(), ratio.excess.mean())
        statistic = max(statistic, 0) + own.wald(values @ whiten)
    overall, each = (
        harmonic_mean(table.joint.arrays()[key].ravel()[at]) for key in ("df", "interval_df")
    )
    # Each fit's density has noise of its own, which averages out over the fits.
    fits = len(np.unique(np.unravel_index(at, table.estimate.shape)[0])) if table.grid else 1
    return _wald_test(hypothesis, statistic, df, min(overall, max(min(df, fits) * each, 2 * df)))


def _wald_test(hypothesis: str, statistic: float, restrictions: int, df: float) -> HypothesisTest:
    p_value = float(p_value_of_wald(statistic, restrictions, df))
    critical = float(critical_wald(0.05, restrictions, df))
    return HypothesisTest(
        hypothesis, _wald_name(restrictions, df), statistic, p_value, critical, restrictions
    )


def _wald_name(restrictions: int, df: float) -> str:
    return f"Wald chi2({restrictions})" if math.isinf(df) else f"Wald T2({restrictions}, {df:.0f})"


def equal_at_two(hypothesis: str, table: Table, df: float) -> HypothesisTest | None:
    """The test that every term is the same in the table's two cells; None if none can differ.

    It is Wald's, unless the covariance has too few degrees of freedom, `df`, to be inverted. It
    then takes the largest t statistic, with Bonferroni's bound.
    """
    count = len(table.terms)
    matrix = np.kron([-1.0, 1.0], np.eye(count))
    values, covariance, _ = contrasts(table, matrix, np.arange(2 * count), 0.0)
    variances, directions = np.linalg.eigh(covariance)
    if 2 * count <= df and variances[0] > _NEGATIVE:
        kept = variances > _DEGENERATE
        statistic = float(np.sum((values @ directions[:, kept]) ** 2 / variances[kept]))
        return _wald_test(hypothesis, statistic, int(kept.sum()), df) if kept.any() else None
    if not (kept := np.diagonal(covariance) > _DEGENERATE).any():
        return None
    largest = np.max(values[kept] ** 2 / np.diagonal(covariance)[kept])
    p_value = min(1.0, float(kept.sum() * p_value_of_wald(largest, 1, df)))
    critical = float(critical_wald(0.05 / kept.sum(), 1, df)) ** 0.5
    method = f"max |t| over {kept.sum()} terms"
    return HypothesisTest(hypothesis, method, float(largest**0.5), p_value, critical, 1)


def _standardised(
    found: Contrasts, cells: int, df: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell as `df` independent standard normals; which cells can be; their correlation."""
    values = found.values.reshape(cells, -1)
    width = values.shape[1]
    covariance = found.covariance.reshape(cells, width, cells, width)
    variances, directions = np.linalg.eigh(np.einsum("aiaj->aij", covariance))
    variances, directions = variances[:, -df:], directions[:, :, -df:]
    usable = np.isfinite(values).all(axis=1) & (variances[:, 0] > _DEGENERATE)
    whiten = directions[usable] / np.sqrt(variances[usable, None, :])
    # eigh's signs are arbitrary, and a one-sided test needs the contrast's own.
    whiten *= np.where(whiten[:, :1] < 0, -1, 1)
    kept = covariance[usable][:, :, usable]
    correlation = np.einsum("aik,aibj,bjl->akbl", whiten, kept, whiten, optimize=True)
    return np.einsum("ai,aik->ak", values[usable], whiten), usable, correlation


def _null_draws(correlation: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = correlation.shape[0] * correlation.shape[1]
    with in_float64():
        valid = semidefinite(correlation.reshape(size, size)).reshape(correlation.shape)
        return extremes(valid, normals)


def _band_df(table: Table, cells: np.ndarray) -> float:
    """For a table's flattened `cells`. Over one cell, a band is an interval."""
    own = table.joint.arrays()["band_df" if cells.sum() > 1 else "interval_df"]
    return harmonic_mean(own.reshape(len(cells), -1)[cells])


def warn_left_out(what: str, table: Table, cells: np.ndarray) -> None:
    """Tell the user of the cells that a test or a band cannot use, if any."""
    if cells.any():
        warn([f"The {what} leaves out {where(table.grid, cells)}, for lack of standard errors."])


def sup_test(
    hypothesis: str, table: Table, found: Contrasts, df: int = 1, side: int = 0
) -> HypothesisTest:
    """The test of `df` restrictions in every cell of the table's grid, by the largest statistic.

    With a `side` of -1 or 1, it rejects only for contrasts of that sign.
    """
    _check_units(df, table)
    shape = table.estimate.shape[:-1]
    z, usable, correlation = _standardised(found.fieller(), int(np.prod(shape)), df)
    unknown = np.isnan(found.values) | (np.diagonal(found.covariance) < _NEGATIVE)
    unknown = unknown.reshape(*shape, -1).any(axis=-1) & ~usable.reshape(shape)
    if not usable.any():
        no_errors = "No cell has the standard errors for this test: see the warnings in summary()."
        raise ValueError(no_errors if unknown.any() else _BY_CONSTRUCTION)
    warn_left_out("test", table, unknown)

    largest, longest = _null_draws(correlation, normal_draws(z.size, table.joint.seed))
    own, p_values = np.full((2, len(usable)), np.nan)
    own[usable] = z[:, 0] if df == 1 else np.sum(z**2, axis=1)
    for cell, length in zip(np.flatnonzero(usable), np.sum(z**2, axis=1), strict=True):
        p_values[cell] = p_value_of_wald(length, df, _band_df(table, np.arange(len(own)) == cell))
    if side:
        p_values = np.where(side * own > 0, p_values / 2, 1 - p_values / 2)
        method, draws = "max t" if side > 0 else "max -t", np.maximum(largest, 0) ** 2
        statistic = max(np.nanmax(side * own), 0)
    elif df == 1:
        method, statistic, draws = "max |t|", np.nanmax(np.abs(own)), longest
    else:
        method, statistic, draws = f"max Wald chi2({df})", np.nanmax(own), longest
    # The draws are chi-squared, and each cell's statistic is taken there by its own p-value.
    band_df, power = _band_df(table, usable), 2 if df == 1 else 1
    exceeding = np.sum(draws >= to_chi2(statistic**power, df, band_df))
    return HypothesisTest(
        hypothesis,
        f"{method} over {usable.sum()} cell{'s' * int(usable.sum() > 1)}",
        float(statistic),
        float((1 + exceeding) / (1 + len(draws))),
        float(from_chi2(np.quantile(draws, 0.95), df, band_df) ** (1 / power)),
        df,
        table.cells().assign(statistic=own, p_value=p_values),
    )


def all_zero(hypothesis: str, table: Table, df: int | None = None) -> HypothesisTest:
    """The test that every term is zero in every cell; by default they are all free."""
    size = table.estimate.size
    found = contrasts(table, np.eye(size), np.arange(size), 0.0)
    return sup_test(hypothesis, table, found, len(table.terms) if df is None else df)


def uniform_critical_values(table: Table, level: float) -> np.ndarray:
    """For each term, how many standard errors cover it in every cell at once."""
    groups = np.arange(table.estimate.size).reshape(-1, len(table.terms)).T
    critical = np.full(len(table.terms), np.nan)
    normals = normal_draws(groups.shape[1], table.joint.seed)
    for term, covariance in enumerate(table.covariance(groups)):
        std_errors = np.sqrt(np.diagonal(covariance))
        # A cell without a standard error adds nothing to the maximum, and keeps the shape.
        correlation = np.nan_to_num(covariance / np.outer(std_errors, std_errors))
        longest = _null_draws(correlation[:, None, :, None], normals)[1]
        normal = max(np.quantile(longest, level), critical_wald(1 - level, 1, math.inf))
        critical[term] = (
            from_chi2(normal, 1, _band_df(table.take([term]), np.isfinite(std_errors))) ** 0.5
        )
    return critical


def deviations(table: Table, over: str | Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    """The matrix that takes from each estimate the mean of the known ones along some axes."""
    names = list(table.grid) if over is None else [over] if isinstance(over, str) else list(over)
    for name in names:
        check_choice("over", name, table.grid)
    if all(len(ascending(table.grid[name])) < 2 for name in names):
        raise ValueError("A test of equality needs two or more quantiles. Fit more of them.")
    index = np.indices(table.estimate.shape).reshape(table.estimate.ndim, -1)
    held = index[[name not in names for name in (*table.grid, "term")]]
    peers = np.all(held[:, :, None] == held[:, None, :], axis=0) & ~np.isnan(
        table.std_error.ravel()
    )
    return np.eye(len(peers)) - peers / np.maximum(peers.sum(axis=1, keepdims=True), 1), names


def restriction_matrix(
    table: Table, restrictions: Any, value: Any
) -> tuple[np.ndarray, np.ndarray]:
    """`R` and `r` in `R @ estimates = r`, from text or from the matrix itself."""
    size = table.estimate.size
    texts = [restrictions] if isinstance(restrictions, str) else restrictions
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        if np.any(value):
            raise ValueError("With restrictions as text, write the value in the text: 'x = 1'.")
        rows = np.vstack([_rows(table, text) for text in texts])
        return rows[:, :-1], -rows[:, -1]
    try:
        matrix = np.array(restrictions, float, ndmin=2)
        values = np.broadcast_to(np.array(value, float), len(matrix))
        if matrix.shape[1:] == (size,) and np.isfinite(matrix).all() and np.isfinite(values).all():
            return matrix, values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"restrictions must be text such as 'x = 0', a list of such, or a finite matrix with a "
        f"column for each of the {size} rows of tidy(), and value one number for each of its rows."
    )


def _rows(table: Table, text: str) -> np.ndarray:
    """The rows of one equation or chain of equations; the last column is the constant."""
    positions = np.arange(table.estimate.size).reshape(table.estimate.shape)
    terms = sorted(table.terms, key=len, reverse=True)
    spellings = [re.escape(term).replace(r"\ ", r"\s*") for term in terms]
    named: dict[str, np.ndarray] = {}

    def name_of(match: re.Match[str]) -> str:
        term = next(term for term, found in zip(terms, match.groups(), strict=False) if found)
        cells = positions[..., table.terms.index(term)]
        if (cell := match.groups()[-1]) is not None:
            cells = cells[_cell(table, cell)]
        rows = np.zeros((cells.size, positions.size + 1))
        rows[np.arange(cells.size), cells.ravel()] = 1
        named[f"_{len(named)}"] = rows
        return f"_{len(named) - 1}"

    pattern = rf"(?<![\w.])(?:{'|'.join(f'({s})' for s in spellings)})(?![\w(]){_CELL}"
    sides = re.split("=+", re.sub(pattern, name_of, text))
    try:
        trees = [
            ast.parse(side.strip(), mode="eval").body for side in sides + ["0"] * (len(sides) < 2)
        ]
        first, *others = (_evaluate(tree, named, table) for tree in trees)
    except SyntaxError:
        raise ValueError(
            f"The restriction {text!r} cannot be read. Write a linear equation in the terms of "
            "tidy(), such as 'x@0.1 = x@0.9'; for several, give a list."
        ) from None
    return np.vstack([first - other for other in others])


def _cell(table: Table, text: str) -> tuple[int, ...]:
    try:
        taus = [float(part) for part in text.strip("()").split(",")]
        pairs = list(zip(table.grid.items(), taus, strict=True))
    except ValueError:
        raise ValueError(f"After @ comes ({', '.join(table.grid)}); got {text!r}.") from None
    return tuple(int(position_of(name, tau, grid)[0]) for (name, grid), tau in pairs)


def _evaluate(node: ast.expr, named: dict[str, np.ndarray], table: Table) -> np.ndarray:
    match node:
        case ast.Constant(int(number) | float(number)):
            return number * np.eye(1, table.estimate.size + 1, table.estimate.size)
        case ast.Name(name) if name in named:
            return named[name]
        case ast.Name(name):
            raise ValueError(f"The fit has no term {name!r}. {nearest_name(name, table.terms)}")
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _evaluate(operand, named, table)
        case ast.BinOp(left, operator, right):
            a, b = _evaluate(left, named, table), _evaluate(right, named, table)
            match operator, a[:, :-1].any(), b[:, :-1].any():
                case ast.Add(), _, _:
                    return a + b
                case ast.Sub(), _, _:
                    return a - b
                case ast.Mult(), in_a, in_b if not (in_a and in_b):
                    return a * b[0, -1] if in_a else b * a[0, -1]
                case ast.Div(), _, in_b if not in_b and b[0, -1] != 0:
                    return a / b[0, -1]
    raise SyntaxError
