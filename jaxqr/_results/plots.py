"""Coefficient paths and other curves. Matplotlib's global style is left alone."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxqr._results.table import Band, Table, a_few, ascending

SHADE = 0.17
DOUBT = "0.8"
_PANEL = (2.6, 2.5)  # inches
ALONE = (4.6, 3.2)  # a figure of one panel
_SURFACE_WIDTH = 1.9  # in panels
_APART = 0.025  # in tau, between fits that have one quantile
_TICKS_APART = 0.12  # in tau
_MOST_SHADES = 3  # more than which turn grey, and give way to bars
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
    ax, places = one_panel(ax), np.arange(len(table.terms))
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


def draw_levels(axes: Any, levels: Any, label: str, margins: Any = None) -> None:
    """A horizontal line in each panel; with `margins`, between two dotted ones."""
    for at, panel in enumerate(np.ravel(axes)):
        panel.axhline(levels[at], color=SECOND_COLOUR, linewidth=1.2, linestyle="-.", label=label)
        for margin in () if margins is None else (-margins[at], margins[at]):
            panel.axhline(levels[at] + margin, color=SECOND_COLOUR, linewidth=0.8, linestyle=":")
    np.ravel(axes)[0].legend(frameon=False, fontsize="small")


def band_curves(table: Table, band: Band) -> np.ndarray:
    return np.stack([table.estimate, *table.interval(band), table.is_weak])


def band_name(band: Band) -> str:
    return f"with {100 * band.level:g}% {'uniform ' * band.uniform}band"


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
    ticks = ticks_among(np.union1d(taus, ax.get_xticks() if number else []))
    as_bars = count > _MOST_SHADES
    if len(taus) == 1 or as_bars:
        room = np.diff(taus).min(initial=1) * 0.6 / count
        taus = taus + min(_APART, room) * (number - (count - 1) / 2)
    # Where shades overlap, only their edges tell whose they are.
    edge = {
        "edgecolor": (style.colour, 0.5),
        "linestyle": style.line,
        "linewidth": 0.6 * (count > 1),
    }
    shade, unbounded = (style.colour, SHADE / count**0.7), np.isinf(low) | np.isinf(high)
    if not as_bars:
        ax.fill_between(taus, low, high, facecolor=shade, **edge)
    for start, stop in _stretches(taus, unbounded):
        ax.axvspan(start, stop, facecolor=shade, linewidth=0)
    if unbounded.any():
        corner_note(ax.text, ax, "full height: unbounded", 0.91)
    look = {"color": style.colour, "linestyle": style.line, "marker": style.marker}
    (line,) = ax.plot(
        taus,
        estimate,
        linewidth=1 if as_bars else 1.5,
        markersize=2.5 if len(taus) > 9 else 3.5,
        **look,
    )
    if weak.any():
        _mark_weak(ax, taus, estimate, weak > 0, style)
    # A band has no width at a quantile with no neighbour.
    known = np.pad(np.isfinite(low), 1)
    alone = known[1:-1] & (as_bars | ~known[:-2] & ~known[2:])
    ax.vlines(taus[alone], low[alone], high[alone], color=style.colour, linewidth=1 - 0.3 * as_bars)
    # Unlike axhline, this leaves the limits to the data when zero is far from them.
    zero = plt.Line2D([0, 1], [0, 0], color="0.4", linewidth=0.6, zorder=1)
    zero.set_transform(ax.get_yaxis_transform())
    ax.add_artist(zero)
    ax.set_xticks(ticks, [f"{tau:g}" for tau in ticks])
    ax.set_xlim(0, 1)
    tidy_up(ax)
    return line


def ticks_among(taus: np.ndarray) -> np.ndarray:
    """Some of a fit's quantiles, far enough apart to be read."""
    ticks: list[float] = []
    for tau in np.unique(taus[a_few(taus)]):
        if not ticks or tau - ticks[-1] > _TICKS_APART:
            ticks.append(tau)
    return np.array(ticks)


def _stretches(taus: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The ends of each run of marked quantiles, which reaches halfway to its neighbours."""
    edges = np.concatenate([taus[:1] - _APART, (taus[1:] + taus[:-1]) / 2, taus[-1:] + _APART])
    return edges[np.flatnonzero(np.diff(np.pad(marked, 1)))].reshape(-1, 2)


def _mark_weak(ax: Axes, taus: np.ndarray, estimate: np.ndarray, weak: Any, style: Style) -> None:
    """Hollow markers on a hatched ground."""
    for start, stop in _stretches(taus, weak):
        ax.axvspan(start, stop, fill=False, hatch="///", edgecolor=DOUBT, linewidth=0, zorder=0.5)
    hollow: Any = {"facecolor": "white", "edgecolor": style.colour, "marker": style.marker}
    ax.scatter(taus[weak], estimate[weak], 22, zorder=3, **hollow)
    corner_note(ax.text, ax, "hatched: weak first stage")


def corner_note(write: Any, ax: Axes, text: str, height: float = 0.98) -> None:
    box = {"facecolor": "white", "linewidth": 0, "pad": 1}
    if all(other.get_text() != text for other in ax.texts):
        write(0.02, height, text, transform=ax.transAxes, va="top", fontsize="x-small", bbox=box)


def tidy_up(ax: Axes) -> None:
    """The look that all flat panels share."""
    ax.grid(axis="y", color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def one_panel(ax: Any) -> Any:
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
    ax, (effects, statistics) = one_panel(ax), curve
    ax.plot(effects, statistics, color=COLOUR, linewidth=1.5)
    ax.axhline(critical, color=SECOND_COLOUR, linewidth=1, linestyle="--", label="critical value")
    for number, ends in enumerate(np.clip(intervals, effects[0], effects[-1])):
        name = None if number else f"{100 * level:g}% confidence set"
        ax.axvspan(*ends, color=COLOUR, alpha=SHADE, linewidth=0, label=name)
    if len(far := intervals[(intervals[:, 0] > effects[-1]) | (intervals[:, 1] < effects[0])]):
        corner_note(ax.text, ax, f"the set also holds {far[0, 0]:.3g} to {far[0, 1]:.3g}")
    ax.set(xlim=(effects[0], effects[-1]), ylabel="Test statistic")
    # Far from the set the statistic can dwarf its critical value.
    ax.set_ylim(0, np.clip(np.nanmax(statistics, initial=0) * 1.05, 1.2 * critical, 5 * critical))
    ax.set_xlabel(label, parse_math=False)
    # The shading fills the panel's height, and leaves no clear place inside it.
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    tidy_up(ax)
    return ax


def plot_direct_effect(
    curve: pd.DataFrame, to_zero: float, labels: tuple[str, str], ax: Any
) -> Any:
    """An effect and its band over the sizes of a direct effect."""
    ax, sizes = one_panel(ax), curve.direct_effect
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
    ax, curves, count = one_panel(ax), band_curves(table, band), len(table.terms)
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
