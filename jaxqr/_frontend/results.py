"""What every result offers, and the result of a single equation."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._frontend import hypotheses
from jaxqr._frontend.arguments import check_choice, check_level
from jaxqr._frontend.hypotheses import HypothesisTest
from jaxqr._frontend.restrictions import restriction_matrix
from jaxqr._frontend.table import Band, Table, ascending, pointwise
from jaxqr._frontend.text import coefficients_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# New data -> predictions with the axes (row, *grid), and the rows' index.
Predictor = Callable[[Any], tuple[np.ndarray, pd.Index]]
Names = str | Sequence[str] | None


class About(NamedTuple):
    """What a result says of itself: a title, lines of facts, and the warnings it gave."""

    title: str
    facts: list[str]
    notes: list[str]
    frame: pd.DataFrame
    outcome: str


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def band(table: Table, level: float, uniform: bool) -> Band:
    """The confidence band of each term."""
    check_level(level)
    if uniform:
        return Band(level, True, hypotheses.uniform_critical_values(table, level))
    return pointwise(level)


class Estimates:
    """Estimates over a grid of quantiles, with their joint covariance."""

    def __init__(self, table: Table, about: About) -> None:
        self._table, self._about = table, about

    @property
    def nobs(self) -> int:
        """The number of rows in the fit: those with nothing missing and a positive weight."""
        return len(self._about.frame)

    def tidy(self, level: float = 0.95, *, uniform: bool = False) -> pd.DataFrame:
        """One row for each quantile and term.

        Args:
            level: The intervals' confidence level.
            uniform: Whether each term's intervals hold at all quantiles at once.
        """
        table = self._table
        return table.tidy(band(table, level, uniform))

    def summary(self) -> str:
        """The fit as text, at up to five quantiles, with any warnings."""
        about = self._about
        notes = [f"Warning: {note}" for note in about.notes]
        blocks = ["\n".join([about.title, *about.facts]), *self._blocks(), *notes]
        return Summary("\n\n".join(blocks))

    def _blocks(self) -> list[str]:
        return [coefficients_text(self._table)]

    def __repr__(self) -> str:
        grid = "".join(f", {len(taus)} {name}" for name, taus in self._table.grid.items())
        return f"<{self._about.title}; {self.nobs:,} rows{grid}. See .summary() and .tidy().>"

    def covariance(self, terms: Names = None, **quantiles: ArrayLike) -> pd.DataFrame:
        """The joint covariance of the estimates, in the order of `tidy`.

        Args:
            terms: Which; by default all.
            quantiles: Which cells, as `tau=[0.1, 0.9]` or `tau1=0.5`; by default all.
        """
        table = self._table.select(terms, quantiles)
        labels = table.tidy(pointwise(0.95)).set_index(["term", *table.grid]).index
        return pd.DataFrame(table.covariance(np.arange(len(labels))[None])[0], labels, labels)

    def wald(self, restrictions: Any, value: ArrayLike = 0.0) -> HypothesisTest:
        """The Wald test of linear restrictions, within or across quantiles.

        Args:
            restrictions: An equation in the terms, or a list of them. `x@0.1` is `x` at that
                quantile, and `d@(0.1, 0.5)` in that cell; a bare `x` stands for each in turn. Or a
                matrix, with a column for each row of `tidy()`.
            value: For a matrix, what it times the estimates is under the hypothesis.
        """
        matrix, values = restriction_matrix(self._table, restrictions, value)
        words = np.ravel(restrictions)
        text = "; ".join(words) if words.dtype.kind == "U" else "the given restrictions hold"
        return hypotheses.wald(text, self._table, matrix, values)

    def test_equal(self, terms: Names = None, *, over: Names = None) -> HypothesisTest:
        """The Wald test that terms do not vary with the quantile. On a fine grid, use `sup_test`.

        Args:
            terms: Which; by default all but `Intercept`.
            over: Along which axes of the grid, as "tau1"; by default all.
        """
        slopes = [term for term in self._table.terms if term != "Intercept"]
        table = self._table.select(slopes if terms is None else terms, {})
        matrix, axes = _deviations(table, over)
        text = f"{', '.join(table.terms)}: the same at every {' and '.join(axes)}"
        unknown = np.isnan(table.std_error)
        if not unknown.all():
            hypotheses.warn_left_out(table, unknown.any(axis=-1))
            matrix = matrix[~unknown.ravel()]
        return hypotheses.wald(text, table, matrix, 0.0)

    def sup_test(
        self,
        term: str,
        null: Literal["zero", "constant", "nonnegative", "nonpositive"] = "zero",
        *,
        over: Names = None,
    ) -> HypothesisTest:
        """Test a statement about one term at all quantiles, by its largest t statistic.

        Args:
            term: Which.
            null: That it is everywhere zero; or constant; or, for dominance, of one sign.
            over: For "constant", along which axes of the grid, as "tau1"; by default all.
        """
        check_choice("null", null, ["zero", "constant", "nonnegative", "nonpositive"])
        table = self._table.select([term], {})
        matrix, axes = np.eye(table.estimate.size), list(table.grid)
        if null == "constant":
            matrix, axes = _deviations(table, over)
        elif over is not None:
            raise ValueError("over goes only with null='constant'. Leave it out.")
        sign = -1 if null == "nonpositive" else 1
        found = hypotheses.contrasts(table, sign * matrix, np.arange(len(matrix)), 0.0)
        scope = f" {'over' if null == 'constant' else 'at every'} {' and '.join(axes)}" * bool(axes)
        one_sided = null.startswith("non")
        return hypotheses.sup_test(f"{term} is {null}{scope}", table, found, one_sided=one_sided)


def _deviations(table: Table, over: Names) -> tuple[np.ndarray, list[str]]:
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


class Paths(Estimates):
    """Estimates over one axis of quantiles."""

    def plot(
        self,
        terms: Names = None,
        *,
        level: float = 0.95,
        uniform: bool = False,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw each term over the quantiles, with a band.

        Args:
            terms: Which to draw; by default all.
            level: The band's confidence level.
            uniform: Whether the band holds at all quantiles at once.
            ax: Matplotlib axes to draw on, one for each term.

        Returns:
            The axes: one, or an array of several.
        """
        from jaxqr._frontend.plots import plot_paths

        table = self._table.select(terms, {})
        return plot_paths(table, band(table, level, uniform), ax)

    def _by_quantile(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values), pd.Index(self._table.grid["tau"], name="tau"), name=name)


