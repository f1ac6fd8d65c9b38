import numpy as np
import pandas as pd
import pytest

from jaxqr._cli.uses import uses_of
from jaxqr._reading.request import Use
from tests.reading.files import read_with_notes, saved


@pytest.fixture
def read(tmp_path):
    """Save `x` beside `y`, and give back its values, with None for missing, and the notes."""

    def through_a_file(x, formula="y ~ x", y="1", sep=";", **settings):
        text = pd.DataFrame({"y": y, "x": x}).to_csv(index=False, sep=sep)
        frame, notes = read_with_notes(saved(tmp_path, text), formula, **settings)
        return [None if pd.isna(value) else value for value in frame.x], " ".join(notes)

    return through_a_file


def test_uses_follow_the_formula_and_the_options():
    formula = "np.log(`a b`) ~ c.d + C(g, contr.sum) + bs(Q('e'), df=4) + [h ~ I(h > 1)] | f:k"
    assert uses_of(formula, {"cluster": "g", "time": "t"}) == {
        **dict.fromkeys(["a b", "e"], Use.COMPUTED),
        **dict.fromkeys("gfk", Use.LABEL),
        "c.d": Use.TERM,
        "h": Use.TERM | Use.COMPUTED,
        "t": Use.TIME,
    }


@pytest.mark.parametrize("formula", ["y", "y ~ I(x +)", "y ~ `x", "1 ~ 1"])
def test_a_broken_formula_is_named(formula):
    with pytest.raises(ValueError, match="The formula"):
        uses_of(formula, {})


@pytest.mark.parametrize(
    ("text", "sep", "point", "comma"),
    [("1,234", ";", 1234, 1.234), ("1,234", ",", 1234, 1.234), ("1.234", "\t", 1.234, 1234)],
)
def test_an_ambiguous_mark_needs_the_flag(read, text, sep, point, comma):
    with pytest.raises(ValueError, match=rf"'x' has '{text}' in line 3.*--decimal point"):
        read(["7", text], sep=sep)
    assert read(["7", text], sep=sep, decimal="point") == ([7, point], "")
    assert read(["7", text], sep=sep, decimal="comma") == ([7, comma], "")


def test_other_values_settle_the_mark(read):
    assert read(["1,234", "0,123"]) == ([1.234, 0.123], "")
    assert read(["1,234", "1,234,567", "12,34,567"]) == ([1234, 1234567, 1234567], "")
    assert read(["1,234"], y="0,5") == ([1.234], "")
    values, note = read(["1,234"], y="0.5")
    assert values == [1234]
    assert "--decimal" in note


def test_commas_between_fields_mean_a_decimal_point_unless_it_looks_like_thousands(read):
    assert read(["1.234", "2.500"], sep=",") == ([1.234, 2.5], "")
    with pytest.raises(ValueError, match="--decimal"):
        read(["1.200", "800"], sep=",")


@pytest.mark.parametrize(
    ("x", "settings", "message"),
    [
        (["1.5", "2,5"], {}, "mixes decimal marks"),
        (["1.5", "2"], {"decimal": "comma"}, "'1.5' in line 2.*--decimal comma"),
        (["1", "2", "about 3"], {}, "line 4 has 'about 3'.*--missing"),
        (["0"] * 5 + ["no", "refused"], {}, "line 7 has 'no'"),
        (["1", "2", "(3)"], {}, "minus sign"),
        (["1", "2", "3%"], {}, "'3%'"),
        (["1", "2", "10²"], {}, "'10²'"),
        (["1", "2", "1,2,3"], {}, "'1,2,3'"),
        ([f"{n} kg" for n in range(30)], {}, r"30 different texts.*C\(x\)"),
        ([f"id{n}" for n in range(200)], {}, "200 different texts"),
        (["NA", "ZA"], {}, "--missing NA"),
    ],
)
def test_doubtful_values_are_refused(read, x, settings, message):
    with pytest.raises(ValueError, match=message):
        read(x, **settings)


def test_further_missing_values(read):
    x = ["1.5", "-99", "-99.0", "refused", "NA"]
    assert read(x, missing=["-99", "refused"])[0] == [1.5, *[None] * 4]
    assert read(["NA", "ZA", "."], missing=[""])[0] == ["NA", "ZA", None]
    assert read(["NA", "ZA"], missing=["NA"])[0] == [None, "ZA"]
    assert read(["None", "Some", "NA"])[0] == ["None", "Some", None]
    assert read(["", "NA"])[0] == [None, None]


def test_percentages_and_truth_values(read):
    values, note = read(["50%", "12,5 %"])
    assert values == [0.5, 0.125]
    assert "percent" in note
    assert read(["TRUE", "false", "NA"])[0] == [True, False, None]


@pytest.mark.parametrize(
    "labels",
    [["1.1", "1.10"], ["01", "1"], [str(2**60), str(2**60 + 1)], ["1", "2", "x"], ["1,5", "2.5"]],
)
def test_labels_never_merge(read, labels):
    assert list(map(str, read(labels, "y ~ C(x)")[0])) == labels
    assert list(map(str, read(labels, "y ~ 1", options={"cluster": "x"})[0])) == labels


def test_labels_that_are_numbers_sort_as_numbers(read):
    values, _ = read(["10", "2", "2.0", ""], "y ~ C(x)")
    assert list(map(str, values)) == ["10", "2", "2", "None"]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%d%b%Y", "%m.%Y", "%Ym%m", "%Y%m"],
)
def test_dates_order_a_series(read, form):
    order = np.random.default_rng(0).permutation(15)
    dates = pd.date_range("2019-06-01", periods=15, freq="32D")[order]
    values, _ = read(dates.strftime(form), "y ~ 1", options={"time": "x"})
    assert list(pd.Series(values).rank() - 1) == list(order)


def test_dates_with_two_orders_need_the_flag(read):
    arguments, options = (["01/02/2020", "02/01/2020"], "y ~ 1"), {"time": "x"}
    with pytest.raises(ValueError, match=r"two ways.*--date-format"):
        read(*arguments, options=options)
    first, second = read(*arguments, options=options, date_format="%d/%m/%Y")[0]
    assert first > second
    with pytest.raises(ValueError, match="does not fit"):
        read(*arguments, options=options, date_format="%Y")
