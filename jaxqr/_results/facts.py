"""What a result knows of itself. The head of its summary is written from these, and never read."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self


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
    """

    title: str
    outcome: str
    nobs: int
    se_type: str | None = None
    absorbed: tuple[str, ...] = ()
    lines: tuple[Line, ...] = ()
    warnings: tuple[str, ...] = ()

    def derived(self, title: str, lines: Iterable[str] = (), warnings: Iterable[str] = ()) -> Self:
        """The facts of a table that comes from this one, with its own before them."""
        title = f"{title}. {self.title}"
        return replace(
            self, title=title, lines=(*lines, *self.lines), warnings=(*warnings, *self.warnings)
        )

    def with_lines(self, lines: Iterable[Line]) -> Self:
        """The same with more lines at the end."""
        return replace(self, lines=(*self.lines, *lines))
