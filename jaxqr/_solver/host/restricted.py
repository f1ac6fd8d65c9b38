"""A grid of exact fits under linear inequalities, as one linear program.

An inequality a'coef >= r is a row at the quantile 1, whose loss is M max(r - a'coef, 0). Once M
exceeds its multiplier it holds exactly. The program begins from the separate fits, with the rows
near them and the inequalities that they break, and takes in any others that prove to matter.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from jaxqr._solver.core.interior_point import NormalSolver, interior_point
from jaxqr._solver.core.linalg import column_sums, fitted
from jaxqr._solver.core.order_statistics import sample_rows
from jaxqr._solver.core.problem import StandardProblem, standardise
from jaxqr._solver.host.globs import Windows, window_size

_HOLDS = 1e-10  # in units of the outcome's spread
_MAX_STEPS, _MAX_RAISES, _RAISE = 200, 8, 16
_PER_COLUMN = 4  # crossed rows, that a round adds for each pair of quantiles
_SAMPLE_WINDOWS = 4
_BARRIER = 30.0  # A broken inequality is a very heavy row, beside which a small one stalls.


class Inequalities(NamedTuple):
    """`matrix @ coef.ravel() >= least`, for coefficients of the shape (quantiles, p).

    With `ordered`, the fitted values must also rise with the quantile in every row.
    """

    matrix: Any
    least: Any
    ordered: bool = False


class _Joint(NamedTuple):
    """Each fit's own rows, `Xt`, (fits, p, rows), and then the inequalities' sparse `further`."""

    Xt: Any
    further: Any
    transposed: Any

    def fitted(self, coef: Any) -> Any:
        own = fitted(coef.reshape(len(self.Xt), -1), self.Xt)
        return np.concatenate([own.ravel(), self.further @ coef])

    def sums(self, values: Any) -> Any:
        own, others = self._split(values)
        return column_sums(self.Xt, own).ravel() + self.transposed @ others

    def of(self, fits: Any) -> "_Joint":
        return self

    def _split(self, values: Any) -> tuple[Any, Any]:
        count = len(values) - self.further.shape[0]
        return values[:count].reshape(len(self.Xt), -1), values[count:]

    def solver(self, scaling: Any, careful: bool) -> NormalSolver:
        """An order ties only neighbours together, so the normal equations are a narrow band."""
        (own, others), (fits, p, _) = self._split(scaling), self.Xt.shape
        weighted = self.transposed.copy()
        weighted.data *= others[weighted.indices]
        links = (weighted @ self.further).tocoo()
        lower = links.row >= links.col
        offsets, (i, j) = (links.row - links.col)[lower], np.tril_indices(p)
        band = np.zeros((max(p, offsets.max(initial=0) + 1), fits * p))
        blocks = (self.Xt * own[:, None]) @ self.Xt.mT
        band[i - j, j + p * np.arange(fits)[:, None]] = blocks[:, i, j]
        band[offsets, links.col[lower]] += links.data[lower]
        band[0] += 8 * np.finfo(float).eps * (band[0] + band[0].reshape(fits, p).mean(1).repeat(p))
        factor, failed = lapack.dpbtrf(band, lower=True)

        def step(values: Any, score: Any) -> tuple[Any, Any]:
            pull = self.sums(values) + (0 if score is None else score)
            coef = pull * np.nan if failed else lapack.dpbtrs(factor, pull, lower=True)[0]
            return coef, self.fitted(coef)

        return step


def fit_restricted(design: Any, y: Any, taus: Any, coefs: Any, limits: Inequalities) -> Any:
    """The restricted fits, from the separate ones, `coefs`, (quantiles, p); NaN if that fails.

    `design` is in standard form. The inequalities must be feasible, and the quantiles distinct.
    """
    problem, units, _ = standardise(design, y)
    start: Any = units.standard(coefs)
    to_coefs = sparse.kron(sparse.eye_array(len(taus)), units.y_scale * design.transform)
    matrix = sparse.csr_array(limits.matrix) @ to_coefs
    least = limits.least - limits.matrix @ np.tile(design.transform @ units.centre, len(taus))
    lengths = np.sqrt((matrix * matrix).sum(axis=1))
    white = Inequalities(sparse.diags_array(1 / lengths) @ matrix, least / lengths, limits.ordered)
    found = _fit(problem, taus, start, white)
    is_same = (abs(found - start) < _HOLDS).all(axis=1, keepdims=True)
    return np.where(is_same, coefs, units.coef(found))


def _fit(problem: StandardProblem, taus: Any, coef: Any, limits: Inequalities) -> Any:
    (Xt, y, weights, *_), (p, n) = problem, problem.Xt.shape
    order, size = np.argsort(taus), window_size(n, p)
    watched = np.zeros(((len(taus) - 1) * limits.ordered, n), bool)
    shortfall = (limits.least - limits.matrix @ coef.ravel()).max(initial=0)
    if not _watch_crossings(problem, coef[order], watched) and shortfall <= _HOLDS:
        return coef
    if shortfall * n > size and 2 * _SAMPLE_WINDOWS * size < n:
        # The fits move by more than a window, so a sample must show where to.
        at = sample_rows(weights, _SAMPLE_WINDOWS * size)
        own: Any = {"Xt": Xt[:, at], "y": y[at], "weights": np.ones(len(at))}
        sampled = _fit(problem._replace(**own), taus, coef, limits)
        coef, size = np.where(np.isfinite(sampled), sampled, coef), 2 * size
    windows, weight, raises = Windows(Xt, y, weights, coef, size), 4 * n**0.5, 0
    weight += n * min(shortfall, 1)
    while raises < _MAX_RAISES:
        crossings = _order_rows(Xt, order, watched)
        matrix = sparse.vstack([limits.matrix, crossings], "csr")
        least = np.pad(limits.least, (0, crossings.shape[0]))
        found = _solve(*windows.program(), taus, weight * matrix, weight * least, coef)
        changed = windows.widen(found)
        if (least - matrix @ found.ravel()).max(initial=0) > _HOLDS:
            changed, weight, raises = True, _RAISE * weight, raises + 1
        if not (_watch_crossings(problem, found[order], watched) or changed):
            return found
    return coef * np.nan


def _solve(Xt: Any, y: Any, taus: Any, matrix: Any, least: Any, start: Any) -> Any:
    """All rows count as at the median, and a fixed score makes up the difference."""
    columns = _Joint(Xt, matrix, matrix.T.tocsr())
    tilts = np.concatenate([(taus - 0.5).repeat(y.shape[1]), np.full(len(least), 0.5)])
    outcome: Any = np.concatenate([y.ravel(), least])
    tau, barrier = cast(Any, np.array([0.5, _BARRIER]))
    score = columns.sums(tilts)
    found = interior_point(columns, outcome, tau, score, start.ravel(), barrier, _MAX_STEPS)
    residual = outcome - columns.fitted(found.coef)
    gap = np.maximum(residual * found.below, -residual * found.above).sum()
    proved = found.feasible and gap <= _HOLDS * (len(residual) + abs(residual[: y.size]).sum())
    return found.coef.reshape(start.shape) * (1 if proved else np.nan)


def _watch_crossings(problem: StandardProblem, ascending: Any, watched: Any) -> bool:
    """Whether any further rows cross. If so it marks the worst, and those that nearly do."""
    crossed, count = False, min(_PER_COLUMN * len(problem.Xt), watched.shape[1] - 1)
    for own, step in zip(watched, np.diff(ascending, axis=0), strict=False):
        rises = np.where(own | (problem.weights == 0), np.inf, step @ problem.Xt)
        if rises.min() < -_HOLDS:
            worst = np.argpartition(rises, count)[: count + 1]
            own[worst[np.isfinite(rises[worst])]] = crossed = True
    return crossed


def _order_rows(Xt: Any, order: Any, watched: Any) -> Any:
    """x'(coef at the next quantile - coef at this one), for each watched row."""
    (pairs, rows), p = watched.nonzero(), len(Xt)
    columns = np.hstack([order[pairs + side, None] * p + np.arange(p) for side in (0, 1)])
    values, starts = np.hstack([-Xt.T[rows], Xt.T[rows]]), 2 * p * np.arange(len(rows) + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(rows), p * len(order)))
