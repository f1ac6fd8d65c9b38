"""What the driver gives a new family, against the textbook's formulas."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import maketables
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import triangular
from tests.families.least_squares.function import least_squares

DATA, MODEL = triangular(), "y ~ x + d"
X, Y, W = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.d]), DATA.y.values, DATA.w.values
COEF = np.linalg.lstsq(X * W[:, None] ** 0.5, Y * W**0.5)[0]
INFLUENCE = np.linalg.solve(X.T * W @ X, X.T * W * (Y - X @ COEF))


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("cluster", [None, "school"])
def test_it_gets_weights_and_the_sandwich(cluster, padded):
    with jaxqr.resources(devices=jax.devices()[:1] if padded else None):
        fit = least_squares(MODEL, DATA, weights="w", cluster=cluster, vcov="robust")
    units = np.array([np.bincount(DATA.school, row) for row in INFLUENCE]) if cluster else INFLUENCE
    assert_allclose(fit.coef(), COEF, rtol=1e-9)
    assert_allclose(fit.covariance(), units @ units.T, rtol=1e-8)
    assert_allclose(fit.influence("d").sort_index(), units[2], atol=1e-12)


def test_it_gets_the_bootstrap_by_row_and_by_cluster():
    copies = DATA.assign(row=DATA.index).loc[DATA.index.repeat(4)]
    options = {"weights": "w", "vcov": "bootstrap", "draws": 800}
    by_row, by_cluster = (least_squares(MODEL, copies, cluster=c, **options) for c in (None, "row"))
    # Four times the simulation error of a standard deviation from 800 draws.
    assert_allclose(by_cluster.se(), np.linalg.norm(INFLUENCE, axis=1), rtol=0.1)
    assert_allclose(by_row.se(), np.linalg.norm(INFLUENCE, axis=1) / 2, rtol=0.1)


def test_it_gets_predictions_and_refits():
    fit = least_squares(MODEL, DATA, weights="w")
    assert_allclose(fit.predict(DATA[:5]).y, X[:5] @ COEF)
    found = least_squares("y ~ z2", DATA).fragility().loc["sign"]
    rest = DATA.drop(found.removed)
    assert_allclose(found.estimate, np.polyfit(rest.z2, rest.y, 1)[0])


def test_it_gets_the_common_warnings():
    with pytest.warns(jaxqr.FitWarning) as caught:
        fit = least_squares("y ~ x + I(2 * x)", DATA, cluster="g", vcov="robust")
    assert [str(warning.message)[:14] for warning in caught] == ["Dropped 'I(2 *", "There are only"]
    assert fit.summary().count("Warning: ") == 2


def test_it_gets_regression_tables():
    fit = least_squares(MODEL, DATA, weights="w", cluster="school")
    table = maketables.ETable([fit], model_stats=["se_type"]).make(type="tex")
    assert f"{COEF[2]:.3f}" in table
    assert "clustered by school" in table


_USE = """
import pandas as pd, jaxqr
from jaxqr._cli.main import main

fit = jaxqr.least_squares("y ~ x + d", pd.read_csv("data.csv"), cluster="school")
fit.save("fit")
loaded = jaxqr.load("fit")
assert type(loaded) is type(fit) and loaded.summary() == fit.summary()
pd.testing.assert_frame_equal(loaded.covariance(), fit.covariance())
main(["least-squares", "data.csv", "y ~ x + d", "--weights", "w", "--output", "table.csv"])
"""


def test_its_folder_and_one_line_make_it_public_loadable_and_a_subcommand(tmp_path):
    package = shutil.copytree(Path(jaxqr.__file__).parent, tmp_path / "jaxqr")
    shutil.copytree(Path(__file__).with_name("least_squares"), package / "_families/least_squares")
    with open(package / "__init__.pyi", "a") as names:
        names.write("from ._families.least_squares.function import least_squares as least_squares")
    DATA.to_csv(tmp_path / "data.csv", index=False)
    settings = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(tmp_path)}}
    subprocess.run([sys.executable, "-c", _USE], check=True, **settings)
    assert_allclose(pd.read_csv(tmp_path / "table.csv").estimate, COEF)
