"""Numbers with labels, as Stata and SPSS store them, in Python and on the command line alike."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxqr
from tests.families.every_estimator import NAMES, assert_same_numbers, fit
from tests.reading.test_layouts import both_readings

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(601, 3)), columns=["y", "d", "z"]).assign(
    d=lambda t: t.d + 2 * t.z, g=RNG.choice([8.0, 10, 12, 16], 601)
)
YEARS = {code: f"{code} years" for code in (8, 10, 12, 16)}
LONG = ["12 years", "16 years"]


@pytest.fixture(params=["dta", "sav"])
def written(request, tmp_path):
    def write(data, labels):
        if request.param == "dta":
            data.to_stata(path, write_index=False, value_labels={"g": labels})
        else:
            pyreadstat.write_sav(data, str(path), variable_value_labels={"g": labels})
        return path

    path = tmp_path / f"data.{request.param}"
    return write


@pytest.mark.parametrize(
    ("terms", "on_codes"),
    [
        *((own, own) for own in ("I(g)", "I(g == 10)", "np.log(g)", "C(g > 9)", "I(g * z)")),
        ("g", "C(g)"),
        ("I(g == '10 years')", "I(g == 10)"),
        ("g.isin(['12 years', '16 years'])", "I(g > 10)"),
        ("C(g) + z:I(g)", "C(g) + z:I(g)"),
    ],
)
def test_an_expression_takes_the_codes_unless_it_names_a_label(written, terms, on_codes):
    expected = fit("quantreg", f"y ~ {on_codes}", DATA)
    for data in both_readings(written(DATA, YEARS), f"y ~ {terms}"):
        assert_same_numbers(found := fit("quantreg", f"y ~ {terms}", data), expected)
        for new in (data[:9], DATA[:9]):
            pd.testing.assert_frame_equal(found.predict(new), expected.predict(DATA[:9]))


def test_the_callers_list_of_labels_counts_too(written):
    data = pickle.loads(pickle.dumps(jaxqr.read(written(DATA, YEARS))))
    found = jaxqr.quantreg("y ~ g.isin(LONG)", data, 0.37)
    assert_same_numbers(found, jaxqr.quantreg("y ~ I(g > 10)", DATA, 0.37))


@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_takes_the_codes(written, name):
    formula, data = "y ~ I(g) + I(g**2) + [d ~ z]", jaxqr.read(written(DATA, YEARS))
    assert_same_numbers(*(fit(name, formula, own, weights="g") for own in (data, DATA)))


@pytest.mark.parametrize(
    "labels",
    [
        {99: "other"},
        {98: "Refused", 99: "Refused"},
        {-1: "not in the panel"},
        {17: "Don't know"},
        {**YEARS, 99: "other"},
    ],
    ids=str,
)
def test_a_code_that_may_mean_missing_stops_a_fit_until_a_flag_settles_it(written, labels):
    odd = [code for code in labels if code not in YEARS]
    data = DATA.assign(g=[*odd * 20, *DATA.g[20 * len(odd) :]])
    path, formula = written(data, labels), "y ~ I(g)"
    for found in both_readings(path, "y ~ I(g) + z"):
        with pytest.raises(ValueError, match=rf"{odd[0]} = .*no answer.*missing"):
            fit("quantreg", formula, found)
        assert_same_numbers(fit("quantreg", "y ~ z | g", found), fit("quantreg", "y ~ z | g", data))
    answers = [labels[odd[0]]], list(map(str, odd)), [""]
    for missing, expected in zip(answers, [data[20 * len(odd) :]] * 2 + [data], strict=True):
        for found in both_readings(path, formula, missing=missing):
            assert_same_numbers(fit("quantreg", formula, found), fit("quantreg", formula, expected))


def test_labels_at_the_ends_of_a_scale_leave_numbers(written):
    scale = DATA.assign(g=np.arange(601.0) % 11)
    with warnings.catch_warnings(action="error"):
        data = jaxqr.read(written(scale, {0: "left", 10: "right"}))
    assert list(data.g) == list(scale.g)


def test_a_code_beyond_a_labelled_scale_is_asked_about(written):
    labels = {1: "never", 2: "seldom", 3: "often", 4: "always", 8: "weiss nicht"}
    data = jaxqr.read(written(DATA.assign(g=np.resize(list(labels), 601).astype(float)), labels))
    with pytest.raises(ValueError, match="8 = 'weiss nicht'"):
        fit("quantreg", "y ~ I(g)", data)


def test_a_labelled_zero_is_a_number(written):
    hours = DATA.assign(g=np.resize([0.0, *range(10, 60)], 601))
    assert list(jaxqr.read(written(hours, {0: "did not work"})).g) == list(hours.g)
