"""Tables and plots, on made-up estimates."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from jaxqr import QuantileResult, StructuralResult
from jaxqr._results.covariances import Resampled
from jaxqr._results.summary import Facts
from jaxqr._results.table import JointCovariance, Table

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
    draws = rng.normal(size=(500, np.prod(shape))) + rng.normal(size=(500, 1))
    errors = JointCovariance(Resampled(draws), np.arange(draws.shape[1]).reshape(shape), 500, 0)
    table = Table(grid, TERMS, rng.normal(size=shape), draws.std(0, ddof=1).reshape(shape), errors)
    facts = Facts("Title", "y", 9, lines=("A fact",), warnings=("A note.",))
    if "tau" in grid:
        return QuantileResult._restore(table, facts, observed_effects=None, least_squares=None)
    saved = {"stages": {"y": None, "d": None}, "strengths": [], "observed_effects": None}
    return StructuralResult._restore(table, facts, **saved)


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


def test_the_three_panels_show_the_means_with_uniform_bands():
    fit = made_up(tau1=NINETEEN[::4], tau2=[0.2, 0.8])
    mean, by_tau1, surface = fit.plot(kind="means", uniform=True)
    surface.figure.canvas.draw()
    assert_allclose(mean.lines[0].get_ydata(), fit.mean_effect().tidy().estimate[0])
    paths = fit.mean_quantile_effect().tidy(uniform=True)
    assert_shows(by_tau1, paths.query("term == 'd'"), "tau1")


def test_means_weight_an_uneven_grid_by_its_spacing():
    fit = made_up(tau1=[0.3, 0.7], tau2=[0.6, 0.2, 0.3])
    spacing = np.array([0.3, 0.1, 0.2]) / 0.6
    effect = fit.tidy().query("term == 'd'").estimate.to_numpy()
    for mean, weights in [
        (fit.mean_quantile_effect(), np.kron(np.eye(2), spacing)),
        (fit.mean_effect(), np.tile(spacing / 2, (1, 2))),
    ]:
        covariance = weights @ fit.covariance("d").to_numpy() @ weights.T
        assert_allclose(mean.tidy().query("term == 'd'").estimate, weights @ effect)
        assert_allclose(mean.tidy().query("term == 'd'").std_error ** 2, np.diag(covariance))
        assert_allclose(mean.covariance("d"), covariance)
        assert "trimmed average" in mean.summary()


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
