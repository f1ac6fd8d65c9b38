"""Several outcomes, formulas and subgroups in one call."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import triangular
from tests.families.every_estimator import NAMES, assert_same_numbers, fit
from tests.families.least_squares.function import least_squares

DATA = triangular().eval("high = 1 * (z2 > 0)").eval("other = y + 3 * z2").eval("day = index % 70")
MODEL = "~ x + [d ~ z]"


@pytest.mark.filterwarnings("ignore:.*spread")
@pytest.mark.parametrize("name", NAMES)
def test_each_is_the_fit_that_it_would_be_alone(name):
    fits = fit(name, f"y + other {MODEL}", DATA, by="high", cluster="school")
    assert list(fits) == ["y, high=0", "y, high=1", "other, high=0", "other, high=1"]
    alone = fit(name, f"other {MODEL}", DATA.query("high == 1"), cluster="school")
    assert_same_numbers(fits["other, high=1"], alone)
    assert_allclose(fits.covariance("d | other, high=1"), alone.covariance("d"), rtol=1e-6)


def stacked_influence(parts):
    """Of least squares, by the textbook: a column for each slope, and a row for each of DATA's."""
    columns = []
    for outcome, rows in parts:
        X, y = np.column_stack([np.ones(len(rows)), rows.x]), rows[outcome]
        own = np.linalg.solve(X.T @ X, X.T * (y - X @ np.linalg.lstsq(X, y)[0]).values)[1]
        columns.append(pd.Series(own, rows.index).reindex(DATA.index, fill_value=0))
    return pd.concat(columns, axis=1)


@pytest.mark.filterwarnings("ignore:.*only 60 clusters")
@pytest.mark.parametrize("cluster", [None, "school"])
def test_outcomes_and_groups_are_correlated_through_rows_and_clusters(cluster):
    data = DATA.assign(other=DATA.other.mask(DATA.x > 1))
    fits = least_squares("y + other ~ x", data, by="high", cluster=cluster, vcov="robust")
    parts = [(y, data[data.high == at].dropna(subset=y)) for y in ("y", "other") for at in (0, 1)]
    units = stacked_influence(parts).groupby(DATA[cluster] if cluster else DATA.index).sum()
    found = fits.covariance([f"x | {label}" for label in fits])
    assert_allclose(found, units.T @ units, atol=1e-12)


@pytest.mark.parametrize(
    ("rest", "options"),
    [("", {"cluster": ["school", "day"]}), ("| school", {}), ("", {"vcov": "hac"})],
)
def test_an_outcome_and_its_double_move_as_one(rest, options):
    fits = jaxqr.quantreg(f"y + I(2 * y) ~ x + d {rest}", DATA, **options)
    error = fits["y"].se()[0.5, "x"]
    found = fits.covariance(["x | y", "x | I(2 * y)"])
    assert_allclose(found, error**2 * np.array([[1, 2], [2, 4]]), rtol=0.02)


def test_men_against_women_is_one_line(tmp_path):
    fits = jaxqr.quantreg("y ~ x + d", DATA, 0.5, by="high", vcov="robust")
    (b0, b1), (s0, s1) = (
        [own(fits[at])[0.5, "x"] for at in (0, 1)] for own in (type(fits[0]).coef, type(fits[0]).se)
    )
    assert_allclose(fits.test_equal("x").statistic, (b1 - b0) ** 2 / (s0**2 + s1**2))
    assert_allclose(fits.difference().coef()[0.5, "x"], b1 - b0)
    assert_allclose(fits.difference(1, 0).coef()[0.5, "x"], b0 - b1)
    fits.save(tmp_path / "fits")
    loaded = jaxqr.load(tmp_path / "fits")
    assert loaded.summary() == fits.summary()
    assert_allclose(loaded.test_equal().p_value, fits.test_equal().p_value)


def test_messages_name_the_fit():
    with pytest.warns(jaxqr.FitWarning, match="In high=[01]: Dropped 'high'"):
        fits = jaxqr.quantreg("y ~ x + high", DATA, by="high")
    with pytest.raises(AttributeError, match=r"fits\['high=0'\].predict"):
        fits.predict()
    with pytest.raises(ValueError, match=r"In \(2\): .*'nope'"):
        jaxqr.quantreg(["y ~ x", "y ~ nope"], DATA)
    with pytest.raises(ValueError, match="1,500 groups, and the limit is 100"):
        jaxqr.quantreg("y ~ x", DATA, by="z")
