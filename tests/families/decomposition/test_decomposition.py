import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import expected, real, two_groups

DATA, TAUS, METHODS = two_groups(), [0.25, 0.6], ["quantreg", "reweighting", "rif"]


def by_cell(table, column):
    return table.set_index(["tau", "part"])[column].rename_axis(["tau", "term"])


@pytest.mark.parametrize("statistic", ["q0.1", "q0.5", "q0.9", "gini"])
@pytest.mark.parametrize("column", ["reproduced", "own_bandwidths"])
def test_it_reproduces_oaxaca_rif(statistic, column):
    wanted = expected("oaxaca_rif").query("statistic == @statistic").set_index("part")[column]
    options = {"statistic": "gini"}
    if statistic != "gini":
        width = 3.62913607 if column == "reproduced" else "silverman"
        options = {"tau": float(statistic[1:]), "bandwidth": width}
    model = "np.exp(lnwage) ~ educ + exper + tenure", real("oaxaca")
    options |= {"by": "female", "reference": 1, "weights": "wt", "method": "rif"}
    plain, reweighted = (
        jaxqr.decompose(*model, reweight=own, **options).tidy().set_index("term").estimate
        * (100 if statistic == "gini" else 1)
        for own in (False, True)
    )
    names = plain.index.str.replace("composition", "explained").str.replace("total", "difference")
    assert_allclose(plain, wanted[names.str.replace("structure", "unexplained")], atol=1e-5)
    shared = ["composition", "structure", "specification_error", "reweighting_error"]
    assert_allclose(reweighted[shared], wanted[shared], atol=1e-5)
    pure = reweighted.filter(like="composition:").sum()
    assert_allclose(pure, wanted["pure_composition"], atol=1e-5)


def test_reweighting_reproduces_ddecompose():
    terms = "union * (C(education) + C(experience)) + C(education):C(experience)"
    model = f"np.log(wage) ~ {terms}", real("men8305")
    found = jaxqr.decompose(*model, by="late", method="reweighting", weights="weights").coef()
    wanted = expected("reweighting")
    assert_allclose(found, by_cell(wanted, "stata_rule")[found.index], atol=1e-7)
    assert_allclose(found, by_cell(wanted, "published")[found.index], atol=0.0014)


def test_quantile_regressions_follow_cdeco():
    fit = jaxqr.decompose("np.log(wage) ~ tenure + ttl_exp + grade", real("nlsw88"), by="union")
    wanted, cells = expected("cdeco"), fit.coef().index
    # The pools average over a tenth of a step, where cdeco takes one value.
    assert_allclose(fit.coef(), by_cell(wanted, "qr_computed")[cells], atol=2e-4)
    assert_allclose(fit.se(), by_cell(wanted, "qr_se_bootstrap")[cells], rtol=0.15)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_shift_is_all_structure(method):
    table = jaxqr.decompose("y ~ x", DATA, TAUS, "z", method).tidy().query("term == 'structure'")
    assert (abs(table.estimate - 1) < 3 * table.std_error).all()


@pytest.mark.parametrize("method", METHODS)
def test_the_other_reference_turns_the_gap_round(method):
    data = DATA.assign(sex=np.where(DATA.z, "woman", "man"))
    usual, other = (
        jaxqr.decompose("y ~ x", data, TAUS, "sex", method, reference=own)
        for own in (None, "woman")
    )
    assert_allclose(other.coef()[:, "total"], -usual.coef()[:, "total"])
    assert "Gap: sex = man, less sex = woman\nReference, whose returns are kept: sex = woman" in (
        other.summary()
    )
    raw = [np.quantile(data.y[data.z == z], TAUS, method="averaged_inverted_cdf") for z in (0, 1)]
    assert_allclose(usual.raw_gap, raw[1] - raw[0])


@pytest.mark.parametrize(
    "options", [{"method": "reweighting"}, {"method": "rif", "reweight": True}]
)
def test_the_influence_includes_the_logit(options):
    data, step = DATA[:400].eval("w = 1.0 * w"), 1e-6

    def fit(factor):
        own = data.assign(w=data.w * factor)
        return jaxqr.decompose("y ~ x", own, by="z", statistic="variance", weights="w", **options)

    moves = np.random.default_rng(0).normal(size=len(data))
    slopes = (fit(1 + step * moves).coef() - fit(1 - step * moves).coef()) / (2 * step)
    assert_allclose([fit(1).influence(term) @ moves for term in slopes.index], slopes, atol=1e-6)


def test_groups_sum_their_terms():
    model = "y ~ x + other + C(w)", DATA, 0.5, "z", "rif"
    each = jaxqr.decompose(*model)
    summed = jaxqr.decompose(*model, groups={"both": ["x", "other"]}).tidy().set_index("term")
    wanted = each.delta(lambda b: b["composition:x"] + b["composition:other"]).tidy()
    assert_allclose(summed.loc["composition:both", "estimate"], wanted.estimate)
    assert_allclose(summed.loc["composition:both", "std_error"], wanted.std_error, rtol=1e-3)
    parts = summed.estimate[["composition:both", "composition:C(w)"]]
    assert_allclose(parts.sum(), summed.estimate["composition"])


def test_a_model_that_misses_the_raw_gap_warns():
    data = two_groups(20_000).eval("y = exp(2 * x * z) + 0.1 * other")
    with pytest.warns(jaxqr.FitWarning, match="misses the raw one"):
        jaxqr.decompose("y ~ x", data, [0.1, 0.9], "z")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"by": None}, "Name the column"),
        ("y ~ x", {"reference": 2}, "one of the two values of 'z', which are '0', '1'"),
        ("y ~ x", {"reweight": True}, "goes with method='rif'"),
        ("y ~ x", {"statistic": "variance"}, "use method='reweighting'"),
        ("y ~ x", {"method": "rif", "groups": {"a": ["xx"]}}, "no term 'xx'"),
        ("y ~ x", {"method": "rif", "groups": {"a": ["x"], "b": ["x"]}}, "in two groups"),
        ("y ~ x + x:z", {}, "reads 'z'"),
    ],
)
def test_bad_options_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.decompose(formula, DATA, **{"by": "z"} | options)
