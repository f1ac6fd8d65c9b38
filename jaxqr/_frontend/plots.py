"""Coefficient paths, surfaces and slices. Matplotlib's global style is left alone."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxqr._frontend.table import Band, Table, a_few, ascending, position_of

COLOUR, SECOND_COLOUR = "#1f5a96", "#d55e00"
_PANEL = (2.6, 2.5)  # inches
_SURFACE_WIDTH = 1.9  # in panels
_TICKS = (0.1, 0.3, 0.5, 0.7, 0.9)
_TAU1, _TAU2 = r"$\tau_1$", r"$\tau_2$"


def plot_paths(table: Table, band: Band, ax: Any) -> Any:
    """One panel for each term."""
    ((name, taus),) = table.grid.items()
    curves = _curves(table, band)
    axes = _path_axes(len(table.terms)) if ax is None else _given(ax, len(table.terms))
    for at, (panel, term) in enumerate(zip(axes, table.terms, strict=True)):
        _draw_band(panel, taus, curves[..., at])
        panel.set_xlabel(_TAU1 if name == "tau1" else r"$\tau$")
        panel.set_title(term, fontsize="medium", parse_math=False)
    return _returned(axes)


def draw_levels(axes: Any, levels: list[float], label: str) -> None:
    """A horizontal line in each panel."""
    for panel, level in zip(np.ravel(axes), levels, strict=True):
        panel.axhline(level, color=SECOND_COLOUR, linewidth=1.2, linestyle="-.", label=label)
    np.ravel(axes)[0].legend(frameon=False, fontsize="small")


def plot_effect(
    table: Table, band: Band, label: str, kind: str, slices: ArrayLike | None, ax: Any
) -> Any:
    """The surface of the table's one effect, its slices, or both."""
    table, held = table.held(2)
    tau1, tau2 = table.grid.values()
    curves = _curves(table, band)[..., 0]
    with_surface = kind == "surface" or (kind == "both" and _is_surface(table))
    if kind == "surface":
        panels = []
    elif len(set(tau1)) == 1 and slices is None:
        panels = [(tau2, _TAU2, curves[:, 0], f"{_TAU1} = {tau1[0]:g}")]
    else:
        few = a_few(tau2, 3 if with_surface else 5)
        chosen = few if slices is None else position_of("tau2", slices, tau2)
        panels = [(tau1, _TAU1, curves[:, :, j], f"{_TAU2} = {tau2[j]:g}") for j in chosen]

    is_3d = [True] * with_surface + [False] * len(panels)
    axes = _effect_axes(is_3d) if ax is None else _given(ax, len(is_3d))
    if with_surface:
        _draw_surface(axes[0], table, label + held)
    for panel, (taus, name, edges, title) in zip(axes[with_surface:], panels, strict=True):
        _draw_band(panel, taus, edges)
        panel.set_xlabel(name)
        panel.set_title(title, fontsize="medium")
    if panels:
        text = "Effect, " if with_surface else f"{label}{held},\n"
        axes[with_surface].set_ylabel(text + _band_name(band), parse_math=False)
    return _returned(axes)


def plot_means(table: Table, means: list[tuple[Table, Band]], label: str, ax: Any) -> Any:
    """Ma and Koenker's three panels: the mean effect, the mean quantile effect and the surface."""
    surface, held = table.held(2)
    tau1 = table.grid["tau1"]
    axes = _effect_axes([False, False, True]) if ax is None else _given(ax, 3)
    titles = ["Mean effect", "Mean quantile effect"]
    for panel, title, (mean, band) in zip(axes, titles, means, strict=False):
        curves = _curves(mean, band).reshape(3, -1)
        _draw_band(panel, tau1, np.broadcast_to(curves, (3, len(tau1))))
        panel.set_xlabel(_TAU1)
        panel.set_title(title, fontsize="medium")
    axes[0].lines[0].set_marker("")
    axes[0].set_ylabel(f"{label},\n{_band_name(band)}", parse_math=False)
    _draw_surface(axes[2], surface, f"Quantile effect{held}")
    return _returned(axes)


