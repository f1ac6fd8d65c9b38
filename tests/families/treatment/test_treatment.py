import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import expected, real, two_groups
from tests.families.every_estimator import assert_same_numbers

DATA, TAUS = two_groups(), [0.25, 0.6]
LALONDE = "re78 ~ treat + age + education + black + hispanic + married + nodegree"


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("case", [*expected("treatment_effects").groupby(["data", "target"])])
def test_it_equals_the_published_formulas(case):
    (name, target), wanted = case
    data, options = real(name), {"treatment": "treat", "target": "all"}
    formula, options["target"] = LALONDE, "treated" if target == "qtt" else "all"
    if target == "complier":
        formula, options = f"y ~ {' + '.join(data.columns[3:])} + [d ~ z]", {}
    fit = jaxqr.treatment_effect(formula, data, wanted.tau, vcov="robust", **options)
    assert_allclose(fit.coef().unstack()[["untreated", "treated"]], wanted[["q0", "q1"]])
    assert_allclose(fit.se()[:, "effect"], wanted.se, rtol=2e-3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ z + x", {"treatment": "z"}),
        ("y ~ x", {"treatment": "z", "target": "treated"}),
        ("taken ~ x + [d ~ z]", {}),
    ],
)
def test_it_finds_a_known_effect(formula, options):
    table = jaxqr.treatment_effect(formula, DATA, TAUS, **options).tidy().query("term == 'effect'")
    assert (abs(table.estimate - 1) < 3 * table.std_error).all()
    assert (table.std_error < 0.25).all()


def test_the_codes_of_the_instrument_do_not_matter():
    usual = jaxqr.treatment_effect("taken ~ x + [d ~ z]", DATA, TAUS)
    swapped = jaxqr.treatment_effect("taken ~ x + [d ~ z]", DATA.eval("z = 5 - 2 * z"), TAUS)
    assert_same_numbers(swapped, usual, 1e-6)
    assert "Compliers: 6" in swapped.summary()


def test_at_a_mass_the_intervals_still_cover():
    covered = []
    for seed in range(40):
        data = two_groups(500, seed).eval("y = floor(z + other / 2 + 0.5)")
        low, high = jaxqr.treatment_effect("y ~ x", data, [0.16, 0.5], "z").confint().values.T
        covered.append((low[2::3] <= 1) & (high[2::3] >= 1))
    assert np.mean(covered) > 0.95


def test_a_weak_instrument_warns():
    with pytest.warns(jaxqr.FitWarning, match="first stage is weak"):
        jaxqr.treatment_effect("taken ~ x + [d ~ I(other > 0)]", DATA, TAUS)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z + x", {}, "Name the treatment"),
        ("y ~ x + [d ~ z]", {"target": "treated"}, "on the compliers"),
        ("y ~ x + [d ~ other]", {}, "instrument 'other' must take two values"),
        ("y ~ x + [d ~ z + other]", {}, "one binary instrument"),
    ],
)
def test_bad_options_are_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.treatment_effect(formula, DATA, **options)
