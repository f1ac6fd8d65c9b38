"""What a result knows of itself, and its summary as text and as HTML.

The summary is written from the facts, and never read back. Names come from the data, and must stay
text.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from html import escape
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxqr._data.messages import by_interface
from jaxqr._results.table import WEAK_COLUMN, Band, Statistics, Table, a_few

_WEAK_MARK = "?"
# Or else a notebook reads what lies between two dollar signs as mathematics.
NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


class RowsUsed(NamedTuple):
    """How many rows entered a fit, how many were dropped, and how they were weighted."""

    used: int
    missing: int
    weightless: int
    singletons: int
    weights: str | None
    optimal_weights: bool
    average_weights: str | None

    def __str__(self) -> str:
        parts = {
            f"Rows: {self.used:,}": True,
            f"{self.missing:,} dropped for missing values": self.missing,
            f"{self.weightless:,} dropped for zero weight": self.weightless,
            f"{self.singletons:,} dropped as the only row of a level": self.singletons,
            f"weighted by {self.weights}": self.weights is not None,
            "with estimated optimal weights": self.optimal_weights,
            f"effects averaged by {self.average_weights}": self.average_weights is not None,
        }
        return "; ".join(text for text, applies in parts.items() if applies)


class StandardErrors(NamedTuple):
    """The options behind the standard errors. Those of other kinds than `vcov` mean nothing.

    Attributes:
        clusters: How many there are, by the name of their column.
        choices: What a sandwich was free to choose, such as its density, by name.
    """

    vcov: str
    lags: int
    time: str | None
    draws: int
    seed: int
    clusters: dict[str, int]
    choices: dict[str, str]

    @property
    def kind(self) -> str:
        """A few words, as for the foot of a regression table."""
        hac = f"HAC, {self.lags} lags in the order of {self.time or 'the rows'}"
        kind = {
            "auto": f"auto, {hac}" if self.lags else "auto",
            "hac": hac,
            "bootstrap": f"bootstrap, {self.draws:,} draws with seed {self.seed}",
        }.get(self.vcov, self.vcov)
        ways = [f"{name} ({count:,} clusters)" for name, count in self.clusters.items()]
        return f"{kind}, clustered by {' and '.join(ways)}" if ways else kind

    def __str__(self) -> str:
        choices = {} if self.vcov in ("bootstrap", "jackknife") else self.choices
        return "; ".join([f"Standard errors: {self.kind}", *map(": ".join, choices.items())])


class Crossings(NamedTuple):
    """At how many rows the fitted quantiles are out of order; for a surface, `at_most`."""

    rows: int
    at_most: bool = False

    def __str__(self) -> str:
        count = f"{self.rows:,}{', at most' * self.at_most}"
        return f"Rows at which the fitted quantiles cross: {count}"


Line = RowsUsed | StandardErrors | Crossings | str


@dataclass(frozen=True)
class Facts:
    """A result's account of itself.

    Attributes:
        title: The estimator and the model.
        outcome: The name of the left-hand side.
        nobs: The number of rows in the fit.
        se_type: The `StandardErrors.kind`.
        absorbed: The names of the sets of fixed effects.
        lines: What the summary says below the title. A loaded result has them as they were written.
        warnings: Those that the fit gave.
        estimator: Its name, in a few words.
        clusters: How many there are, in each way.
    """

    title: str
    outcome: str
    nobs: int
    se_type: str | None = None
    absorbed: tuple[str, ...] = ()
    lines: tuple[Line, ...] = ()
    warnings: tuple[str, ...] = ()
    estimator: str | None = None
    clusters: tuple[int, ...] = ()

    def derived(self, title: str, lines: Iterable[str] = (), warnings: Iterable[str] = ()) -> Self:
        """The facts of a table that comes from this one, with its own before them."""
        title = f"{title}. {self.title}"
        return replace(
            self, title=title, lines=(*lines, *self.lines), warnings=(*warnings, *self.warnings)
        )

    def with_lines(self, lines: Iterable[Line]) -> Self:
        """The same with more lines at the end."""
        return replace(self, lines=(*self.lines, *lines))


class Block(NamedTuple):
    """A table of numbers that are already text."""

    title: str
    cells: pd.DataFrame

    def __str__(self) -> str:
        widths = [1 + max(map(len, [str(name), *column])) for name, column in self.cells.items()]
        return f"{self.title}:\n{self.cells.to_string(col_space=widths)}"


def cell_text(table: Table, title: str = "Estimates") -> Block:
    """Every term's row of `tidy` in the middle cell."""
    cell, at = table.without_rounding().held(0)
    rows = cell.tidy(Band()).set_index("term").rename_axis(None)
    cells = rows.drop(columns=WEAK_COLUMN, errors="ignore").map(_number)
    cells["estimate"] += np.where(cell.is_weak, _WEAK_MARK, "")
    for name, places in (("statistic", 2), ("p_value", 3)):
        cells[name] = ["NaN" if math.isnan(v) else f"{v:.{places}f}" for v in rows[name]]
    return Block(f"{title}{at}, with 95% intervals{_key(cell)}", cells)