def _curves(table: Table, band: Band) -> np.ndarray:
    return np.stack([table.estimate, *table.interval(band)])


def _band_name(band: Band) -> str:
    return f"with {100 * band.level:g}% {'uniform ' * band.uniform}band"


def _is_surface(table: Table) -> bool:
    return all(len(set(taus)) > 1 for taus in table.grid.values())


def _given(ax: Any, count: int) -> list[Any]:
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"This plot has {count} panels, but ax holds {len(axes)}. Give one each.")
    return axes


def _returned(axes: list[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def _path_axes(count: int) -> list[Any]:
    rows = -(-count // 4)
    columns = -(-count // rows)
    size = (1.15 * _PANEL[0] * columns, _PANEL[1] * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _effect_axes(is_3d: list[bool]) -> list[Any]:
    """A row of panels, of which the flat ones share their vertical axis."""
    widths = [_SURFACE_WIDTH if surface else 1 for surface in is_3d]
    size = (_PANEL[0] * sum(widths) + 0.5, _PANEL[1] * (1.6 if any(is_3d) else 1.2))
    figure = plt.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(1, len(widths), width_ratios=widths)
    axes, first = [], None
    for index, surface in enumerate(is_3d):
        if surface:
            axes.append(figure.add_subplot(cells[index], projection="3d"))
        else:
            axes.append(figure.add_subplot(cells[index], sharey=first))
            axes[-1].tick_params(labelleft=first is None)
            first = first or axes[-1]
    return axes


def _draw_band(ax: Axes, taus: np.ndarray, curves: np.ndarray) -> None:
    """`curves` are the estimate and the two ends of its interval."""
    order = ascending(taus)
    taus, (estimate, low, high) = taus[order], curves[:, order]
    ax.fill_between(taus, low, high, color=COLOUR, alpha=0.2, linewidth=0)
    ax.plot(taus, estimate, color=COLOUR, linewidth=1.5, marker="o", markersize=2.5)
    # A band has no width at a quantile with no neighbour.
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    ax.vlines(taus[alone], low[alone], high[alone], color=COLOUR, linewidth=1)
    # Unlike axhline, this leaves the limits to the data when zero is far from them.
    zero = plt.Line2D([0, 1], [0, 0], color="0.4", linewidth=0.7, linestyle="--", zorder=1)
    zero.set_transform(ax.get_yaxis_transform())
    ax.add_artist(zero)
    ax.set(xlim=(0, 1), xticks=_TICKS)
    tidy_up(ax)


def tidy_up(ax: Axes) -> None:
    """The look that all flat panels share."""
    ax.grid(axis="y", color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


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
        style = {"cmap": "viridis", "edgecolor": (1, 1, 1, 0.45), "linewidth": 0.25}
        ax.plot_surface(*grid, effect, rstride=1, cstride=1, **style)
    ax.view_init(elev=24, azim=_from_lowest_corner(effect))
    ax.set(xlim=(0, 1), ylim=(0, 1), xticks=_TICKS[::2], yticks=_TICKS[::2])
    ax.set_xlabel(_TAU1, labelpad=0)
    ax.set_ylabel(_TAU2, labelpad=0)
    ax.zaxis.set_major_locator(MaxNLocator(4))
    ax.tick_params(pad=0)
    ax.tick_params(axis="z", pad=5)
    ax.set_box_aspect((1, 1, 0.75), zoom=1.0)
    ax.grid(False)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.pane.set(facecolor="0.96", edgecolor="0.75")


def _from_lowest_corner(effect: np.ndarray) -> float:
    """The azimuth from which the surface rises away from the eye, and so hides least of itself."""
    rises1, rises2 = (np.nansum(np.diff(effect, axis=axis)) >= 0 for axis in (0, 1))
    return {(1, 1): -130, (0, 1): -50, (1, 0): 130, (0, 0): 50}[int(rises1), int(rises2)]
