"""A quantile regressor for scikit-learn. It needs `pip install "jaxqr[sklearn]"`."""

import warnings
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxqr._runtime.resources import in_float64
from jaxqr._solver.core.solution import Status
from jaxqr._solver.fits import Regression
from jaxqr._solver.penalised.host import fit_path
from jaxqr._solver.penalised.problem import Setting

__all__ = ["QuantileRegressor"]


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """It minimises the mean check loss plus `alpha * sum(abs(coef_))`, as scikit-learn's does.

    Args:
        quantile: One in (0, 1), or a list. With a list, `coef_` and `intercept_` have a row for
            each, `predict` has a column for each, and `score` is the mean of theirs.
        alpha: The penalty, on the columns as they are.
        fit_intercept: Whether to add a constant, which has no penalty.
        solver: Ignored, as are `solver_options`: every fit is exact.

    Examples:
        >>> from jaxqr.sklearn import QuantileRegressor
        >>> X, y = [[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9]
        >>> QuantileRegressor(alpha=0).fit(X, y).predict([[5]]).round(6).tolist()
        [11.0]
    """

    def __init__(
        self,
        *,
        quantile: Any = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.solver, self.solver_options = solver, solver_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to `X`, (n, p), and `y`, (n,). A sparse `X` is made dense."""
        taus = np.array(self.quantile, float, ndmin=1)
        if taus.ndim > 1 or not taus.size or not ((taus > 0) & (taus < 1)).all():
            raise ValueError(f"quantile must lie strictly between 0 and 1; got {self.quantile!r}.")
        if not 0 <= self.alpha < np.inf:
            raise ValueError(f"alpha must be finite and non-negative; got {self.alpha!r}.")
        X, y = validate_data(self, X, y, accept_sparse="csr", y_numeric=True, dtype=np.float64)
        weights, first = _weights(sample_weight, len(y)), int(bool(self.fit_intercept))
        Xt = np.vstack([np.ones((first, len(y))), (X.toarray() if sparse.issparse(X) else X).T])
        kept = np.arange(len(Xt)) if self.alpha else _independent(Xt * np.sqrt(weights))
        lasso = np.outer(np.ones_like(taus), self.alpha * weights.sum() * (kept >= first))
        given: Any = (Xt[kept], y.astype(float), weights), (taus, 0 * taus, lasso, None)
        with in_float64():
            found = fit_path(Regression(*given[0]), Setting(*given[1]))
        for code in np.unique(found.status[~found.converged]):
            warnings.warn(Status(int(code)).message, ConvergenceWarning, stacklevel=2)
        coefs = np.zeros((len(taus), 1 + X.shape[1]))
        coefs[:, kept + 1 - first] = found.coef
        coefs = coefs if np.ndim(self.quantile) else coefs[0]
        self.intercept_, self.coef_ = coefs.T[0], coefs[..., 1:]
        self.n_iter_ = int(found.iterations.max())
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted quantiles, (n,) or (n, quantiles)."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R squared, as for any regressor. A search over quantiles should score by their loss."""
        check_is_fitted(self)
        outcomes = np.tile(np.ravel(y), (len(self.coef_), 1)).T if self.coef_.ndim > 1 else y
        return super().score(X, outcomes, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _weights(given: Any, rows: int) -> np.ndarray:
    if given is None or np.isscalar(given):
        given = np.full(rows, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,) or weights.min() < 0 or not weights.any():
        raise ValueError(
            f"sample_weight must have a non-negative weight for each of the {rows} rows, and not "
            "all zero."
        )
    return weights


def _independent(Xt: np.ndarray) -> np.ndarray:
    """The columns to keep. Without a penalty the others add nothing, and get a zero."""
    lengths = np.linalg.norm(Xt, axis=1)
    R, order = linalg.qr(Xt.T / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True)
    return np.sort(order[: max(np.count_nonzero(abs(R.diagonal()) > 1e-11), 1)])
