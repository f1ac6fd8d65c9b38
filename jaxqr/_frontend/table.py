"""Estimates over a grid of quantiles, and their forms as data frames and as text."""

import math
from collections.abc import Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr._frontend.arguments import check_level

_FAVOURITES = (0.1, 0.25, 0.5, 0.75, 0.9)


class Table(NamedTuple):
    """The arrays have one axis for each quantile in `grid`, and a last one for the terms."""

    grid: dict[str, np.ndarray]
    terms: list[str]
    estimate: np.ndarray
    std_error: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the pointwise confidence intervals."""
        check_level(level)
        half_width = NormalDist().inv_cdf((1 + level) / 2) * self.std_error
        return self.estimate - half_width, self.estimate + half_width

    def tidy(self, level: float) -> pd.DataFrame:
        """One row for each cell and term."""
        *cells, terms = np.meshgrid(*self.grid.values(), self.terms, indexing="ij")
        low, high = self.interval(level)
        statistic = self.estimate / self.std_error
        p_value = np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistic.flat])
        columns = {
            "term": terms,
            **dict(zip(self.grid, cells, strict=True)),
            "estimate": self.estimate,
            "std_error": self.std_error,
            "statistic": statistic,
            "p_value": p_value,
            "conf_low": low,
            "conf_high": high,
        }
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def cell_text(self, cell: tuple[int, ...]) -> str:
        """Every term's row of `tidy` in one cell."""
        grid = {name: taus[[at]] for (name, taus), at in zip(self.grid.items(), cell, strict=True)}
        alone = Table(grid, self.terms, self.estimate[cell], self.std_error[cell])
        rows = alone.tidy(0.95).drop(columns=list(grid)).set_index("term").rename_axis(None)
        where = ", ".join(f"{name} = {tau:g}" for name, (tau,) in grid.items())
        formats = {"statistic": "{:.2f}".format, "p_value": "{:.3f}".format}
        body = rows.to_string(formatters=formats, float_format=_number)
        return f"At {where}, with 95% intervals:\n{body}"


def with_errors(variance: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Standard errors, NaN where they cannot be estimated."""
    return np.sqrt(np.where(usable & (variance > 0) & np.isfinite(variance), variance, np.nan))


def ascending(taus: np.ndarray) -> np.ndarray:
    """The positions of the distinct quantiles, from the lowest to the highest."""
    return np.unique(taus, return_index=True)[1]


def a_few(taus: np.ndarray, count: int = 5) -> np.ndarray:
    """The positions of at most `count` quantiles that stand for all; `count` is 1, 3 or 5."""
    order = ascending(taus)
    if len(order) <= count:
        return order
    favourites = {1: _FAVOURITES[2:3], 3: _FAVOURITES[::2], 5: _FAVOURITES}[count]
    if len(found := order[np.isin(taus[order], favourites)]) == count:
        return found
    shares = np.linspace(0, 1, count) if count > 1 else np.array([0.5])
    return order[np.round(shares * (len(order) - 1)).astype(int)]


def labels(name: str, taus: np.ndarray) -> list[str]:
    """Headings for quantiles."""
    return [f"{name}={tau:g}" for tau in taus]


def matrix_text(pair: Iterable[np.ndarray], rows: list[str], columns: list[str]) -> str:
    """A matrix of estimates, with those of a second, their errors, in parentheses below."""
    lines, index = [], []
    for name, values, errors in zip(rows, *pair, strict=True):
        lines += [[f"{_number(v)} " for v in values], [f"({_number(e, 3)})" for e in errors]]
        index += [name, ""]
    return pd.DataFrame(lines, index, [f"{name} " for name in columns]).to_string()


def _number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "NaN"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"
