import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import real, triangular

DATA, TAU1, TAU2 = triangular(), [0.2, 0.5, 0.75], [0.25, 0.6]


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def surface(formula="y ~ x + z2 + [d ~ z]"):
    return jaxqr.control_variate(formula, DATA, TAU1, TAU2)


def test_slices_run_either_way():
    fit = surface()
    panel = fit.plot(kind="slices", tau1=0.75)
    assert_allclose(panel.lines[0].get_xydata(), np.c_[TAU2, fit.coef()[0.75, :, "d"]])
    assert panel.get_xticks().tolist() == TAU2
    with pytest.raises(ValueError, match="not both"):
        fit.plot(tau1=0.5, tau2=0.6)


def test_a_heat_map_marks_the_cells_that_differ_from_zero():
    fit = surface("I(y - 3 * d) ~ x + [d ~ z + z2]")
    panel, rows = fit.plot(kind="heatmap", level=0.8), fit.tidy(0.8).query("term == 'd'")
    assert_allclose(panel.images[0].get_array(), rows.estimate.values.reshape(3, 2).T)
    marked = rows.query("conf_low > 0 or conf_high < 0")
    assert 0 < len(marked) < 6
    dots = {(TAU1[int(x)], TAU2[int(y)]) for x, y in panel.collections[0].get_offsets()}
    assert dots == set(zip(marked.tau1, marked.tau2, strict=True))


def test_every_surface_has_the_same_orientation():
    first, second = (
        surface(f"{y} ~ x + [d ~ z]").plot("x", kind="surface") for y in ("y", "I(-y)")
    )
    assert (first.azim, first.get_xticks().tolist()) == (second.azim, TAU1)


def test_coefficients_are_drawn_beside_least_squares():
    fit, X = jaxqr.quantreg("y ~ x", DATA, TAU1, vcov="robust"), np.c_[np.ones(len(DATA)), DATA.x]
    coef = np.linalg.lstsq(X, DATA.y)[0]
    error = np.linalg.norm(np.linalg.pinv(X)[1] * (DATA.y - X @ coef))
    levels = [line.get_ydata()[0] for line in fit.plot("x").lines[-3:]]
    assert_allclose(levels, coef[1] + 1.959964 * error * np.array([0, -1, 1]), rtol=1e-6)


def test_many_fits_have_bars_side_by_side():
    fits = jaxqr.quantreg("y ~ x", DATA.eval("part = school % 6"), TAU1, by="part")
    bars = [own.get_segments() for own in fits.plot().collections]
    assert len({segment[0, 0] for own in bars for segment in own}) == 18
    assert_allclose(np.array(bars[5])[..., 1], fits[5].confint().xs("x", level="term"))


@pytest.mark.parametrize("vcov", ["auto", "robust"])
def test_the_critical_value_and_the_set_can_be_seen(vcov):
    controls = "income + age + familysize + married + ira + pension + ownhome + educ"
    fit = jaxqr.ivqr(f"assets ~ {controls} + [p401k ~ e401k]", real("assets2"), 0.7, vcov=vcov)
    panel = fit.plot_wald()
    assert panel.get_ylim()[1] < 20
    assert np.ptp(panel.get_xlim()) < 15_000
    assert max(own.get_width() for own in panel.patches) > np.ptp(panel.get_xlim()) / 5
