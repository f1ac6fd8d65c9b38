"""Tables and plots, on made-up estimates."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxqr import QuantileResult, StructuralResult
from jaxqr._frontend.results import About
from jaxqr._frontend.table import Table

TERMS = ["d", "cost in $ or $"]
NINETEEN = np.arange(1, 20) / 20


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def made_up(**grid):
    grid = {name: np.array(taus, ndmin=1) for name, taus in grid.items()}
    rng = np.random.default_rng(0)
    shape = (*map(len, grid.values()), len(TERMS))
    table = Table(grid, TERMS, rng.normal(size=shape), rng.uniform(0.5, 1, shape))
    about = About("Title", ["A fact"], ["A note."], pd.DataFrame(index=range(9)), "y")
    return (QuantileResult if "tau" in grid else StructuralResult)(table, about, None, None)


def assert_shows(ax, rows, along):
    rows = rows.sort_values(along)
    assert_allclose(ax.lines[0].get_xydata(), rows[[along, "estimate"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique(rows[["conf_low", "conf_high"]]))


def test_statistics_and_intervals_are_the_normal_ones():
    table = made_up(tau=NINETEEN).tidy(level=0.9)
    assert_allclose(table.p_value, 2 * norm.sf(np.abs(table.estimate / table.std_error)))
    assert_allclose(
        [table.conf_low, table.conf_high], norm.interval(0.9, table.estimate, table.std_error)
    )
    with pytest.raises(ValueError, match=r"like 0\.95"):
        made_up(tau=0.5).tidy(level=95)


@pytest.mark.parametrize(
    "grid",
    [
        {"tau": 0.5},
        {"tau": NINETEEN},
        {"tau1": 0.5, "tau2": 0.5},
        {"tau1": NINETEEN, "tau2": NINETEEN},
    ],
)
def test_a_summary_is_short_and_holds_the_median(grid):
    fit = made_up(**grid)
    text = fit.summary()
    median = fit.tidy().query(" and ".join(f"{name} == 0.5" for name in grid))
    assert all(f"{value:#.4g}" in text for value in median.estimate)
    assert "Warning: A note." in text
    assert repr(text) == str(text)
    assert len(text.splitlines()) < 30
    assert "9 rows" in repr(fit)


def test_paths_show_the_tidy_table():
    fit = made_up(tau=[0.9, 0.1, 0.5])
    axes = fit.plot(level=0.9)
    for ax, term in zip(axes, TERMS, strict=True):
        assert ax.get_title() == term
        assert_shows(ax, fit.tidy(0.9).query("term == @term"), "tau")
    axes[0].figure.canvas.draw()


def test_one_quantile_is_a_point_with_a_bar():
    fit = made_up(tau=0.5)
    _, ax = plt.subplots()
    assert fit.plot("d", ax=ax) is ax
    assert_allclose(
        ax.collections[1].get_segments()[0][:, 1],
        fit.tidy().loc[0, ["conf_low", "conf_high"]].astype(float),
    )


def test_the_default_picture_is_the_surface_and_three_slices():
    fit = made_up(tau1=NINETEEN, tau2=NINETEEN[::-1])
    style = dict(plt.rcParams)
    surface, *slices = fit.plot(TERMS[1])
    surface.figure.canvas.draw()
    assert len(surface.collections[0].get_array()) == 18 * 18
    for ax, tau2 in zip(slices, [0.1, 0.5, 0.9], strict=True):
        assert_shows(ax, fit.tidy().query(f"term != 'd' and tau2 == {tau2}"), "tau1")
    assert dict(plt.rcParams) == style


def test_a_grid_with_one_tau1_is_drawn_over_tau2():
    fit = made_up(tau1=0.5, tau2=NINETEEN)
    assert_shows(fit.plot(), fit.tidy().query("term == 'd'"), "tau2")


@pytest.mark.parametrize("lost", [slice(0, 2), slice(None)])
def test_cells_without_an_estimate_are_left_blank(lost):
    fit = made_up(tau1=NINETEEN, tau2=NINETEEN)
    fit._table.estimate[:, lost] = np.nan
    surface, lowest, *_ = fit.plot()
    surface.figure.canvas.draw()
    heights = [height for drawn in surface.collections for height in drawn.get_array()]
    assert len(heights) < 18 * 18
    assert np.isfinite(heights).all()
    assert np.isnan(lowest.lines[0].get_ydata()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "dd"}, "Did you mean 'd'"),
        ({"kind": "map"}, "kind must be"),
        ({"tau2": 0.33}, "among the fit's"),
        ({"ax": []}, "4 panels, but ax holds 0"),
    ],
)
def test_bad_plot_options(options, message):
    with pytest.raises(ValueError, match=message):
        made_up(tau1=NINETEEN, tau2=NINETEEN).plot(**options)
