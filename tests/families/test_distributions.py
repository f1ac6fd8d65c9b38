"""What `rif`, `decompose`, `treatment_effect` and `complier_quantreg` have in common."""

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._cli.main import main
from tests.datasets import two_groups
from tests.families.every_estimator import assert_same_numbers

DATA, TAUS = two_groups(1500), [0.3713, 0.6127]
CALLS = {
    "rif": ("rif", "y ~ x", {}),
    "gap": ("rif", "y ~ x", {"statistic": "gap"}),
    "pools": ("decompose", "y ~ x", {"by": "z"}),
    "reweighting": ("decompose", "y ~ x", {"by": "z", "method": "reweighting"}),
    "detailed": ("decompose", "y ~ x", {"by": "z", "method": "rif", "reference": 1}),
    "treated": ("treatment_effect", "y ~ z + x", {"treatment": "z", "target": "treated"}),
    "compliers": ("treatment_effect", "taken ~ x + [d ~ z]", {}),
    "conditional": ("complier_quantreg", "taken ~ x + [d ~ z]", {}),
}
each = pytest.mark.parametrize("name", CALLS)


def fit(name, data=DATA, terms="x", **options):
    function, formula, own = CALLS[name]
    return getattr(jaxqr, function)(formula.replace("x", terms), data, TAUS, **own, **options)


@each
def test_neither_the_order_nor_the_units_matter(name):
    other = DATA.sample(frac=1, random_state=0).eval("w = 0.001 * w").eval("x = 100 * x")
    found, wanted = (fit(name, own, weights="w").tidy() for own in (other, DATA))
    columns = ["estimate", "std_error"]
    found.loc[found.term == "x", columns] *= 100
    assert_allclose(found[columns], wanted[columns], rtol=1e-5)


@each
def test_copies_in_a_cluster_add_nothing(name):
    copies = DATA.assign(row=DATA.index).loc[DATA.index.repeat(3)]
    found, wanted = fit(name, copies, cluster="row"), fit(name)
    assert (abs(found.coef() - wanted.coef()) < wanted.se()).all()
    # Three copies that counted as new rows would give 0.58.
    assert 0.85 < np.mean(found.se() / wanted.se()) < 1.2


@pytest.mark.slow
@each
def test_the_bootstrap_agrees_with_the_influence(name):
    ratios = fit(name, vcov="bootstrap", draws=100, weights="w").se() / fit(name, weights="w").se()
    assert 0.75 < ratios.mean() < 1.3


@each
def test_it_is_saved_tabulated_tested_and_drawn(name, tmp_path):
    found = fit(name, cluster="school")
    found.save(tmp_path / "fit")
    loaded = jaxqr.load(tmp_path / "fit")
    assert type(loaded) is type(found)
    assert loaded.summary() == found.summary()
    pd.testing.assert_frame_equal(loaded.tidy(uniform=True), found.tidy(uniform=True))
    last = found.tidy().iloc[-1]
    assert f"{last.estimate:.3f}" in maketables.ETable(found.to_list()).make(type="tex")
    assert 0 <= loaded.sup_test(last.term).p_value <= 1
    assert np.ravel(loaded.plot())[0].lines
    plt.close("all")


@each
def test_the_command_line_gives_the_same(name, tmp_path):
    DATA.to_csv(source := tmp_path / "in.csv", index=False)
    function, formula, own = CALLS[name]
    flags = [f"--{key}={value}" for key, value in own.items()] + ["--tau=0.3713,0.6127"]
    flags += [f"--output={tmp_path / 'out.csv'}", f"--plot={tmp_path / 'out.png'}"]
    assert main([function.replace("_", "-"), str(source), formula, *flags]) == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv").estimate, fit(name).coef())


def test_a_refit_leaves_out_the_rows_that_it_names():
    data = DATA[:300].eval("y = other + 0.1 * z")
    found = jaxqr.treatment_effect("y ~ x", data, TAUS, "z").fragility().loc["sign"]
    rest = jaxqr.treatment_effect("y ~ x", data.drop(found.removed), TAUS[:1], "z")
    assert_allclose(found.estimate, rest.coef()[:, "effect"])


@pytest.mark.parametrize("name", ["pools", "reweighting", "treated", "compliers", "conditional"])
@pytest.mark.parametrize(
    ("change", "terms", "message"),
    [
        ("z = z + (w == 3)", "x", "must take two values, and in the rows of the fit it takes 3"),
        ("w = w + 3 * z * (w == 3)", "x + C(w)", r"Where z = 0, 'C\(w\)\[T.6\]' is constant"),
        ("x = x + 20 * z", "x", "do not overlap, and the logit is separated"),
        ("x = school + 56 * z + other", "x", "do not overlap"),
        ("other = school * (2 * z - 1) * (school > 40)", "x + other", "separated: .*'other'"),
    ],
)
def test_groups_that_cannot_be_compared_are_named(name, change, terms, message):
    with pytest.raises(ValueError, match=message):
        fit(name, DATA.eval(change), terms)


def test_poor_overlap_warns():
    with pytest.warns(jaxqr.FitWarning, match="overlap poorly"):
        fit("treated", DATA.eval("x = other + 3.5 * z"))


def test_labels_of_any_kind_make_the_same_groups():
    for labels in (DATA.z == 1, DATA.z.map({0: "control", 1: "treated"}), 3 + DATA.z):
        assert_same_numbers(fit("treated", DATA.assign(z=labels)), fit("treated"))