def coefficients_text(table: Table, title: str = "Estimates") -> Block:
    """Every term at a few quantiles of the first axis."""
    if not table.grid or len(a_few(next(iter(table.grid.values())))) == 1:
        return cell_text(table, title)
    path, at = table.without_rounding().held(1)
    shown, (columns,) = _abridged(path)
    body = _matrix(shown, np.transpose, shown.terms, columns)
    return Block(f"{title}{at} (standard errors){_key(shown)}{_hint(table, shown)}", body)


def surface_text(table: Table) -> Block:
    """The table's one term at a few quantiles of the first two axes."""
    surface, at = table.without_rounding().held(2)
    shown, (rows, columns) = _abridged(surface)
    body = _matrix(shown, lambda array: array[..., 0], rows, columns)
    return Block(
        f"Effect of {table.terms[0]}{at} (standard errors){_key(shown)}{_hint(table, shown)}", body
    )


def statistics_text(statistics: Statistics, title: str) -> Block:
    """Numbers without standard errors, at the quantiles that `coefficients_text` shows."""
    values, columns = statistics.values.reshape(-1, len(statistics.terms)), [""]
    for name, taus in statistics.grid.items():
        values, columns = values[a_few(taus)], [f"{name}={tau:g}" for tau in taus[a_few(taus)]]
    return Block(title, pd.DataFrame(values.T, statistics.terms, columns).map(_number))


def span(values: Any) -> str:
    """The range of some numbers, in words."""
    low, high = (_number(end.reduce(values), 3) for end in (np.fmin, np.fmax))
    return low if low == high else f"{low} to {high}"


def _abridged(table: Table) -> tuple[Table, list[list[str]]]:
    shown = table.take(range(len(table.terms)), [a_few(taus) for taus in table.grid.values()])
    return shown, [[f"{name}={tau:g}" for tau in taus] for name, taus in shown.grid.items()]


def _hint(table: Table, shown: Table) -> str:
    whole = by_interface("tidy()", "--output")
    return f"; {whole} has every quantile" if shown.estimate.size < table.estimate.size else ""


def _key(shown: Table) -> str:
    return f"; {_WEAK_MARK} marks a weak first stage" * bool(shown.is_weak.any())


def _matrix(
    table: Table, laid_out: Callable[[Any], np.ndarray], rows: list[str], columns: list[str]
) -> pd.DataFrame:
    lines, index = [], []
    arrays = table.estimate, np.where(table.is_weak, _WEAK_MARK, " "), table.std_error
    for name, values, marks, below in zip(rows, *map(laid_out, arrays), strict=True):
        lines.append([f"{_number(v)}{mark}" for v, mark in zip(values, marks, strict=True)])
        lines.append([f"({_number(e, 3)})" for e in below])
        index += [name, ""]
    return pd.DataFrame(lines, index, [f"{name} " for name in columns])


def _number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else f"{value}"
    if value == 0:
        return "0"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"


def summary_text(facts: Facts, blocks: list[Block | str]) -> str:
    """The title and the facts, the blocks, and the warnings."""
    head = "\n".join([facts.title, *map(str, facts.lines)])
    return "\n\n".join([head, *map(str, blocks), *(f"Warning: {w}" for w in facts.warnings)])


def summary_html(facts: Facts, blocks: list[Block | str]) -> str:
    """What `summary_text` says, in the same order."""
    lines = [escape(str(line)) for line in facts.lines]
    head = "<br>".join([f"<strong>{escape(facts.title)}</strong>", *lines])
    warnings = [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in facts.warnings]
    parts = [f"<p>{head}</p>", *map(_block, blocks), *warnings]
    return "\n".join([f'<div class="{NO_MATHEMATICS}">', *parts, "</div>"])


def _block(block: Block | str) -> str:
    if isinstance(block, str):
        return f"<pre>{escape(block)}</pre>"
    head = "".join(f"<th>{escape(name.strip())}</th>" for name in ["", *block.cells.columns])
    rows = [
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(c.strip())}</td>' for c in cells)}</tr>"
        for name, *cells in block.cells.itertuples()
    ]
    table = ["<table>", f"<thead><tr>{head}</tr></thead>", "<tbody>", *rows, "</tbody>", "</table>"]
    return "\n".join([f"<p>{escape(block.title)}</p>", *table])
