"""Coefficient paths, surfaces, slices and curves. Matplotlib's global style is left alone."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, to_rgba
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxqr._results.table import Band, Table, a_few, ascending, position_of

SHADE = 0.17
_DOUBT = "0.8"
_PANEL = (2.6, 2.5)  # inches
ALONE = (4.6, 3.2)  # a figure of one panel
_SURFACE_WIDTH = 1.9  # in panels
_APART = 0.025  # in tau, between fits that have one quantile
_TICKS = (0.1, 0.3, 0.5, 0.7, 0.9)
TAU1, TAU2 = r"$\tau_1$", r"$\tau_2$"
_SIZE = (7.6, 3.2)  # inches


class Style(NamedTuple):
    """The look of one fit. Lines and markers differ too, for print in grey."""

    colour: str
    line: Any
    marker: str


# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
STYLES = (
    Style("#0072b2", "-", "o"),
    Style("#d55e00", "--", "s"),
    Style("#009e73", "-.", "^"),
    Style("#cc79a7", ":", "D"),
    Style("#000000", (0, (6, 1.5, 1, 1.5, 1, 1.5)), "v"),
    Style("#e69f00", (0, (7, 2)), "P"),
)
COLOUR, SECOND_COLOUR = STYLES[0].colour, STYLES[1].colour


def plot_paths(table: Table, band: Band, ax: Any) -> Any:
    """One panel for each term; without quantiles, one for all."""
    if not table.grid:
        return _plot_points(table, band, ax)
    ((name, taus),) = table.grid.items()
    curves = band_curves(table, band)
    axes = path_axes(len(table.terms)) if ax is None else given_axes(ax, len(table.terms))
    for at, (panel, term) in enumerate(zip(axes, table.terms, strict=True)):
        draw_band(panel, taus, curves[..., at])
        panel.set_xlabel(TAU1 if name == "tau1" else r"$\tau$")
        name_panel(panel, term)
    axes[0].set_ylabel(f"Estimate,\n{band_name(band)}")
    return returned(axes)


def _plot_points(table: Table, band: Band, ax: Any) -> Any:
    ax, places = _panel(ax), np.arange(len(table.terms))
    ax.hlines(places, *table.interval(band), color=COLOUR, linewidth=1.2)
    ax.plot(table.estimate, places, "o", color=COLOUR, markersize=4)
    ax.axvline(0, color="0.4", linewidth=0.6, zorder=1)
    ax.set_yticks(places, table.terms, parse_math=False)
    ax.set(ylim=(len(places) - 0.5, -0.5), xlabel=f"Estimate, {band_name(band)}")
    tidy_up(ax)
    return ax


def name_panel(ax: Axes, term: str) -> None:
    """A term as the title, in lines short enough to keep clear of the next panel's."""
    ax.set_title(textwrap.fill(term, 28), fontsize="medium", parse_math=False)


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
    curves = band_curves(table, band)[..., 0]
    with_surface = kind == "surface" or (kind == "both" and _is_surface(table))
    if kind == "surface":
        panels = []
    elif len(set(tau1)) == 1 and slices is None:
        panels = [(tau2, TAU2, curves[:, 0], f"{TAU1} = {tau1[0]:g}")]
    else:
        few = a_few(tau2, 3 if with_surface else 5)
        chosen = few if slices is None else position_of("tau2", slices, tau2)
        panels = [(tau1, TAU1, curves[:, :, j], f"{TAU2} = {tau2[j]:g}") for j in chosen]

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


def band_curves(table: Table, band: Band) -> np.ndarray:
    return np.stack([table.estimate, *table.interval(band), table.is_weak])


def band_name(band: Band) -> str:
    return f"with {100 * band.level:g}% {'uniform ' * band.uniform}band"


def _is_surface(table: Table) -> bool:
    return all(len(set(taus)) > 1 for taus in table.grid.values())


def given_axes(ax: Any, count: int) -> list[Any]:
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise ValueError(f"This plot has {count} panels, but ax holds {len(axes)}. Give one each.")
    return axes


