"""Whether a quantile is too far in the tail for its standard errors.

The thresholds mark where 95% intervals begin to cover under 92%: see docs/simulations.md.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from jaxqr._data.sample import Sample
from jaxqr._data.warnings import where
from jaxqr._data.wording import argument
from jaxqr._models.degrees_of_freedom import tail_rows
from jaxqr._models.options import Options

_FEW_IN_TAIL = 5
_FEW_NEARBY, _FEW_WITHOUT_COUNT = 22, 55  # at the deciles, and more beyond them
_FAR_TAIL, _LOPSIDED = 0.04, 2.5  # a probability; rows in the kernel for each in the tail
_KERNEL_WIDTH = 0.9 * 5**0.5 / 0.75  # of `silverman_density`: its area over its height


def tail_warnings(
    outcome: str,
    axis: dict[str, np.ndarray],
    sample: Sample,
    options: Options,
    columns: int,
    nearby: np.ndarray | None,
) -> Iterator[str]:
    """`nearby` holds `nearby_rows` at each quantile of `axis`, or is None if it does not matter."""
    (taus,) = axis.values()
    # A level of one row uses up that row, and nothing more.
    alone = max((int(np.sum(own.sizes == 1)) for own in sample.fixed_effects.sets), default=0)
    in_tail = tail_rows(sample, taus) * (1 - alone / len(sample.frame))
    needed = max(_FEW_IN_TAIL, columns - alone)
    if (thin := in_tail.round(9) < needed).any():
        least = f"{in_tail.min():.2g}" if in_tail.min() < 10 else f"{in_tail.min():,.0f}"
        yield (
            f"Too few rows lie in the tail at {where(axis, thin)}: about {least}, where {needed:,} "
            "are the least for a usable standard error. Use more central quantiles or more data."
        )
    if nearby is None or options.vcov in ("bootstrap", "jackknife"):
        return
    if (sparse := _is_sparse(taus, in_tail, nearby) & ~thin).any():
        yield (
            f"Few rows lie near the fit of {outcome!r} at {where(axis, sparse)}, so the density is "
            "poorly estimated and the intervals there tend to be too short. Use "
            f"{argument('vcov', 'bootstrap')}."
        )
    lopsided = np.isfinite(nearby) & (nearby > _LOPSIDED * in_tail) & ~thin & ~sparse
    if (lopsided := lopsided & (np.minimum(taus, 1 - taus).round(12) < _FAR_TAIL)).any():
        yield (
            f"At {where(axis, lopsided)} the kernel for the density of {outcome!r} reaches past "
            "the end of the tail, so the intervals there can be too short or too long. Use "
            f"{argument('vcov', 'bootstrap')}."
        )


def _is_sparse(taus: np.ndarray, in_tail: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    tail = np.minimum(taus, 1 - taus).round(12)
    # Further out the density bends more within the kernel, and so it does in a heavy tail.
    further = np.maximum(0.1 / tail, 1) ** 0.75
    if_normal = _KERNEL_WIDTH * (in_tail / tail) ** 0.8 * np.exp(-(ndtri(tail) ** 2) / 2)
    heavier = np.clip(0.75 * if_normal / np.sqrt(2 * np.pi) / nearby, 1, 2)
    return np.where(
        np.isnan(nearby),
        (tail <= 0.15) & (in_tail < _FEW_WITHOUT_COUNT * further),
        (tail <= 0.25) & (nearby < _FEW_NEARBY * further * heavier),
    )
