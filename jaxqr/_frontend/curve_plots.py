"""Plots of one curve over something other than the quantiles."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxqr._frontend.plots import COLOUR, SECOND_COLOUR, tidy_up


def _panel(ax: Any) -> Any:
    return plt.figure(figsize=(4.6, 3.2), layout="constrained").add_subplot() if ax is None else ax


def plot_wald(
    curve: tuple[np.ndarray, np.ndarray],
    critical: float,
    intervals: np.ndarray,
    label: str,
    level: float,
    ax: Any,
) -> Any:
    """A statistic over the effects, with its critical value and the set below that."""
    ax, (effects, statistics) = _panel(ax), curve
    ax.plot(effects, statistics, color=COLOUR, linewidth=1.5)
    ax.axhline(critical, color=SECOND_COLOUR, linewidth=1, linestyle="--", label="critical value")
    for number, ends in enumerate(np.clip(intervals, effects[0], effects[-1])):
        name = None if number else f"{100 * level:g}% confidence set"
        ax.axvspan(*ends, color=COLOUR, alpha=0.2, linewidth=0, label=name)
    ax.set(xlim=(effects[0], effects[-1]), ylim=(0, None), ylabel="Wald statistic")
    ax.set_xlabel(label, parse_math=False)
    ax.legend(frameon=False, fontsize="small")
    tidy_up(ax)
    return ax
