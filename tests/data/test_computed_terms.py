"""A term that the formula computes equals the same column, made beforehand from all rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.data.test_labels import panel
from tests.families.every_estimator import NAMES, assert_same_numbers, fit

GAPS = np.random.default_rng(1).random(720) < 0.25
DATA = panel(0).assign(g=["a", "b", "c", "d", "e"] * 144)
REGIONS, SHIFT = {"a": "north", "b": "south", "c": "south", "d": "east"}, 9
each_estimator = pytest.mark.parametrize("name", NAMES)


def previous(values, unit):
    return values.groupby(unit).shift().fillna(0)


def named(name, formula, data, **options):
    """The formula finds this file's functions and constants in its caller."""
    plain = formula.replace("[d ~ z]", "d") if name in ("quantreg", "mmqr") else formula
    taus = [0.37] * (1 + (name in NAMES[1:3]))
    return getattr(jaxqr, name)(plain, data, *taus, **options)


def assert_as_ready_made(name, term, column, data, ready="made", **options):
    found = named(name, f"y ~ {term} + [d ~ z]", data, **options)
    made = data.assign(made=column)
    expected = named(name, f"y ~ {ready} + [d ~ z]", made, **options)
    assert found.nobs == expected.nobs
    assert_same_numbers(found, expected)
    assert_allclose(found.predict(), expected.predict(), equal_nan=False)
    assert_allclose(found.predict(data), expected.predict(made))
    return found, expected


@each_estimator
@pytest.mark.parametrize("gap", ["y", "weight", "cluster"])
def test_a_lag_sees_the_rows_that_are_dropped(name, gap):
    data = DATA.assign(weight=1.0, cluster=DATA.firm)
    data[gap] = data[gap].mask(GAPS, 0 if gap == "weight" else np.nan)
    options = {"weights": "weight", "cluster": "cluster"}
    assert_as_ready_made(name, "previous(x, firm)", previous(data.x, data.firm), data, **options)


