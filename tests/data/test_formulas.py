"""Formulas as people write them, against the same model on columns made beforehand."""

import copy
import math
import pickle

import formulaic
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._data import design, matrices
from tests.datasets import treated
from tests.families.every_estimator import NAMES, assert_same_numbers, fit, for_estimator

ROWS = 1500
DATA = treated(ROWS).assign(
    y=lambda t: t.dosed,
    d=lambda t: t.dose,
    size=lambda t: np.exp(t.z2 / 2),
    g=lambda t: t.school % 3,
    t=np.arange(ROWS) % 5,
    firm=np.arange(ROWS) // 5,
)
ODD_NAMES = [
    *("Sepal.Length", "µg", "class", "lambda", "2020q1", "C", "I", "log", "np.x", "a.b.c", "ﬁrm"),
    *("आय", "m²", "x %", "x $", "a:b", "(n)", "it's", "a\\b", "a ~ b", "a|b", "[k]", "1", "_x"),
]
each_estimator = pytest.mark.parametrize("name", NAMES)
pytestmark = pytest.mark.filterwarnings("ignore:The spread of")


@pytest.mark.parametrize("odd", ODD_NAMES[:13])
def test_a_name_that_works_bare_works_in_a_function(odd):
    data = DATA.rename(columns={"size": odd, "g": "home.state"})
    found = fit("quantreg", f"y ~ np.log({odd}) + I({odd}.abs()**2) + C(home.state)", data)
    assert_same_numbers(found, fit("quantreg", "y ~ np.log(size) + I(size**2) + C(g)", DATA))
    assert found.tidy().term[1] == f"np.log({odd})"
    assert np.isfinite(found.predict(data[:3])).all(axis=None)


@each_estimator
@pytest.mark.parametrize("seed", range(4))
def test_columns_may_have_any_names_and_rows_any_order(name, seed):
    rng = np.random.default_rng(seed)
    template = "{y} ~ {x} + np.log({size}) + C({g}) + I({x}**2) + [{d} ~ {z}]"
    usual = {key: key for key in ("y", "x", "size", "g", "d", "z")}
    choices = [odd for odd in ODD_NAMES if "~" not in odd]
    odd = dict(zip(usual, rng.choice(choices, len(usual), replace=False).tolist(), strict=True))
    data = DATA.rename(columns=odd).sample(frac=1, random_state=seed)
    formula = for_estimator(name, template).format(**{k: f"`{v}`" for k, v in odd.items()})
    taus = [[0.37]] * (2 if name in NAMES[1:3] else 1)
    found = getattr(jaxqr, name)(formula, data, *taus)
    # The search of ivqr stops within a hundredth of a standard error.
    rtol = 1e-2 if name == "ivqr" else 1e-7
    assert_same_numbers(found, fit(name, template.format(**usual), DATA, [0.37]), rtol)


def test_a_misspelt_dotted_name_is_named_whole():
    data = DATA.rename(columns={"size": "Sepal.Length"})
    with pytest.raises(ValueError, match=r"'Sepal.Lenght'.*Did you mean 'Sepal.Length'"):
        jaxqr.quantreg("y ~ np.log(Sepal.Lenght)", data)


def test_a_lambda_may_reuse_a_columns_name():
    found = fit("quantreg", "y ~ x.map(lambda x: 2 * x)", DATA)
    assert_same_numbers(found, fit("quantreg", "y ~ I(2 * x)", DATA))


def scale(values):
    return values / 1000


def test_the_callers_function_or_constant_comes_before_formulaics():
    expected = jaxqr.quantreg("y ~ I(x / 1000)", DATA)
    assert_same_numbers(jaxqr.quantreg("y ~ scale(x)", DATA), expected)
    center, log, C = 1000, math.log, 3  # noqa: F841
    assert_same_numbers(jaxqr.quantreg("y ~ I(x / center)", DATA), expected)
    # These two cannot be meant.
    found = jaxqr.quantreg("y ~ log(size) + C(g)", DATA, 0.37)
    assert_same_numbers(found, fit("quantreg", "y ~ np.log(size) + C(g)", DATA, 0.37))


def test_exp10_is_a_power_of_ten():
    found = fit("quantreg", "y ~ exp10(x / 5)", DATA)
    assert_same_numbers(found, fit("quantreg", "y ~ I(10 ** (x / 5))", DATA))


