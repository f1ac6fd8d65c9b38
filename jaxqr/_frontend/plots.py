"""Coefficient paths, surfaces and slices. Matplotlib's global style is left alone."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxqr._frontend.arguments import check_choice, nearest_name, quantiles
from jaxqr._frontend.table import Table, a_few, ascending

_COLOUR = "#1f5a96"
_PANEL = (2.6, 2.5)  # inches
_SURFACE_WIDTH = 1.9  # in panels
_TICKS = (0.1, 0.3, 0.5, 0.7, 0.9)
_TAU1, _TAU2 = r"$\tau_1$", r"$\tau_2$"


def plot_paths(table: Table, terms: str | Sequence[str] | None, level: float, ax: Any) -> Any:
    """One panel for each term."""
    names = table.terms if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names:
        raise ValueError("terms is empty. Name at least one, or leave it out for all.")
    positions = [_position(table, name) for name in names]
    curves = np.stack([table.estimate, *table.interval(level)])
    axes = _path_axes(len(names)) if ax is None else _given(ax, len(names))
    for panel, name, at in zip(axes, names, positions, strict=True):
        _draw_band(panel, table.grid["tau"], curves[..., at])
        panel.set_xlabel(r"$\tau$")
        panel.set_title(name, fontsize="medium", parse_math=False)
    return _returned(axes)


def plot_effect(
    table: Table,
    outcome: str,
    term: str | None,
    kind: str,
    slices: ArrayLike | None,
    level: float,
    ax: Any,
) -> Any:
    """The surface of one effect, its slices, or both."""
    check_choice("kind", kind, ["both", "surface", "slices"])
    at = 0 if term is None else _position(table, term)
    tau1, tau2 = table.grid.values()
    curves = np.stack([table.estimate, *table.interval(level)])[..., at]
    is_line = min(len(set(tau1)), len(set(tau2))) == 1
    if is_line and kind == "surface":
        raise ValueError("A surface needs two or more of both tau1 and tau2. Use kind='slices'.")
    with_surface = kind != "slices" and not is_line

    if kind == "surface":
        panels = []
    elif len(set(tau1)) == 1 and slices is None:
        panels = [(tau2, _TAU2, curves[:, 0], f"{_TAU1} = {tau1[0]:g}")]
    else:
        chosen = a_few(tau2, 3 if with_surface else 5) if slices is None else _find(slices, tau2)
        panels = [(tau1, _TAU1, curves[:, :, j], f"{_TAU2} = {tau2[j]:g}") for j in chosen]

    count = with_surface + len(panels)
    axes = _effect_axes(with_surface, len(panels)) if ax is None else _given(ax, count)
    label = f"Effect of {table.terms[at]} on {outcome}"
    if with_surface:
        _draw_surface(axes[0], tau1, tau2, curves[0])
        axes[0].set_title(label, fontsize="medium", parse_math=False)
    for panel, (taus, name, band, title) in zip(axes[with_surface:], panels, strict=True):
        _draw_band(panel, taus, band)
        panel.set_xlabel(name)
        panel.set_title(title, fontsize="medium")
    if panels:
        text = "Effect, " if with_surface else f"{label},\n"
        axes[with_surface].set_ylabel(f"{text}with {100 * level:g}% band", parse_math=False)
    return _returned(axes)


def _position(table: Table, term: str) -> int:
    if term not in table.terms:
        raise ValueError(f"The fit has no term {term!r}. {nearest_name(str(term), table.terms)}")
    return table.terms.index(term)


def _find(wanted: ArrayLike, tau2: np.ndarray) -> np.ndarray:
    matches = np.isclose(quantiles("tau2", wanted)[:, None], tau2, rtol=0, atol=1e-9)
    if not matches.any(axis=1).all():
        raise ValueError(f"tau2 must be among the fit's: {tau2.tolist()}; got {wanted!r}.")
    return matches.argmax(axis=1)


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


def _effect_axes(with_surface: bool, slices: int) -> list[Any]:
    widths = [_SURFACE_WIDTH] * with_surface + [1] * slices
    size = (_PANEL[0] * sum(widths) + 0.5, _PANEL[1] * (1.6 if with_surface else 1.2))
    figure = plt.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(1, len(widths), width_ratios=widths)
    axes = [figure.add_subplot(cells[0], projection="3d")] if with_surface else []
    for index in range(with_surface, len(widths)):
        first = axes[with_surface] if index > with_surface else None
        axes.append(figure.add_subplot(cells[index], sharey=first))
        axes[-1].tick_params(labelleft=first is None)
    return axes


def _draw_band(ax: Axes, taus: np.ndarray, curves: np.ndarray) -> None:
    """`curves` are the estimate and the two ends of its interval."""
    order = ascending(taus)
    taus, (estimate, low, high) = taus[order], curves[:, order]
    ax.fill_between(taus, low, high, color=_COLOUR, alpha=0.2, linewidth=0)
    ax.plot(taus, estimate, color=_COLOUR, linewidth=1.5, marker="o", markersize=2.5)
    # A band has no width at a quantile with no neighbour.
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    ax.vlines(taus[alone], low[alone], high[alone], color=_COLOUR, linewidth=1)
    # Unlike axhline, this leaves the limits to the data when zero is far from them.
    zero = plt.Line2D([0, 1], [0, 0], color="0.4", linewidth=0.7, linestyle="--", zorder=1)
    zero.set_transform(ax.get_yaxis_transform())
    ax.add_artist(zero)
    ax.set(xlim=(0, 1), xticks=_TICKS)
    ax.grid(axis="y", color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_surface(ax: Any, tau1: np.ndarray, tau2: np.ndarray, effect: np.ndarray) -> None:
    if ax.name != "3d":
        raise ValueError("The surface needs axes made with projection='3d'.")
    rows, columns = ascending(tau1), ascending(tau2)
    effect = effect[np.ix_(rows, columns)]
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
