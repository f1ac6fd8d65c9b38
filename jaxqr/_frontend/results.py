"""What the estimators return."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._frontend.table import Table, a_few, labels, matrix_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# New data -> predictions with the axes (row, *grid), and the rows' index.
Predictor = Callable[[Any], tuple[np.ndarray, pd.Index]]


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


class Estimates:
    """Estimates over a grid of quantiles, with standard errors."""

    def __init__(self, table: Table, about: About) -> None:
        self._table, self._about = table, about

    @property
    def nobs(self) -> int:
        """The number of rows in the fit: those with nothing missing and a positive weight."""
        return len(self._about.frame)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each quantile and term, with a pointwise interval at `level`."""
        return self._table.tidy(level)

    def summary(self) -> str:
        """The fit as text, at up to five quantiles, with any warnings."""
        about = self._about
        notes = [f"Warning: {note}" for note in about.notes]
        blocks = ["\n".join([about.title, *about.facts]), *self._blocks(), *notes]
        return Summary("\n\n".join(blocks))

    def _blocks(self) -> list[str]:
        table = self._table
        (name, taus), *others = table.grid.items()
        held = tuple(int(a_few(other, 1)[0]) for _, other in others)
        shown = a_few(taus)
        if len(shown) == 1:
            return [table.cell_text((int(shown[0]), *held))]
        at = "".join(f" at {n} = {t[i]:g}" for (n, t), i in zip(others, held, strict=True))
        values = (array[(shown, *held)].T for array in (table.estimate, table.std_error))
        body = matrix_text(values, table.terms, labels(name, taus[shown]))
        return [f"Coefficients{at} (standard errors){self._abridged()}:\n{body}"]

    def _abridged(self) -> str:
        whole = all(len(a_few(taus)) == len(set(taus)) for taus in self._table.grid.values())
        return "" if whole else "; tidy() has every quantile"

    def __repr__(self) -> str:
        grid = " x ".join(f"{len(taus)} {name}" for name, taus in self._table.grid.items())
        return f"<{self._about.title}; {self.nobs:,} rows, {grid}. See .summary() and .tidy().>"


class _Predicting(Estimates):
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
        grid = self._table.grid
        taus = next(iter(grid.values()))
        if rearrange:
            values = np.stack(
                [_in_order(v, taus) for v in np.atleast_3d(values).transpose(2, 0, 1)], 2
            )
        cells = pd.MultiIndex.from_product([t.tolist() for t in grid.values()], names=list(grid))
        columns = cells if len(grid) > 1 else cells.get_level_values(0)
        return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)


def _in_order(values: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """Sort each row over the distinct quantiles whose fit did not fail."""
    fitted = np.flatnonzero(~np.isnan(values).all(axis=0))
    _, first, repeat = np.unique(taus[fitted], return_index=True, return_inverse=True)
    ordered = values.copy()
    ordered[:, fitted] = np.sort(values[:, fitted[first]], axis=1)[:, repeat]
    return ordered


class QuantileResult(_Predicting):
    """Quantile regressions on one formula, as `quantreg` returns them."""

    def __init__(self, table: Table, about: About, predictor: Predictor, loss: np.ndarray) -> None:
        super().__init__(table, about, predictor)
        self._loss = loss

    @property
    def loss(self) -> pd.Series:
        """The minimised sum of weighted losses at each quantile."""
        index = pd.Index(self._table.grid["tau"], name="tau")
        return pd.Series(self._loss, index, name="loss", copy=True)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw each coefficient over the quantiles, with a pointwise band.

        Args:
            terms: Which to draw; by default all.
            level: The band's confidence level.
            ax: Matplotlib axes to draw on, one for each term.

        Returns:
            The axes: one, or an array of several.
        """
        from jaxqr._frontend.plots import plot_paths

        return plot_paths(self._table, terms, level, ax)


class StructuralResult(_Predicting):
    """Structural effects over (tau1, tau2), from `control_variate` or `average_derivative`.

    `predict` gives the structural quantile: the outcome at each row's regressors, with the two
    shocks held at `tau1` and `tau2`.
    """

    def __init__(
        self,
        table: Table,
        about: About,
        predictor: Predictor,
        stages: tuple[QuantileResult, Estimates],
    ) -> None:
        super().__init__(table, about, predictor)
        self._stages = stages

    @property
    def first_stage(self) -> QuantileResult:
        """The regressions of the endogenous variable; their `tau` is `tau2`."""
        return self._stages[0]

    @property
    def second_stage(self) -> Estimates:
        """The regressions of the outcome, with `tidy`, `summary` and `nobs`."""
        return self._stages[1]

    def _blocks(self) -> list[str]:
        table = self._table
        (rows, tau1), (columns, tau2) = ((a_few(taus), taus) for taus in table.grid.values())
        centre = table.cell_text((int(a_few(tau1, 1)[0]), int(a_few(tau2, 1)[0])))
        if len(rows) == len(columns) == 1:
            return [centre]
        values = (
            array[np.ix_(rows, columns)][..., 0] for array in (table.estimate, table.std_error)
        )
        body = matrix_text(values, labels("tau1", tau1[rows]), labels("tau2", tau2[columns]))
        heading = f"Effect of {table.terms[0]} (standard errors){self._abridged()}:"
        return [f"{heading}\n{body}", centre]

    def plot(
        self,
        term: str | None = None,
        *,
        kind: Literal["both", "surface", "slices"] = "both",
        tau2: ArrayLike | None = None,
        level: float = 0.95,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> Any:
        """Draw an effect's surface, and its slices over `tau1` with pointwise bands.

        Args:
            term: Whose effect to draw; by default the endogenous variable's.
            kind: Which panels. "both" leaves the surface out if the grid is only a line.
            tau2: Where to slice, among the fit's `tau2`. By default in three places beside the
                surface, or five alone.
            level: The bands' confidence level.
            ax: Matplotlib axes to draw on, one for each panel; the surface needs
                `projection="3d"`.

        Returns:
            The axes: one, or an array of several.
        """
        from jaxqr._frontend.plots import plot_effect

        return plot_effect(self._table, self._about.outcome, term, kind, tau2, level, ax)
