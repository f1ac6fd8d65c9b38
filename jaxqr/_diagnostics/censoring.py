"""Whether the outcome piles up at a bound that the fitted quantiles reach."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxqr._data.messages import where

_LEAST_SHARE, _FEWEST_ROWS = 0.02, 5  # at a bound
_MOST_AFFECTED, _FEWEST_AFFECTED = 0.1, 50  # a share of the rows; rows


def censoring_warnings(
    outcome: str,
    y: np.ndarray,
    weights: np.ndarray,
    axis: dict[str, np.ndarray],
    fitted: Callable[[], np.ndarray],
) -> Iterator[str]:
    """A quantile reaches the bound if it does in the rows whose `fitted` mean is nearest."""
    (taus,) = axis.values()
    for sign, tails, word in ((1, taus, "least"), (-1, 1 - taus, "greatest")):
        at_bound = sign * y == (sign * y).min()
        share = np.average(at_bound, weights=weights)
        if not _LEAST_SHARE <= share < 1 or at_bound.sum() < _FEWEST_ROWS:
            continue
        index = sign * fitted()
        edge = np.quantile(index, min(max(_MOST_AFFECTED, _FEWEST_AFFECTED / len(y)), 1))
        affected = index <= edge + 1e-9 * np.ptp(index)
        near = np.average(at_bound[affected], weights=weights[affected])
        if (reached := tails <= max(share, near)).any():
            yield (
                f"{outcome!r} is at its {word} value, {y[at_bound][0]:g}, in {share:.0%} of the "
                f"rows, and at {where(axis, reached)} the fitted quantiles reach it. If the "
                "outcome is censored there, the effects are too near zero. Use quantiles further "
                "from that bound."
            )
