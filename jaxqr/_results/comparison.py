"""Several fits in one figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxqr._data.arguments import quantiles
from jaxqr._results.estimates import Estimates, Names, band
from jaxqr._results.table import Table, a_few, position_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_ROW = 0.35  # inches


def compare(
    fits: Mapping[str, Estimates],
    terms: Names = None,
    *,
    tau2: ArrayLike | None = None,
    level: float = 0.95,
    uniform: bool = False,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> Any:
    """Draw several fits over the quantiles, each with its band, in shared panels.

    There is a panel for each term. If any fit is a surface, there is one for each slice of one
    term, and the other fits appear in every slice.

    Args:
        fits: Up to six results, by their names in the legend. Their quantiles may differ.
        terms: Which to draw. By default those that all the fits have, but `Intercept`; of a
            surface, the first of them.
        tau2: Where to slice the surfaces; by default in three places that they share.
        level: The bands' confidence level.
        uniform: Whether each band holds over its fit's whole grid at once.
        ax: Matplotlib axes to draw on, one for each panel.

    Returns:
        The axes: one, or an array of several.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
        >>> plain = jaxqr.quantreg("y ~ x + d", data, [0.25, 0.75])
        >>> jaxqr.compare({"IVQR": fit, "Plain": plain}, "d").get_title()
        'd'
    """
    from jaxqr._results import plots

    tables = _tables(fits, len(plots.STYLES))
    slices = _slices(tables, tau2)
    names = _terms(tables, terms, bool(slices))
    panels = [(names[0], at) for at in slices] or [(name, np.nan) for name in names]
    shown = {}
    for label, table in tables.items():
        chosen = table.select(names, {})
        own_band = band(chosen, level, uniform)
        shown[label] = chosen.held(2)[0] if len(table.grid) > 1 else chosen, own_band

    if ax is not None:
        axes = plots.given_axes(ax, len(panels))
    else:
        axes = plots.effect_axes([False] * len(slices)) if slices else plots.path_axes(len(names))
    for panel, (name, at) in zip(axes, panels, strict=True):
        lines = []
        for number, (table, own_band) in enumerate(shown.values()):
            curves = plots.band_curves(table, own_band)[..., names.index(name)]
            taus, *later = table.grid.values()
            if later:
                curves = curves[..., position_of("tau2", at, later[0])[0]]
            lines.append(plots.draw_band(panel, taus, curves, number, len(shown)))
        panel.set_xlabel(plots.TAU1 if slices else r"$\tau$")
        if slices:
            panel.set_title(f"{plots.TAU2} = {at:g}", fontsize="medium")
        else:
            plots.name_panel(panel, name)
    what = f"Effect of {names[0]},\n" if slices else "Estimate,\n"
    axes[0].set_ylabel(what + plots.band_name(own_band), parse_math=False)
    _legend(axes, lines, [str(label) for label in shown], ax is None)
    return plots.returned(axes)


def _legend(axes: list[Any], lines: list[Any], labels: list[str], own_figure: bool) -> None:
    look = {"frameon": False, "handlelength": 3}
    if own_figure:
        figure, columns = axes[0].figure, min(len(labels), 1 + len(axes))
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * -(-len(labels) // columns))
        legend = figure.legend(lines, labels, loc="outside lower center", ncols=columns, **look)
    else:
        legend = axes[0].legend(lines, labels, fontsize="small", **look)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _tables(fits: Any, most: int) -> dict[str, Table]:
    if isinstance(fits, Estimates) and len(fits._members()) > 1:
        fits = fits._members()
    if not isinstance(fits, Mapping) or not all(isinstance(f, Estimates) for f in fits.values()):
        raise TypeError('fits must be a dict of results by name, as {"IVQR": iv, "plain": plain}.')
    if not 0 < len(fits) <= most:
        raise ValueError(f"A figure can tell 1 to {most} fits apart; got {len(fits)}.")
    for label in (label for label, fit in fits.items() if not fit._table.grid):
        raise ValueError(f"{label!r} does not depend on a quantile, so has no curve. Leave it out.")
    return {label: fit._table for label, fit in fits.items()}


def _terms(tables: dict[str, Table], terms: Names, sliced: bool) -> list[str]:
    if terms is None:
        # A surface lists its endogenous variable first.
        first = max(tables.values(), key=lambda table: len(table.grid))
        shared = [term for term in first.terms if all(term in t.terms for t in tables.values())]
        if not shared:
            raise ValueError("The fits have no term in common. Draw each with its own plot().")
        slopes = [term for term in shared if term != "Intercept"] or shared
        return slopes[:1] if sliced else slopes
    for label, table in tables.items():
        try:
            names = table.select(terms, {}).terms
        except ValueError as error:
            raise ValueError(f"In {label!r}: {error}") from None
    if sliced and len(names) > 1:
        raise ValueError("Surfaces are compared one term at a time. Name one.")
    return names


def _slices(tables: dict[str, Table], tau2: ArrayLike | None) -> list[float]:
    grids = [table.grid["tau2"] for table in tables.values() if len(table.grid) > 1]
    if not grids:
        if tau2 is not None:
            raise ValueError("tau2 slices a surface, and none of the fits is one. Leave it out.")
        return []
    if tau2 is not None:
        for grid in grids:
            position_of("tau2", tau2, grid)
        return quantiles("tau2", tau2).tolist()
    shared = grids[0][
        [all(np.isclose(tau, grid, 0, 1e-9).any() for grid in grids) for tau in grids[0]]
    ]
    if not len(shared):
        raise ValueError("The surfaces have no tau2 in common. Fit them on one grid.")
    return shared[a_few(shared, 3)].tolist()
