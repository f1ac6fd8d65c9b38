"""Fitted quantiles, pooled over the rows and a grid of quantiles. They are never all in memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxqr._solver.core.groups import Groups
from jaxqr._solver.core.order_statistics import sample_rows

_BLOCK, _SAMPLED = 2**17, 512  # values; rows


def groups_at(groups: Groups, rows: Any) -> Groups:
    return Groups(tuple(codes[rows] for codes in groups.codes), groups.counts)


class Sheet(NamedTuple):
    """The K fits that share a design: all of a linear model's, or those at one tau2.

    Attributes:
        columns: From some rows' numbers to their design, (p, rows).
        coef: The fits, (K, L + p).
        groups: The levels of all rows.
        weights: Each fit's share of the pool, (K,). One that failed has none.
    """

    columns: Any
    coef: Any
    groups: Groups
    weights: Any

    def values(self, rows: Any) -> Any:
        """The fitted quantiles, (K, rows)."""
        return groups_at(self.groups, rows).fitted(self.coef, self.columns(rows))


class Pool(NamedTuple):
    """The `sheets`, and each row's `share`, (n,). Both the sheets' weights and these sum to one."""

    sheets: list[Sheet]
    share: Any

    def blocks(self) -> Iterator[tuple[Sheet, slice, Any]]:
        """Each sheet with weight, on a few rows at a time, with its values there."""
        for sheet in (sheet for sheet in self.sheets if sheet.weights.any()):
            size = max(_BLOCK // len(sheet.coef), 1)
            for start in range(0, len(self.share), size):
                yield sheet, (rows := slice(start, start + size)), sheet.values(rows)

    def weighted(self) -> Iterator[tuple[Any, Any]]:
        """The values in blocks, each with its weights."""
        for sheet, rows, values in self.blocks():
            yield values, np.outer(sheet.weights, self.share[rows])

    def typical(self) -> Any:
        """Some values that span most of the pool."""
        rows, sheets = (
            sample_rows(self.share, _SAMPLED),
            [s for s in self.sheets if s.weights.any()],
        )
        return np.vstack([own.values(rows)[own.weights > 0] for own in (sheets[0], sheets[-1])])

    def largest_lump(self) -> float:
        """The largest share of the rows whose values lie as close as two neighbouring fits."""
        sheet, rows = self.sheets[len(self.sheets) // 2], sample_rows(self.share, _SAMPLED)
        count = len(values := sheet.values(rows))
        spacing = abs(values[3 * count // 4] - values[count // 4]).mean() / (count // 2)
        middles = np.sort(values[count // 2])
        return float(
            np.max(middles.searchsorted(middles + spacing, "right") - range(len(rows)))
        ) / len(rows)


class ShiftedPool(NamedTuple):
    """A pool in which each row has the fits at one of the grid's shifts: see `grid`.

    Attributes:
        sheet: All fits, with `coef` as (tau2, tau1, L + p), and with columns for each shifted tau2.
        outer, inner: The `Grid.interpolations` along tau2 and along tau1.
        members: The rows that take each shift.
    """

    sheet: Sheet
    share: Any
    outer: Any
    inner: Any
    members: list[Any]

    def weighted(self) -> Iterator[tuple[Any, Any]]:
        """As `Pool.weighted`."""
        cells = self.outer.shape[1] * self.inner.shape[1]
        for outer, inner, own in zip(self.outer, self.inner, self.members, strict=True):
            sheet = self.sheet._replace(coef=inner @ np.tensordot(outer, self.sheet.coef, 1))
            for start in range(0, len(own), size := max(_BLOCK // cells, 1)):
                values = sheet.values(rows := own[start : start + size])
                yield values, np.broadcast_to(self.share[rows] / cells, values.shape)
