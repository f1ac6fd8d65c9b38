"""The picture of a policy."""

from typing import Any

import matplotlib.pyplot as plt

from jaxqr._results.plots import (
    STYLES,
    band_curves,
    band_name,
    draw_band,
    given_axes,
    name_panel,
    tidy_up,
)
from jaxqr._results.table import Band, Table, ascending

_SIZE = (7.6, 3.2)  # inches


def plot_policy(
    table: Table, observed: Any, effect: tuple[Table, Band], outcome: str, ax: Any
) -> Any:
    """Both quantile functions with any `observed` quantiles, and the `effect` with its band."""
    axes = (
        plt.figure(figsize=_SIZE, layout="constrained").subplots(1, 2)
        if ax is None
        else given_axes(ax, 2)
    )
    (left, right), taus = axes, table.grid["tau"]
    order = ascending(taus)
    for at, (label, style) in enumerate({"baseline": STYLES[2], "policy": STYLES[1]}.items()):
        look = {
            "color": style.colour,
            "linestyle": ("-", "--")[at],
            "marker": "o" * (len(order) == 1),
        }
        left.plot(taus[order], table.estimate[order, at], label=label, linewidth=1.5, **look)
    if observed is not None:
        left.plot(taus, observed, "k.", markersize=5, label="observed")
    left.legend(frameon=False, fontsize="small")
    tidy_up(left)
    draw_band(right, taus, band_curves(*effect)[..., 0])
    right.set_ylabel(f"Effect, {band_name(effect[1])}")
    for panel, title in zip(axes, (f"Quantiles of {outcome}", "Effect of the policy"), strict=True):
        name_panel(panel, title)
        panel.set_xlabel(r"$\tau$")
    return axes
