"""Plots of one curve over something other than the quantiles."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from jaxqr._results.plots import ALONE, COLOUR, SECOND_COLOUR, SHADE, tidy_up


def _panel(ax: Any) -> Any:
    return plt.figure(figsize=ALONE, layout="constrained").add_subplot() if ax is None else ax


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
        ax.axvspan(*ends, color=COLOUR, alpha=SHADE, linewidth=0, label=name)
    ax.set(xlim=(effects[0], effects[-1]), ylim=(0, None), ylabel="Test statistic")
    ax.set_xlabel(label, parse_math=False)
    # The shading fills the panel's height, and leaves no clear place inside it.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    tidy_up(ax)
    return ax


def plot_direct_effect(
    curve: pd.DataFrame, to_zero: float, labels: tuple[str, str], ax: Any
) -> Any:
    """An effect and its band over the sizes of a direct effect."""
    ax, sizes = _panel(ax), curve.direct_effect
    ax.fill_between(sizes, curve.conf_low, curve.conf_high, color=COLOUR, alpha=SHADE, linewidth=0)
    ax.plot(sizes, curve.estimate, color=COLOUR, linewidth=1.5, marker="o", markersize=2.5)
    ax.axhline(0, color="0.4", linewidth=0.6, zorder=1)
    if sizes.min() <= to_zero <= sizes.max():
        label = f"no effect at {to_zero:.3g}"
        ax.axvline(to_zero, color=SECOND_COLOUR, linewidth=1, linestyle="-.", label=label)
        ax.legend(frameon=False, fontsize="small")
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    ax.xaxis.set_major_locator(MaxNLocator(5))
    tidy_up(ax)
    return ax
