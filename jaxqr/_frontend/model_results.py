"""What the result of every estimator offers beyond its table, and that of a single equation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._frontend.arguments import check_level
from jaxqr._frontend.estimation import Estimation
from jaxqr._frontend.fragility import Target, fewest_removals, target, unit_influence
from jaxqr._frontend.results import About, Estimates, Paths
from jaxqr._frontend.table import Table

# New data -> predictions with the axes (row, *grid), and the rows' index.
Predictor = Callable[[Any], tuple[np.ndarray, pd.Index]]


class _FromData:
    """Stands for an attribute that a fit sets, and a loaded result lacks."""

    def __get__(self, result: Any, owner: type | None = None) -> Any:
        if result is None:
            return self
        raise ValueError(
            "This needs the data, which a saved result does not hold. Fit the model again."
        )


_FROM_DATA: Any = _FromData()


class ModelResult(Estimates):
    """The estimates of a whole model, which can predict and be refitted."""

    _predictor: Predictor = _FROM_DATA
    _estimation: Estimation = _FROM_DATA
    _main_term: str = _FROM_DATA

    def __init__(
        self, table: Table, about: About, predictor: Predictor, estimation: Estimation
    ) -> None:
        super().__init__(table, about)
        self._predictor, self._estimation = predictor, estimation
        self._main_term = next(
            (term for term in table.terms if term != "Intercept"), table.terms[0]
        )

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

    def influence(self, term: str | None = None, **quantiles: float) -> pd.Series:
        """How much of an estimate each row accounts for, or with `cluster=` each cluster.

        To first order, removing some lowers the estimate by the sum of theirs.

        Args:
            term: Which; by default the first endogenous variable, or else the first slope.
            quantiles: Which cell, as `tau=0.9` or `tau1=0.1`; by default the middle one.
        """
        return unit_influence(self._target(term, quantiles))

    def fragility(
        self, term: str | None = None, *, level: float = 0.95, **quantiles: float
    ) -> pd.DataFrame:
        """The fewest rows, or clusters, found whose removal changes a sign or a significance.

        They go in the order of their `influence`, whose arguments these are. A smaller set may
        exist.

        Returns:
            For "sign" and "significance": the `count` and the `share` removed; the refit's
            `estimate`, `std_error` and `p_value`; and the labels `removed`.
        """
        check_level(level)
        return fewest_removals(self._target(term, quantiles), level)

    def _target(self, term: str | None, quantiles: dict[str, float]) -> Target:
        term = self._main_term if term is None else term
        return target(self._estimation, self._table, term, quantiles)


def _in_order(values: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """Sort each row over the distinct quantiles whose fit did not fail."""
    fitted = np.flatnonzero(~np.isnan(values).all(axis=0))
    _, first, repeat = np.unique(taus[fitted], return_index=True, return_inverse=True)
    ordered = values.copy()
    ordered[:, fitted] = np.sort(values[:, fitted[first]], axis=1)[:, repeat]
    return ordered


class QuantileResult(ModelResult, Paths):
    """Quantile regressions of one equation, as `quantreg` returns them."""

    def __init__(
        self,
        table: Table,
        about: About,
        predictor: Predictor,
        estimation: Estimation,
        loss: np.ndarray,
    ) -> None:
        super().__init__(table, about, predictor, estimation)
        self._loss = loss

    @property
    def loss(self) -> pd.Series:
        """The minimised sum of weighted losses at each quantile."""
        return self._by_quantile(self._loss, "loss")