class Predicting(Estimates):
    """Estimates of a model that can predict."""

    def __init__(self, table: Table, about: About, predictor: Predictor) -> None:
        super().__init__(table, about)
        self._predictor = predictor

    def predict(self, new_data: Any = None, *, rearrange: bool = False) -> pd.DataFrame:
        """The outcome's quantiles at each row, with one column for each cell of the grid.

        Args:
            new_data: A data frame; by default the rows of the fit. A row with a missing value
                gives NaN.
            rearrange: Whether to sort each row's predictions so that they rise with `tau`, or
                with `tau1`.
        """
        values, index = self._predictor(self._about.frame if new_data is None else new_data)
        cells = self._table.cells()
        taus = next(iter(self._table.grid.values()))
        values = values.reshape(len(index), len(taus), len(cells) // len(taus))
        if rearrange:
            values = np.dstack([_in_order(part, taus) for part in np.moveaxis(values, -1, 0)])
        columns = cells.set_index(list(cells)).index
        return pd.DataFrame(values.reshape(len(index), len(cells)), index, columns)


def _in_order(values: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """Sort each row over the distinct quantiles whose fit did not fail."""
    fitted = np.flatnonzero(~np.isnan(values).all(axis=0))
    _, first, repeat = np.unique(taus[fitted], return_index=True, return_inverse=True)
    ordered = values.copy()
    ordered[:, fitted] = np.sort(values[:, fitted[first]], axis=1)[:, repeat]
    return ordered


class QuantileResult(Predicting, Paths):
    """Quantile regressions of one equation, as `quantreg` returns them."""

    def __init__(self, table: Table, about: About, predictor: Predictor, loss: np.ndarray) -> None:
        super().__init__(table, about, predictor)
        self._loss = loss

    @property
    def loss(self) -> pd.Series:
        """The minimised sum of weighted losses at each quantile."""
        return self._by_quantile(self._loss, "loss")
