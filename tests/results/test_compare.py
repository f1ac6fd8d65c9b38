"""Several fits in one figure, on made-up estimates."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._results.covariances import Resampled
from jaxqr._results.estimates import Estimates
from jaxqr._results.summary import Facts
from jaxqr._results.table import JointCovariance, Table

TERMS = ["d", "cost in $ or $"]
NINETEEN = np.arange(1, 20) / 20


def made_up(**grid):
    grid = {name: np.array(taus, ndmin=1) for name, taus in grid.items()}
    rng, shape = np.random.default_rng(0), (*map(len, grid.values()), len(TERMS))
    draws = rng.normal(size=(50, np.prod(shape)))
    errors = JointCovariance(Resampled(draws), np.arange(draws.shape[1]).reshape(shape), 50, 0)
    table = Table(grid, TERMS, rng.normal(size=shape), draws.std(0).reshape(shape), errors)
    return Estimates(table, Facts("Title", "y", 0))


PATH, FINE = made_up(tau=[0.75, 0.25, 0.5]), made_up(tau=NINETEEN)
SURFACE = made_up(tau1=[0.2, 0.8], tau2=NINETEEN)
COARSE = made_up(tau1=[0.3, 0.5, 0.7], tau2=[0.9, 0.5, 0.33], tau3=[0.2, 0.5, 0.8])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_paths_share_a_panel_for_each_term():
    fits = {"$ and _$": PATH, "_fine": FINE}
    axes = jaxqr.compare(fits, level=0.9)
    for ax, term in zip(axes, TERMS, strict=True):
        assert ax.get_title() == term
        for line, area, fit in zip(ax.lines[::2], ax.collections[::2], fits.values(), strict=True):
            rows = fit.tidy(0.9).query("term == @term").sort_values("tau")
            assert_allclose(line.get_xydata(), rows[["tau", "estimate"]])
            assert area.get_paths()[0].vertices[:, 1].max() == pytest.approx(rows.conf_high.max())
        assert len({line.get_linestyle() for line in ax.lines[::2]}) == 2
    axes[0].figure.canvas.draw()
    assert [text.get_text() for text in axes[0].figure.legends[0].get_texts()] == list(fits)


def test_surfaces_are_sliced_where_they_share_a_tau2():
    axes = jaxqr.compare({"path": PATH, "a": SURFACE, "b": COARSE})
    for ax, tau2 in zip(axes, [0.5, 0.9], strict=True):
        at = f"term == 'd' and tau2 == {tau2}"
        path, first, second = (line.get_ydata() for line in ax.lines[::2])
        assert_allclose(path, PATH.tidy().query("term == 'd'").sort_values("tau").estimate)
        assert_allclose(first, SURFACE.tidy().query(at).estimate)
        assert_allclose(second, COARSE.tidy().query(f"{at} and tau3 == 0.5").estimate)


def test_lone_points_stand_apart_on_given_axes():
    _, ax = plt.subplots()
    assert jaxqr.compare({"a": made_up(tau=0.5), "b": made_up(tau=0.5)}, "d", ax=ax) is ax
    left, right = (line.get_xdata()[0] for line in ax.lines[::2])
    assert left < 0.5 < right
    assert ax.get_legend() is not None


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        ([PATH, FINE], {}, "dict of results"),
        ({}, {}, "1 to 6 fits"),
        (dict.fromkeys("abcdefg", PATH), {}, "1 to 6 fits"),
        ({"mean": made_up()}, {}, "'mean' does not depend on a quantile"),
        ({"a": PATH}, {"terms": "e"}, "In 'a': The fit has no term 'e'"),
        ({"a": PATH}, {"tau2": 0.5}, "none of the fits is one"),
        ({"a": SURFACE, "b": COARSE}, {"tau2": 0.1}, "tau2 must be among"),
        ({"a": SURFACE}, {"terms": TERMS}, "one term at a time"),
        ({"a": SURFACE, "b": made_up(tau1=0.5, tau2=0.33)}, {}, "no tau2 in common"),
    ],
)
def test_bad_arguments_leave_no_figure(fits, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqr.compare(fits, **options)
    assert not plt.get_fignums()
