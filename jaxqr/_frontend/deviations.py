"""The contrasts that are zero if estimates do not vary with the quantile."""

from collections.abc import Sequence

import numpy as np

from jaxqr._frontend.arguments import check_choice
from jaxqr._frontend.table import Table, ascending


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
