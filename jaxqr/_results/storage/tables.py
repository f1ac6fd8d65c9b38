"""A table in a file, with as much of its covariance as is worth the space."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxqr._results.storage.archive import Reader, Writer, checked, texts
from jaxqr._results.table import JointCovariance, Ratio, Statistics, Table

MOST_WHOLE = 1000  # estimates, whose covariance takes 4 MB
_DEGREES = ("covariance_df", "interval_df", "band_df")
_LEVELS = (0.9, 0.95, 0.99)  # at which the intervals of an inverted test are kept
_FEW_TERMS = 4  # with no more, leaving out the blocks between terms saves little


@dataclass(frozen=True)
class Whole:
    """Covariances from their matrix."""

    matrix: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        return self.matrix[groups[:, :, None], groups[:, None, :]]


@dataclass(frozen=True)
class Blocks:
    """The covariances of each term across the cells, and of each cell across the terms."""

    by_term: np.ndarray
    by_cell: np.ndarray

    def __call__(self, groups: np.ndarray) -> np.ndarray:
        cells, terms = np.divmod(groups, len(self.by_term))
        cell, term = cells[:, :, None], terms[:, :, None]
        other_cell, other_term = cells[:, None, :], terms[:, None, :]
        if not ((term == other_term) | (cell == other_cell)).all():
            raise ValueError(
                "This needs the covariance of different terms at different quantiles, which was "
                "left out to keep the saved file small. Take one term or one cell at a time, or "
                "fit again and save with full_covariance=True."
            )
        across_cells = self.by_term[term, cell, other_cell]
        return np.where(term == other_term, across_cells, self.by_cell[cell, term, other_term])


def write_table(table: Table, file: Writer, full: bool) -> dict[str, Any]:
    """The table's entry in the document."""
    flat = np.arange(table.estimate.size).reshape(-1, len(table.terms))
    small = flat.size <= MOST_WHOLE or min(flat.shape) <= _FEW_TERMS
    # What was loaded in blocks can be saved again in no other way.
    whole = full or (small and not isinstance(table.joint.covariances, Blocks))
    groups = {"whole": flat.reshape(1, -1)} if whole else {"by_term": flat.T, "by_cell": flat}
    return {
        **_write_axes(table),
        "estimate": file.array(table.estimate),
        "std_error": file.array(table.std_error),
        "covariance": {k: file.array(_packed(table.covariance(at))) for k, at in groups.items()},
        "units": int(table.joint.units),
        "seed": int(table.joint.seed),
        **dict(
            zip(_DEGREES, map(file.array, list(table.joint.arrays().values())[1:]), strict=True)
        ),
        "ratio": table.ratio
        and dict(zip(Ratio._fields, map(file.array, table.ratio), strict=True)),
        "weak": None if table.weak is None else file.array(table.weak),
        "inverted": table.inverted and file.array(np.array([*map(table.inverted, _LEVELS)])),
    }


def read_table(entry: dict[str, Any], file: Reader) -> Table:
    """The table that an entry describes."""
    (grid, terms, shape), stored = _read_axes(entry), entry["covariance"]
    estimate, std_error = (file.array(entry[name], shape) for name in ("estimate", "std_error"))
    cells = math.prod(shape[:-1])

    def matrices(name: str, count: int, width: int) -> np.ndarray:
        return _unpacked(file.array(stored[name], (count, width * (width + 1) // 2)), width)

    covariances: Whole | Blocks
    if "whole" in stored:
        covariances = Whole(matrices("whole", 1, estimate.size)[0])
    else:
        by_term = matrices("by_term", len(terms), cells)
        covariances = Blocks(by_term, matrices("by_cell", cells, len(terms)))
    units, seed = (checked(entry[name], int) for name in ("units", "seed"))
    # Version 1 has none of the remaining keys. Version 2 has one `df` in place of `covariance_df`.
    df = math.inf if entry.get("df") is None else checked(entry["df"], float)
    pairs = zip(_DEGREES, (df, math.inf, math.inf), strict=True)
    degrees = (file.array(entry[key], shape) if key in entry else absent for key, absent in pairs)
    weak = None if entry.get("weak") is None else file.array(entry["weak"], shape) != 0
    ratio = None
    if entry.get("ratio") is not None:
        ratio = Ratio(*(file.array(entry["ratio"][key], shape) for key in Ratio._fields))
    joint = JointCovariance(
        covariances, np.arange(estimate.size).reshape(shape), units, seed, *degrees
    )
    inverted = None
    if entry.get("inverted") is not None:
        inverted = partial(_at_level, file.array(entry["inverted"], (len(_LEVELS), 2, *shape)))
    return Table(grid, terms, estimate, std_error, joint, weak, ratio, inverted)


def _at_level(intervals: np.ndarray, level: float) -> np.ndarray:
    if level not in _LEVELS:
        raise ValueError(
            f"A saved file holds rank intervals at the levels {_LEVELS} alone. For {level:g}, fit "
            "the model again."
        )
    return intervals[_LEVELS.index(level)]


def write_statistics(statistics: Statistics, file: Writer) -> dict[str, Any]:
    """Their entry in the document."""
    return {**_write_axes(statistics), "values": file.array(statistics.values)}


def read_statistics(entry: dict[str, Any], file: Reader) -> Statistics:
    """The statistics that an entry describes."""
    grid, terms, shape = _read_axes(entry)
    return Statistics(grid, terms, file.array(entry["values"], shape))


def _write_axes(table: Table | Statistics) -> dict[str, Any]:
    grid = [{"name": name, "values": taus.tolist()} for name, taus in table.grid.items()]
    return {"grid": grid, "terms": list(table.terms)}


def _read_axes(entry: dict[str, Any]) -> tuple[dict[str, np.ndarray], list[str], tuple[int, ...]]:
    grid = {
        checked(axis["name"], str): np.array([checked(tau, float) for tau in axis["values"]])
        for axis in entry["grid"]
    }
    terms = texts(entry["terms"])
    return grid, terms, (*map(len, grid.values()), len(terms))


def _packed(matrices: np.ndarray) -> np.ndarray:
    return matrices[:, np.tri(matrices.shape[-1], dtype=bool)]


def _unpacked(triangles: np.ndarray, width: int) -> np.ndarray:
    matrices, lower = np.empty((len(triangles), width, width)), np.tri(width, dtype=bool)
    matrices[:, lower] = matrices.swapaxes(1, 2)[:, lower] = triangles
    return matrices