@pytest.mark.parametrize(
    ("term", "column", "ready"),
    [
        ("x.cumsum()", DATA.x.cumsum(), "made"),
        ("I(x - x.min())", DATA.x - DATA.x.min(), "made"),
        ("x.diff().fillna(0)", DATA.x.diff().fillna(0), "made"),
        ("poly(previous(x, firm), 3)", previous(DATA.x, DATA.firm), "poly(made, 3)"),
        ("I(center(previous(x, firm))**2)", previous(DATA.x, DATA.firm), "I(center(made)**2)"),
        ("C(pd.qcut(x, 3))", pd.qcut(DATA.x, 3), "made"),
        ("C(g.shift())", DATA.g.shift(), "made"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_term_that_reads_other_rows_sees_them_all(term, column, ready):
    data = DATA.assign(y=DATA.y.mask(GAPS | (DATA.x == DATA.x.min())))
    assert_as_ready_made("quantreg", term, column, data, ready)


@pytest.mark.parametrize(
    "term",
    ["np.clip(x, *np.percentile(x, [5, 95]))", "I(x > np.median(x))", "I(x - x.values.mean())"],
)
def test_a_statistic_does_not_see_its_own_columns_gaps(term):
    data = DATA.assign(x=DATA.x.mask(GAPS))
    assert_same_numbers(*(fit("quantreg", f"y ~ {term}", own) for own in (data, data.dropna())))


def test_a_lag_sees_its_own_columns_gaps():
    data = DATA.assign(x=DATA.x.mask(GAPS))
    made = previous(data.x, data.firm).mask(GAPS)
    assert_as_ready_made("quantreg", "previous(x, firm)", made, data)


def test_a_lag_sees_a_row_that_is_alone_in_its_level():
    data = DATA.assign(year=DATA.year.mask(GAPS, 100 + np.arange(720)), made=DATA.x.cumsum())
    found, expected = (fit("mmqr", f"y ~ {x} | year", data) for x in ("x.cumsum()", "made"))
    assert_same_numbers(found, expected)


def test_a_lag_stays_under_a_policy_and_is_refused_in_other_data():
    data = DATA.assign(y=DATA.y.mask(GAPS))
    fits = assert_as_ready_made("quantreg", "previous(x, firm)", previous(data.x, data.firm), data)
    assert_same_numbers(*(own.counterfactual({"d": lambda t: t.d + 0.1}, 0.5) for own in fits))
    with pytest.raises(ValueError, match="depends on the other rows"):
        fits[0].predict(data[:100])
    with pytest.raises(ValueError, match="depends on the other rows"):
        fits[0].counterfactual({"x": lambda t: t.x + 0.1})


def test_a_term_need_not_take_the_dropped_rows_unless_it_reads_them():
    data = DATA.assign(x=DATA.x.mask(GAPS), g=DATA.g.mask(GAPS))
    for term in ("x.astype(int)", "g.map(lambda s: s[0] < 'c')", "C(year.astype(int))"):
        assert_same_numbers(*(fit("quantreg", f"y ~ x + {term}", t) for t in (data, data.dropna())))
    with pytest.raises(ValueError, match="cannot be evaluated"):
        fit("quantreg", "y ~ x.astype(int).cumsum()", data)


@each_estimator
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("C(pd.cut(x, [-9, -0.5, 0.2, 1]))", pd.cut(DATA.x, [-9, -0.5, 0.2, 1])),
        ("pd.cut(x, [-20, -9, 0, 1])", pd.cut(DATA.x, [-20, -9, 0, 1])),
        ("C(g.map(REGIONS))", DATA.g.map(REGIONS)),
        ("g.map(REGIONS)", DATA.g.map(REGIONS)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_row_without_a_category_is_dropped(name, term, column):
    found, _ = assert_as_ready_made(name, term, column, DATA)
    assert found.nobs == column.count()
    assert found.predict(DATA[column.isna()]).isna().all(axis=None)


def test_a_policy_cannot_take_rows_out_of_every_category():
    found = jaxqr.quantreg("y ~ C(pd.cut(x, [-9, 0, 9]))", DATA, 0.37)
    with pytest.raises(ValueError, match="cannot predict"):
        found.counterfactual({"x": lambda t: t.x + 8})


def test_a_level_that_the_list_leaves_out_is_refused():
    with pytest.raises(ValueError, match=r"does not list: 'c', 'd', 'e'"):
        jaxqr.quantreg("y ~ C(g, levels=['a', 'b'])", DATA)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("x.map(lambda v: np.log(v + SHIFT))", np.log(DATA.x + SHIFT)),
        ("x.fillna(0).clip(0, 1)", DATA.x.clip(0, 1)),
        ("`x`.abs().pow(2).values", DATA.x**2),
        ("np.array([np.exp(v) for v in x])", np.exp(DATA.x)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_lambdas_and_chains_of_calls(term, column):
    assert_as_ready_made("quantreg", term, column, DATA)


@pytest.mark.parametrize("knots", ["knots=", "None, "])
@pytest.mark.parametrize("basis", ["bs", "cr"])
def test_listed_knots_count_against_the_limit(basis, knots):
    with pytest.raises(ValueError, match="limit is 1,000"):
        jaxqr.quantreg(f"y ~ {basis}(x, {knots}np.linspace(-1, 1, 1001).tolist())", DATA)


def test_a_term_may_be_named_as_it_was_typed():
    found = jaxqr.quantreg('y ~ I(x**2) + z:I(g=="a")', DATA, [0.3, 0.6])
    for typed, name in (("I(x**2)", "I(x ** 2)"), ('z:I(g=="a")', "z:I(g == 'a')")):
        expected = found.coef().xs(name, level="term")
        assert_allclose(found.delta(lambda b, typed=typed: b[typed]).coef(), expected)
        assert found.covariance(typed).equals(found.covariance(name))
        assert len(np.ravel(found.plot(typed))[0].lines) > 0


@pytest.mark.parametrize(
    ("made", "changed"),
    [
        (lambda t: t.a**2, "a"),
        (lambda t: t.a**2, "made"),
        (lambda t: (t.a**3 / 100).astype("float32"), "a"),
        (lambda t: (t.a - 4) ** 2, "a"),
        (lambda t: np.log(t.a), "a"),
        (lambda t: t.a * t.year, "a"),
        (lambda t: t.a * t.post, "a"),
        (lambda t: (t.a - 4) * (t.year - 5), "a"),
        (lambda t: np.log(t.a).round(4), "a"),
    ],
)
@pytest.mark.parametrize("name", ["quantreg", "mmqr", "control_variate"])
def test_a_policy_may_not_leave_a_stored_square_behind(name, made, changed):
    data = DATA.assign(a=DATA.x + 5, post=DATA.year > 5).assign(made=made)
    found = fit(name, "y ~ a + year + made + [d ~ z]", data)
    with pytest.raises(ValueError, match=r"'made' is computed from 'a'"):
        found.counterfactual({changed: lambda t: t[changed] * 1.01})


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
def test_a_policy_that_moves_both_equals_the_term():
    data = DATA.assign(square=DATA.x**2, high=DATA.z > 0, top=DATA.z > 1)
    policy = {"x": lambda t: t.x + 0.1, "square": lambda t: t.x**2}
    found = fit("quantreg", "y ~ x + square", data).counterfactual(policy, 0.5)
    expected = fit("quantreg", "y ~ x + I(x**2)", data).counterfactual({"x": policy["x"]}, 0.5)
    assert_same_numbers(found, expected)
    # One dummy is the product of itself and one in which it is nested.
    assert fit("quantreg", "y ~ x + high + top", data).counterfactual({"high": 1}, 0.5).nobs == 720


def test_a_product_may_be_set_by_itself_but_not_left_behind_a_factor():
    data = DATA.assign(high=1 * (DATA.z > 0), post=1 * (DATA.year > 5)).eval("both = high * post")
    found = fit("quantreg", "y ~ x + C(high) + post + both", data)
    assert np.isfinite(found.counterfactual({"both": 0}, 0.5).coef()).all()
    with pytest.raises(ValueError, match="'both' is computed from"):
        found.counterfactual({"high": 0})
