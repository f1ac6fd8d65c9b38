"""A panel's rows in time: its shape, and the halves of the split-panel jackknife."""

import numpy as np

from jaxqr._data.design import Design, RowOrder
from jaxqr._data.matrices import distinct_columns
from jaxqr._data.messages import argument, quoted
from jaxqr._data.sample import Sample
from jaxqr._inference.short_panels import Panel


def _by_unit(sample: Sample) -> np.ndarray:
    """The rows by their level in the largest set, and within it by time."""
    codes = sample.fixed_effects.largest.codes
    order = np.arange(len(codes)) if sample.time_order is None else sample.time_order
    return order[np.argsort(codes[order], kind="stable")]


def panel_of(sample: Sample, rows: RowOrder) -> Panel:
    """The shape of a sample with fixed effects, whose rows a fit takes in this order."""
    codes, weights, successive = sample.fixed_effects.largest.codes, sample.weights, None
    if sample.time_order is not None:
        order = _by_unit(sample)
        same, places = np.diff(codes[order]) == 0, rows.places(len(codes))[order]
        successive = places[:-1][same], places[1:][same]
    sizes = np.bincount(codes, weights) ** 2 / np.bincount(codes, weights**2)
    return Panel(sizes, min(sample.fixed_effects.rank / sizes.sum(), 0.5), successive)


def halves(sample: Sample) -> np.ndarray:
    """Each row's half of its level, 0.0 or 1.0, by time. A middle row is in the first."""
    levels, order = sample.fixed_effects.largest, _by_unit(sample)
    ranks, sizes = np.empty_like(order), levels.sizes
    ranks[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return (2 * ranks >= sizes[levels.codes]).astype(float)


def check_halves(design: Design) -> None:
    """Raise unless each half can estimate what the whole sample can."""
    sample, rows = design.sample, design.rows
    names = np.array([*design.controls, *design.instruments, *design.endogenous])
    values, half = np.hstack([rows.x, rows.z, rows.d]), halves(sample)
    whole, lost = set(distinct_columns(values, sample)), set[int]()
    for kept in (half == 0, half == 1):
        own = sample._replace(
            weights=sample.weights[kept], fixed_effects=sample.fixed_effects.at_rows(kept)
        )
        enough = kept.sum() > len(names)
        lost |= whole - set(distinct_columns(values[kept], own) if enough else ())
    if lost:
        raise ValueError(
            f"{argument('bias_correction')} fits each half of the rows of every "
            f"{sample.fixed_effects.largest.name!r}, and in a half "
            f"{quoted(names[sorted(lost)][:5].tolist())} cannot be estimated. Absorb dummies for "
            "time after the '|', and order the rows by "
            f"{argument('time')}. If a term varies only between the halves, or the levels have "
            "under four rows, leave the correction out."
        )
