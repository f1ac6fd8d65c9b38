"""Each row's influence on a RIF regression.

With L_i = (X'W X)^-1 w_i x_i, it is L_i times the row's residual; and for each estimate behind the
RIF, the row's influence on that, times the regression of the RIF's slope in it on x.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxqr._families.rif.statistics import Statistic, mean_distances
from jaxqr._inference.marginal import marginal
from jaxqr._inference.rows import Rows
from jaxqr._solver.fixed_effects.least_squares import least_squares


class RifRows(NamedTuple):
    """What the influence needs of each row, along a first axis.

    Attributes:
        loadings: L, (n, p).
        residuals: Those of the m RIFs, (n, m).
        ingredients: The rows' influence on each estimate behind them, each (n, m).
        direct: Any further influence on the slopes, (n, p).
    """

    loadings: Any
    residuals: Any
    ingredients: list[Any]
    direct: Any = None


def rif_rows(statistic: Statistic, rows: Rows, known: bool) -> tuple[RifRows, list[Any]]:
    """On the host: those rows; and the slopes' own slopes in each ingredient, each (m, p)."""
    with np.errstate(all="ignore"):
        own = marginal(rows.y, rows.weight)
        found = statistic.of(own, np.ones(()))  # type: ignore[arg-type]
        design = least_squares(rows.x.T, rows.weight, rows.groups)
        loadings = design.influence(1.0)
        residuals: Any = design.fitted(found.rif)
        np.subtract(found.rif, residuals, out=residuals)
        if known:
            count = np.count_nonzero(rows.weight)
            left = count - len(loadings) - rows.groups.rank(rows.weight)
            return RifRows(loadings.T, residuals.T * np.sqrt(count / left), []), []
        pairs = [(design.coef(slopes), moves.T) for slopes, moves in found.ingredients()]
        direct = None
        if statistic.kind == "gini":
            distances = mean_distances(own.y, loadings)
            direct = ((distances - (distances @ own.share)[:, None]) * own.share).T
            direct /= own.share @ own.y
    slopes, moves = map(list, zip(*pairs, strict=True))
    return RifRows(loadings.T, residuals.T, moves, direct), slopes


def rif_influence(slopes: list[Array], rows: RifRows) -> Array:
    """(m, p, rows)."""
    total = rows.residuals.T[:, None] * rows.loadings.T
    for by_ingredient, moves in zip(slopes, rows.ingredients, strict=True):
        total += by_ingredient[..., None] * moves.T[:, None]
    return total if rows.direct is None else total + rows.direct.T