@each_estimator
def test_a_term_that_fills_in_missing_values_keeps_their_rows(name):
    data = DATA.assign(x=DATA.x.mask(DATA.noise > 1))
    ready = data.assign(filled=data.x.fillna(0), absent=data.x.isna())
    found = fit(name, "y ~ x.fillna(0) + x.isna() + [d ~ z]", data)
    expected = fit(name, "y ~ filled + absent + [d ~ z]", ready)
    assert_same_numbers(found, expected)
    assert_allclose(found.predict(data[:40]), expected.predict(ready[:40]), equal_nan=False)


def test_rows_that_stay_missing_are_dropped():
    data = DATA.assign(a=DATA.x.mask(DATA.noise > 0), b=DATA.x.mask(DATA.z > 0))
    found = jaxqr.quantreg("y ~ a.fillna(b)", data)
    assert found.nobs == (data.a.notna() | data.b.notna()).sum()
    assert found.predict(data).isna().sum().item() == ROWS - found.nobs
    assert jaxqr.quantreg("y ~ a.fillna(0) + I(a > 0)", data).nobs == data.a.count()
    text = data.assign(s=pd.Series(np.where(data.x > 0, "up", None)))
    assert jaxqr.quantreg("y ~ s.fillna('down')", text, 0.37).tidy().term[1].endswith("[T.up]")


@pytest.mark.parametrize("name", NAMES[1:5])
@pytest.mark.parametrize("controls", ["x", "x + np.log(size)", "x + I((spend / size)**2)"])
def test_a_ratio_may_share_its_denominator(name, controls):
    data = DATA.assign(spend=DATA.d * DATA["size"], grant=DATA.z * DATA["size"])
    square = " + I(z**2)" * ("spend" in controls)
    found = fit(name, f"y ~ {controls} + [I(spend / size) ~ I(grant / size){square}]", data)
    ready = controls.replace("(spend / size)", "d")
    assert_same_numbers(found, fit(name, f"y ~ {ready} + [d ~ z{square}]", data), 1e-6)


@pytest.mark.parametrize("kind", ["date", "datetime64", "time", "period"])
def test_dates_are_no_dummies(kind):
    days = pd.Series(pd.date_range("2020", periods=ROWS, freq="5h"))
    dates = {"date": days.dt.date, "time": days.dt.time, "period": days.dt.to_period("M")}
    data = DATA.assign(day=dates.get(kind, days))
    for term in ("day", "I(day)", "x:day"):
        with pytest.raises(ValueError, match=rf"has the type {kind}.*write C\("):
            jaxqr.quantreg(f"y ~ {term}", data)


def test_many_dates_as_text_are_refused():
    data = DATA.assign(day=[f"2020-01-{1 + row % 25:02}" for row in range(ROWS)])
    with pytest.raises(ValueError, match="'day' holds dates as text"):
        jaxqr.quantreg("y ~ day", data, 0.37)
    assert len(jaxqr.quantreg("y ~ C(day)", data, 0.37).tidy()) == 25


@each_estimator
def test_a_cell_without_rows_gets_no_prediction(name):
    data = DATA.assign(a=np.where(DATA.x > 0, "p", "q"), b=np.where(DATA.z2 > 0, "u", "v"))
    with pytest.warns(jaxqr.FitWarning):
        found = fit(name, "y ~ a*b + [d ~ z]", data.query("a != 'p' or b != 'u'"))
    new = {"a": ["p", "p", "q", "q"], "b": ["u", "v", "u", "v"], "d": 0.0}
    with pytest.warns(jaxqr.FitWarning, match="NaN in 1 of 4 rows"):
        assert found.predict(new).isna().all(axis=1).tolist() == [True, False, False, False]
    assert found.predict().notna().all(axis=None)


def test_an_absorbed_regressor_cannot_be_changed_in_a_prediction():
    data = DATA.assign(founded=DATA.firm % 7)
    with pytest.warns(jaxqr.FitWarning):
        found = jaxqr.mmqr("y ~ x + founded | firm", data)
    assert found.predict(data).notna().all(axis=None)
    with pytest.warns(jaxqr.FitWarning, match="'founded'"):
        assert found.predict(data[:5].assign(founded=9)).isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("name", ["quantreg", "mmqr"])