def returned(axes: list[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def path_axes(count: int) -> list[Any]:
    rows = -(-count // 4)
    columns = -(-count // rows)
    size = ALONE if count == 1 else (1.15 * _PANEL[0] * columns, 1.1 * _PANEL[1] * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def effect_axes(is_3d: list[bool]) -> list[Any]:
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


def draw_band(
    ax: Axes, taus: np.ndarray, curves: np.ndarray, number: int = 0, count: int = 1
) -> Any:
    """`curves` are the estimate, its interval's ends, and where it is weak; returns the line.

    It is the fit `number`, of `count` that share the panel.
    """
    order = ascending(taus)
    taus, (estimate, low, high, weak) = taus[order], curves[:, order]
    style = STYLES[number]
    if len(taus) == 1:
        taus = taus + _APART * (number - (count - 1) / 2)
    # Where shades overlap, only their edges tell whose they are.
    edge = {
        "edgecolor": (style.colour, 0.5),
        "linestyle": style.line,
        "linewidth": 0.6 * (count > 1),
    }
    shade, unbounded = (style.colour, SHADE / count**0.7), np.isinf(low) | np.isinf(high)
    ax.fill_between(taus, low, high, facecolor=shade, **edge)
    for start, stop in _stretches(taus, unbounded):
        ax.axvspan(start, stop, facecolor=shade, linewidth=0)
    if unbounded.any():
        _note(ax.text, ax, "full height: unbounded", 0.91)
    look = {"color": style.colour, "linestyle": style.line, "marker": style.marker}
    (line,) = ax.plot(
        taus, estimate, linewidth=1.5, markersize=2.5 if len(taus) > 9 else 3.5, **look
    )
    if weak.any():
        _mark_weak(ax, taus, estimate, weak > 0, style)
    # A band has no width at a quantile with no neighbour.
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    ax.vlines(taus[alone], low[alone], high[alone], color=style.colour, linewidth=1)
    # Unlike axhline, this leaves the limits to the data when zero is far from them.
    zero = plt.Line2D([0, 1], [0, 0], color="0.4", linewidth=0.6, zorder=1)
    zero.set_transform(ax.get_yaxis_transform())
    ax.add_artist(zero)
    ax.set(xlim=(0, 1), xticks=_TICKS)
    tidy_up(ax)
    return line


def _stretches(taus: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The ends of each run of marked quantiles, which reaches halfway to its neighbours."""
    edges = np.concatenate([taus[:1] - _APART, (taus[1:] + taus[:-1]) / 2, taus[-1:] + _APART])
    return edges[np.flatnonzero(np.diff(np.pad(marked, 1)))].reshape(-1, 2)


def _mark_weak(ax: Axes, taus: np.ndarray, estimate: np.ndarray, weak: Any, style: Style) -> None:
    """Hollow markers on a hatched ground."""
    for start, stop in _stretches(taus, weak):
        ax.axvspan(start, stop, fill=False, hatch="///", edgecolor=_DOUBT, linewidth=0, zorder=0.5)
    hollow: Any = {"facecolor": "white", "edgecolor": style.colour, "marker": style.marker}
    ax.scatter(taus[weak], estimate[weak], 22, zorder=3, **hollow)
    _note(ax.text, ax, "hatched: weak first stage")


def _note(write: Any, ax: Axes, text: str, height: float = 0.98) -> None:
    box = {"facecolor": "white", "linewidth": 0, "pad": 1}
    if all(other.get_text() != text for other in ax.texts):
        write(0.02, height, text, transform=ax.transAxes, va="top", fontsize="x-small", bbox=box)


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
    ax.view_init(elev=24, azim=_from_lowest_corner(effect))
    ax.set(xlim=(0, 1), ylim=(0, 1), xticks=_TICKS[::2], yticks=_TICKS[::2])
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
    colours[grey] = to_rgba(_DOUBT, 0.6)
    surface = ax.plot_surface(*grid, effect, rstride=1, cstride=1, facecolors=colours, shade=False)
    surface.set(edgecolor="0.6", linewidth=0.25)
    _note(ax.text2D, ax, "grey: weak first stage")


def _from_lowest_corner(effect: np.ndarray) -> float:
    """The azimuth from which the surface rises away from the eye, and so hides least of itself."""
    rises1, rises2 = (np.nansum(np.diff(effect, axis=axis)) >= 0 for axis in (0, 1))
    return {(1, 1): -130, (0, 1): -50, (1, 0): 130, (0, 0): 50}[int(rises1), int(rises2)]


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


def plot_parts(table: Table, band: Band, observed: Any, label: str, ax: Any) -> Any:
    """A few terms in one panel, with the `observed` counterpart of the first."""
    ax, curves, count = _panel(ax), band_curves(table, band), len(table.terms)
    for at, term in enumerate(table.terms):
        draw_band(ax, table.grid["tau"], curves[..., at], at, count).set_label(term)
    ax.plot(table.grid["tau"], observed, "kx", markersize=4, label="raw gap")
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 1}
    ax.legend(frameon=False, fontsize="small", ncols=4, **above)
    ax.set_xlabel(r"$\tau$")
    ax.set_ylabel(f"{label},\n{band_name(band)}", parse_math=False)
    return ax


def plot_two_distributions(
    table: Table, observed: Any, effect: tuple[Table, Band], names: Sequence[str], ax: Any
) -> Any:
    """Both quantile functions with any `observed` quantiles, and the `effect` with its band.

    The `names` are those of the outcome, of the two curves, and of the cause.
    """
    axes = (
        plt.figure(figsize=_SIZE, layout="constrained").subplots(1, 2)
        if ax is None
        else given_axes(ax, 2)
    )
    (left, right), taus = axes, table.grid["tau"]
    order = ascending(taus)
    for at, (label, style) in enumerate(zip(names[1:3], (STYLES[2], STYLES[1]), strict=True)):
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
    titles = f"Quantiles of {names[0]}", f"Effect of the {names[3]}"
    for panel, title in zip(axes, titles, strict=True):
        name_panel(panel, title)
        panel.set_xlabel(r"$\tau$")
    return axes
