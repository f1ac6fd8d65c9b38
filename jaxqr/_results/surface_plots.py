"""A surface of effects: in perspective, as slices, and as a heat map."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import CenteredNorm, Normalize, to_rgba
from matplotlib.ticker import MaxNLocator

from jaxqr._results.plots import (
    DOUBT,
    TAU1,
    TAU2,
    band_curves,
    band_name,
    corner_note,
    draw_band,
    effect_axes,
    given_axes,
    one_panel,
    returned,
    ticks_among,
)
from jaxqr._results.table import Band, Table, a_few, ascending, position_of

_NAMES = {"tau1": TAU1, "tau2": TAU2}


def plot_effect(
    table: Table, band: Band, label: str, kind: str, slices: dict[str, Any], ax: Any
) -> Any:
    """The surface of the table's one effect, its `slices` at some tau1 or tau2, or both."""
    table, held = table.held(2)
    curves = band_curves(table, band)[..., 0]
    with_surface = kind == "surface" or (kind == "both" and _is_surface(table))
    over_tau2 = "tau1" in slices if slices else len(set(table.grid["tau1"])) == 1
    held_at, along = ("tau1", "tau2") if over_tau2 else ("tau2", "tau1")
    taus = table.grid[held_at]
    chosen = a_few(taus, 3 if with_surface else 5)
    if slices:
        chosen = position_of(held_at, slices[held_at], taus)
    curves = curves.swapaxes(1, 2) if held_at == "tau1" else curves
    panels = [
        (table.grid[along], _NAMES[along], curves[..., at], f"{_NAMES[held_at]} = {taus[at]:g}")
        for at in (() if kind == "surface" else chosen)
    ]

    is_3d = [True] * with_surface + [False] * len(panels)
    axes = effect_axes(is_3d) if ax is None else given_axes(ax, len(is_3d))
    if with_surface:
        _draw_surface(axes[0], table, label + held)
    for panel, (taus, name, edges, title) in zip(axes[with_surface:], panels, strict=True):
        draw_band(panel, taus, edges)
        panel.set_xlabel(name)
        panel.set_title(title, fontsize="medium")
    if panels:
        text = "Effect, " if with_surface else f"{label}{held},\n"
        axes[with_surface].set_ylabel(text + band_name(band), parse_math=False)
    return returned(axes)


def plot_means(table: Table, means: list[tuple[Table, Band]], label: str, ax: Any) -> Any:
    """Ma and Koenker's three panels: the mean effect, the mean quantile effect and the surface."""
    surface, held = table.held(2)
    tau1 = table.grid["tau1"]
    axes = effect_axes([False, False, True]) if ax is None else given_axes(ax, 3)
    titles = ["Mean effect", "Mean quantile effect"]
    for panel, title, (mean, band) in zip(axes, titles, means, strict=False):
        curves = band_curves(mean, band).reshape(4, -1)
        draw_band(panel, tau1, np.broadcast_to(curves, (4, len(tau1))))
        panel.set_xlabel(TAU1)
        panel.set_title(title, fontsize="medium")
    axes[0].lines[0].set_marker("")
    axes[0].set_ylabel(f"{label},\n{band_name(band)}", parse_math=False)
    _draw_surface(axes[2], surface, f"Quantile effect{held}")
    return returned(axes)


