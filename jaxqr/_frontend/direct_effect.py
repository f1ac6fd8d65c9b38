"""What becomes of an effect if an instrument also acts on the outcome directly.

For a direct effect of a given size, the outcome less that size times the instrument meets the
exclusion restriction again, and is refitted (Conley, Hansen and Rossi, 2012).
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._frontend.arguments import check_choice, check_level
from jaxqr._frontend.diagnostics import warn
from jaxqr._frontend.estimation import Change
from jaxqr._frontend.fragility import Target
from jaxqr._frontend.model_results import ModelResult
from jaxqr._frontend.table import pointwise

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARES = np.linspace(-0.5, 1.5, 9)  # of the size that brings the effect to zero
_TRIES = 8


class DirectEffect:
    """An effect, refitted for several sizes of an instrument's direct effect on the outcome.

    Attributes:
        to_zero: The size, for each unit of the instrument, that brings the effect to zero; NaN if
            none was found.
    """

    def __init__(self, term: str, instrument: str, curve: pd.DataFrame, to_zero: float) -> None:
        self._term, self._instrument, self._curve, self.to_zero = term, instrument, curve, to_zero

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """For each `direct_effect`: `estimate`, `std_error`, `conf_low` and `conf_high`."""
        check_level(level)
        estimate, reach = self._curve.estimate, pointwise(level).critical * self._curve.std_error
        return self._curve.assign(conf_low=estimate - reach, conf_high=estimate + reach)

    def plot(self, *, level: float = 0.95, ax: "Axes | None" = None) -> Any:
        """Draw the effect, with its band, over the direct effect; returns the axes."""
        from jaxqr._frontend.curve_plots import plot_direct_effect

        labels = f"Direct effect of {self._instrument}", f"Effect of {self._term}"
        return plot_direct_effect(self.tidy(level), self.to_zero, labels, ax)

    def __repr__(self) -> str:
        return (
            f"The effect of {self._term} is zero if {self._instrument} has a direct effect of "
            f"{self.to_zero:.4g}.\n{self.tidy().to_string(index=False)}"
        )


class Instrumented(ModelResult):
    """A result that rests on instruments."""

    def direct_effect(
        self,
        instrument: str | None = None,
        *,
        term: str | None = None,
        sizes: ArrayLike | None = None,
        **quantiles: float,
    ) -> DirectEffect:
        """How an effect moves if the instrument acts on the outcome directly, by refits.

        Args:
            instrument: Which, if there are several.
            term: Whose effect; by default the first endogenous variable's.
            sizes: The direct effects to try, in the outcome's units for each of the instrument's.
                By default nine, around the one that brings the effect to zero.
            quantiles: Which cell, as `tau=0.9`; by default the middle one.
        """
        y, instruments = self._estimation.outcome_and_instruments()
        if instrument is None and len(instruments) == 1:
            (instrument,) = instruments
        check_choice("instrument", instrument, instruments)
        z, target = instruments[str(instrument)], self._target(term, quantiles)
        given = None if sizes is None else _checked(sizes)
        refit = cache(lambda size: target.refit(Change(shift=size * z)))
        probe = 0.25 * float(np.std(y) / (np.std(z) or 1))
        to_zero = _root(target, lambda size: refit(size)[0], probe)
        if given is None:
            given = np.sort(_SHARES * (to_zero if np.isfinite(to_zero) and to_zero else 4 * probe))
        curve = pd.DataFrame(
            [(size + 0.0, *refit(float(size))) for size in given],
            columns=["direct_effect", "estimate", "std_error"],
        )
        if np.isnan(to_zero):
            warn([f"No direct effect of {instrument!r} was found that brings the effect to zero."])
        if curve.isna().to_numpy().any():
            warn(["Some refits failed, or gave no standard error, and are NaN."])
        return DirectEffect(target.term, str(instrument), curve, to_zero)


def _checked(sizes: Any) -> np.ndarray:
    try:
        values = np.array(sizes, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"sizes must be a list of finite numbers; got {sizes!r}.")
    return np.sort(values)


def _root(target: Target, effect: Callable[[float], float], probe: float) -> float:
    """The effect is nearly linear in the size, so a secant brackets the root at once."""
    from scipy.optimize import brentq  # Slow to load, and needed only here.

    start, size = effect(0.0), probe
    for _ in range(_TRIES):
        end = effect(size)
        if start * end <= 0:
            precision = 0.001 * target.std_error * abs(size / (start - end))
            try:
                return float(brentq(effect, 0.0, size, xtol=precision))
            except (ValueError, RuntimeError):
                break
        if not abs(start - end) > 1e-6 * target.std_error:
            break
        size *= 1.25 * start / (start - end)
    return np.nan