@pytest.mark.parametrize("coding", ["Treatment(2)", "contr.treatment(base=2)"])
def test_the_chosen_base_is_the_one_dropped(name, coding):
    data = DATA.assign(treat=DATA.firm // 10 % 2, unit=DATA.firm // 10)
    effects = "| unit + t" if name == "mmqr" else "+ C(unit) + C(t)"
    terms = fit(name, f"y ~ treat:C(t, {coding}) {effects}", data, 0.37).tidy().term
    assert [term[-2] for term in terms if term.startswith("treat")] == ["0", "1", "3", "4"]


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_absorbed_columns_may_be_in_the_index_or_be_named_c():
    expected = fit("mmqr", "y ~ x + d | school + t", DATA, cluster="school")
    indexed = DATA.set_index(["school", "t"], drop=False)
    found = fit("mmqr", "y ~ x + d | school + t", indexed, cluster="school")
    assert_same_numbers(found, expected)
    assert_allclose(found.predict(indexed), expected.predict())
    named = DATA.rename(columns={"x": "C", "t": "Q"})
    assert_same_numbers(fit("mmqr", "y ~ C + d | school + Q", named, cluster="school"), expected)


@each_estimator
def test_quantiles_in_single_precision_are_as_written(name):
    found = fit(name, "y ~ x + [d ~ z]", DATA, jnp.array([0.1, 0.5, 0.9]))
    assert found.tidy().filter(like="tau").iloc[:, 0].unique().tolist() == [0.1, 0.5, 0.9]
    assert found.tidy(jnp.float32(0.9)).equals(found.tidy(0.9))


@each_estimator
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_fit_can_be_pickled_and_copied(name, clone):
    import numpy  # noqa: F401

    formula = "y ~ bs(x, df=4) + numpy.sqrt(size) + [d + np.log(d + 9) ~ z + exp(z / 3)]"
    taus = [0.37] * (2 if name in NAMES[1:3] else 1)
    original = getattr(jaxqr, name)(for_estimator(name, formula), DATA, *taus)
    again = clone(original)
    assert again.summary() == original.summary()
    assert again.predict(DATA[:5]).equals(original.predict(DATA[:5]))


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(x^2) + [d ~ z]", r"Write '\*\*'"),
        ("y ~ I(x / (10^3)) + [d ~ z]", r"Write '\*\*'"),
        ("y ~ I(size^x) + [d ~ z]", r"Write '\*\*'"),
        ("y ~ factor(g) + [d ~ z]", r"C\(g\)"),
        ("y ~ as.factor(g) + [d ~ z]", r"C\(g\)"),
        ("y ~ d | z", r"\[d ~ z\]"),
        ("y ~ x + d | x + z", r"\[d ~ z\]"),
        ("y ~ x | d ~ z", r"\[d ~ z\]"),
    ],
)
@each_estimator
def test_habits_from_r_get_advice(name, formula, advice):
    with pytest.raises(ValueError, match=advice):
        fit(name, formula, DATA)


def test_errors_in_a_prediction_give_advice_and_count_its_own_rows():
    found = jaxqr.quantreg("y ~ bs(x, df=4) + np.log(size)", DATA)
    with pytest.raises(ValueError, match="extrapolation='extend'"):
        found.predict({"x": 99.0, "size": 1.0})
    with pytest.raises(ValueError, match="in 1 of 2 rows"):
        found.predict({"x": 0.0, "size": [1.0, -1.0]})
    extended = jaxqr.quantreg("y ~ bs(x, df=4, extrapolation='extend')", DATA)
    assert np.isfinite(extended.predict({"x": 99.0})).all(axis=None)


@pytest.mark.parametrize("seed", range(20))
def test_products_of_numbers_have_formulaics_own_columns_and_names(seed):
    rng = np.random.default_rng(seed)
    factors = ["d", "z2", "g", "np.log(size)", "I(t > 1)", "I(d * d)"]
    crossed = (":".join(rng.choice(factors, rng.integers(1, 4), replace=False)) for _ in range(4))
    right = " + ".join([str(seed % 2), *crossed, *["2.5:firm"] * (seed % 5 == 0)])
    parsed, sample = design.parse_for(f"y ~ {right}", DATA, {}, with_bracket=False)
    matrix = matrices.model_matrix(parsed.terms, sample)
    expected = formulaic.model_matrix(right, DATA, context={"np": np})
    assert matrix.names == list(expected)
    assert_allclose(matrix.values, expected.to_numpy(float), rtol=1e-14)
    assert_allclose(matrix.encoder.encode(DATA[:9])[0], matrix.values[:9], rtol=1e-14)