def plot_heatmap(table: Table, band: Band, label: str, ax: Any) -> Any:
    """The table's one effect, with a dot where its band leaves out zero."""
    (table, held), ax = table.held(2), one_panel(ax)
    (tau1, tau2), cells = table.grid.values(), np.ix_(*map(ascending, table.grid.values()))
    effect, low, high, weak = (own[cells].T for own in band_curves(table, band)[..., 0])
    # Shades of one colour stay in order when they are printed in grey.
    look: Any = {"cmap": "Blues_r" if np.nanmax(effect, initial=-np.inf) <= 0 else "Blues"}
    if (effect < 0).any() and (effect > 0).any():
        look = {"cmap": "RdBu", "norm": CenteredNorm()}
    image = ax.imshow(effect, origin="lower", aspect="auto", **look)
    ax.figure.colorbar(image, ax=ax)
    dots = np.nonzero((low > 0) | (high < 0))[::-1]
    ax.scatter(*dots, 14, "white", edgecolor="black", linewidth=0.7)
    for row, column in np.argwhere(weak):
        corner = column - 0.5, row - 0.5
        ax.add_patch(plt.Rectangle(corner, 1, 1, fill=False, hatch="///", linewidth=0))
    for axis, taus in ((ax.xaxis, np.unique(tau1)), (ax.yaxis, np.unique(tau2))):
        axis.set_ticks(taus.searchsorted(ticks := ticks_among(taus)), [f"{t:g}" for t in ticks])
    key = f"Dots: the {band_name(band).removeprefix('with ')} leaves out zero"
    ax.set(xlabel=f"{TAU1}\n{key}{'; hatched: weak first stage' * bool(weak.any())}", ylabel=TAU2)
    ax.set_title(label + held, fontsize="medium", parse_math=False)
    return ax


def _is_surface(table: Table) -> bool:
    return all(len(set(taus)) > 1 for taus in table.grid.values())


def _draw_surface(ax: Any, table: Table, title: str) -> None:
    if not _is_surface(table):
        raise ValueError("A surface needs two or more of both tau1 and tau2. Use kind='slices'.")
    if ax.name != "3d":
        raise ValueError("The surface needs axes made with projection='3d'.")
    tau1, tau2 = table.grid.values()
    rows, columns = ascending(tau1), ascending(tau2)
    effect = table.estimate[np.ix_(rows, columns)][..., 0]
    ax.set_title(title, fontsize="medium", parse_math=False)
    grid = np.meshgrid(tau1[rows], tau2[columns], indexing="ij")
    if np.isfinite(effect[:-1, :-1] + effect[1:, :-1] + effect[:-1, 1:] + effect[1:, 1:]).any():
        if (weak := table.is_weak[np.ix_(rows, columns)][..., 0]).any():
            _draw_doubtful(ax, grid, effect, weak)
        else:
            style = {"cmap": "viridis", "edgecolor": (1, 1, 1, 0.45), "linewidth": 0.25}
            ax.plot_surface(*grid, effect, rstride=1, cstride=1, **style)
        std_errors = table.std_error[np.isfinite(table.std_error)]
        if std_errors.size:
            # Stretched to the whole box, mere noise would look like mountains.
            margin = 2 * np.median(std_errors)
            ax.set_zlim(np.nanmin(effect) - margin, np.nanmax(effect) + margin)
    ax.view_init(elev=26, azim=-130)
    ax.set(xlim=(0, 1), ylim=(0, 1), xticks=tau1[a_few(tau1, 3)], yticks=tau2[a_few(tau2, 3)])
    ax.set_xlabel(TAU1, labelpad=0)
    ax.set_ylabel(TAU2, labelpad=0)
    ax.zaxis.set_major_locator(MaxNLocator(4))
    ax.tick_params(pad=0)
    ax.tick_params(axis="z", pad=5)
    ax.set_box_aspect((1, 1, 0.75), zoom=1.0)
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.pane.set(facecolor="0.96", edgecolor="0.75")


def _draw_doubtful(ax: Any, grid: Any, effect: np.ndarray, weak: np.ndarray) -> None:
    """A surface that is grey wherever it touches a weak cell."""

    def corners(values: np.ndarray) -> np.ndarray:
        return np.stack([values[:-1, :-1], values[1:, :-1], values[:-1, 1:], values[1:, 1:]])

    heights, grey = np.ma.masked_invalid(corners(effect).mean(axis=0)), corners(weak).any(axis=0)
    colours = plt.get_cmap("viridis")(Normalize()(np.ma.masked_where(grey, heights)))
    colours[grey] = to_rgba(DOUBT, 0.6)
    surface = ax.plot_surface(*grid, effect, rstride=1, cstride=1, facecolors=colours, shade=False)
    surface.set(edgecolor="0.6", linewidth=0.25)
    corner_note(ax.text2D, ax, "grey: weak first stage")
