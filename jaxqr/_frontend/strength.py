"""How strongly the instruments move the treatment at each quantile of the first stage."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.special import gammaincc

from jaxqr._frontend.arguments import quoted
from jaxqr._frontend.diagnostics import where
from jaxqr._frontend.programs import SurfaceOutput

_WEAK = 10
_SIGNIFICANCE = 0.05


class Strength(NamedTuple):
    """The first stage at each tau2.

    Attributes:
        f_statistic: The instruments' Wald statistic over their number; NaN if it has no estimate.
        unidentified: Where the instruments cannot be told from irrelevant ones. An effect divides
            by their slope, so there it would be noise of any size.
    """

    f_statistic: np.ndarray
    unidentified: np.ndarray

    def notes(self, tau2: np.ndarray, instruments: list[str]) -> Iterator[str]:
        """Warnings of weak and of irrelevant instruments."""
        weak = (self.f_statistic < _WEAK) & ~self.unidentified
        if self.unidentified.any():
            yield (
                f"The effects are not identified at {where({'tau2': tau2}, self.unidentified)}, "
                f"and are NaN: the first stage is too weak (F {self._span(self.unidentified)}) to "
                f"tell {quoted(instruments)} from an irrelevant instrument. Find a stronger one."
            )
        if weak.any():
            yield (
                f"The first stage is weak at {where({'tau2': tau2}, weak)}: for "
                f"{quoted(instruments)}, F {self._span(weak)}, below {_WEAK}. Estimates there can "
                "be biased, and their intervals too short."
            )

    def fact(self) -> str:
        """A line for the summary."""
        known = np.isfinite(self.f_statistic)
        return f"First stage: F {self._span(known) if known.any() else 'cannot be estimated'}"

    def _span(self, cells: np.ndarray) -> str:
        low, high = (f"{end(self.f_statistic[cells]):,.1f}" for end in (np.min, np.max))
        return f"= {low}" if low == high else f"= {low} to {high}"


def first_stage_strength(output: SurfaceOutput) -> Strength:
    """Test the instruments, whose coefficients are the first stage's last."""
    count = len(output.instrument_covariance)
    slopes = output.first.coef[:, -count:]
    blocks = output.first_covariance[:, -count:, -count:]
    testable = output.first.resolved[:, -count:].all(axis=1) & np.isfinite(blocks).all(axis=(1, 2))
    wald = np.full(len(slopes), np.nan)
    for at in np.flatnonzero(testable & (np.diagonal(blocks, 0, 1, 2) > 0).all(axis=1)):
        error = np.sqrt(np.diagonal(blocks[at]))
        z = slopes[at] / error
        wald[at] = z @ np.linalg.pinv(blocks[at] / np.outer(error, error), hermitian=True) @ z
    wald[~output.identified & np.isfinite(slopes).all(axis=1)] = 0
    p_value = np.asarray(jax.jit(gammaincc)(count / 2, wald / 2))
    return Strength(wald / count, p_value > _SIGNIFICANCE)
