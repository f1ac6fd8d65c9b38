"""Titles, codes, totals and footnotes around a table, in Python and on the command line alike."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxqr
from tests.reading.files import assert_same, read_frame, saved

DATA = pd.DataFrame({"year": np.arange(1990, 2020), "a": np.arange(30) + 0.5, "b": 2.25})
HEAD, *LINES = DATA.to_csv(index=False).splitlines()
TITLES = [
    [],
    ["Table:,Vacancy rates,", "Revised:,03/02/2021 11:00,", ",,"],
    ["Extracted on,2021-02-03", "", "Last updated,2021-01-01", ""],
    ["Unit,Per cent,of a and b", ",,"],
    ["a", "The first of b", ""],
]
FOOTNOTES = [
    [],
    [",,", "Symbols,,", ":,no figure,"],
    ["", "p,provisional"],
    [",,", "1),Break in the series,", "2),Estimate,"],
    [",The last price is that of 1 May,Estimated by the author"],
    ["Total,450,67.5", "Mean,15,2.25", "", "Source: the census"],
]


def both_readings(path, formula="a ~ b + year", **hints):
    with warnings.catch_warnings(action="ignore"):
        return jaxqr.read(path, **hints), read_frame(path, formula, **hints)


def as_workbook(folder, lines):
    def typed(cell):
        return float(cell) if cell.replace(".", "").isdecimal() else cell or None

    rows = [dict(enumerate(map(typed, line.split(",")))) for line in lines]
    cells = pd.DataFrame(rows, dtype=object)
    cells.to_excel(path := folder / "a.xlsx", header=False, index=False)
    return path


@pytest.mark.parametrize("title", TITLES, ids=range(len(TITLES)))
@pytest.mark.parametrize("footnote", FOOTNOTES, ids=range(len(FOOTNOTES)))
def test_titles_and_footnotes_change_nothing(tmp_path, title, footnote):
    lines = [*title, HEAD, *LINES, *footnote]
    for path in (saved(tmp_path, "\n".join(lines)), as_workbook(tmp_path, lines)):
        for data in both_readings(path):
            assert_same(data, DATA)


@pytest.mark.parametrize("last", ["Zambia,,", "Zambia,NA,NA", "Zambia,n.a.,:", "Zambia,3,"])
def test_a_last_row_with_gaps_is_no_footnote(last):
    text = f"land,a,b\nChad,1,2\nMali,3,4\n{last}\n"
    assert len(jaxqr.read(io.StringIO(text))) == 2 + (last != "Zambia,,")


@pytest.mark.parametrize("key", ["1/1/{}", "{}", "{}Q1"])
@pytest.mark.parametrize(
    ("place", "rows"),
    [
        (0, ["Transform:,5,5"]),
        (0, ["factors,1,0", "transform,5,2"]),
        (30, ["Average 1990-2019,15,2"]),
        (0, ["Total,450,67"]),
        (10, ["Subtotal,50,22"]),
    ],
)
def test_a_row_that_may_be_no_observation_is_asked_about(tmp_path, key, place, rows):
    lines = [key.format(line[:4]) + line[4:] for line in LINES]
    path = saved(tmp_path, "\n".join([HEAD, *lines[:place], *rows, *lines[place:]]))
    skip = [place + 2 + at for at in range(len(rows))]
    with pytest.raises(ValueError, match=f"line {skip[0]} starts with '{rows[0][:5]}.*--skip"):
        read_frame(path, "a ~ b")
    with pytest.raises(ValueError, match=rf"skip=\[{skip[0]}"):
        jaxqr.read(path)
    for data in both_readings(path, "a ~ b", skip=skip):
        assert list(data.a) == list(DATA.a)
    for data in both_readings(path, "a ~ b", skip=[0]):
        assert len(data) == 30 + len(rows)


def test_row_names_before_an_empty_last_column_are_asked_about():
    text = DATA.assign(remark=np.nan).to_csv(index_label=False)
    with pytest.raises(ValueError, match="row_names=True"):
        jaxqr.read(io.StringIO(text))
    assert_same(jaxqr.read(io.StringIO(text), row_names=True)[list(DATA)], DATA)


def test_a_column_that_is_not_in_use_settles_the_decimal_mark_for_both(tmp_path):
    path = saved(tmp_path, 'y,x,other\n1,1.234,"0,5"\n2,2.345,"1,25"\n')
    for data in both_readings(path, "y ~ x"):
        assert list(data.x) == [1234, 2345]


@pytest.mark.parametrize("codes", [["01", "02", "10"], [f"1.{at}" for at in range(1, 12)]])
def test_codes_are_the_same_text_for_both(tmp_path, codes):
    path = saved(tmp_path, "y,g\n" + "".join(f"1,{code}\n" for code in codes))
    for data in both_readings(path, "y ~ C(g)"):
        assert list(data.g) == codes


@pytest.mark.parametrize("other", ["BERN", "Bern.", "\uff22ern", "Be rn"])
def test_labels_that_look_alike_stop_a_fit_until_a_flag_settles_them(tmp_path, other):
    towns = ["Bern", "Basel", other, "Bern", "Basel"] * 6
    path = saved(tmp_path, DATA.assign(g=towns, y=np.sin(DATA.a)).to_csv(index=False))
    for data in both_readings(path, "y ~ a + g"):
        for formula, options in (("y ~ g", {}), ("y ~ a | g", {}), ("y ~ a", {"cluster": "g"})):
            with pytest.raises(ValueError, match=f"'Bern' and '{other}' may be one.*spellings"):
                jaxqr.quantreg(formula, data, **options)
        assert jaxqr.quantreg("y ~ a", data).nobs == 30
    for data in both_readings(path, "y ~ g", spellings="merge"):
        assert list(data.g) == [town.replace(other, "Bern") for town in towns]
    for data in both_readings(path, "y ~ g", spellings="keep"):
        assert len(jaxqr.quantreg("y ~ g", data, 0.45).coef()) == 3


@pytest.mark.parametrize("share", [0.03, 0.5, 0.97])
@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Zürich", "Genève", "Bern"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk"]),
        ("mac-roman", ["España", "México", "Perú"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_files_pasted_together_in_two_encodings_split_no_label(tmp_path, encoding, towns, share):
    rows = [f"{np.sin(at):.3f},{towns[at % 3]}\n" for at in range(900)]
    cut, path = int(share * 900), tmp_path / "pasted.csv"
    path.write_bytes(b"y,g\n" + "".join(rows[:cut]).encode(encoding) + "".join(rows[cut:]).encode())
    for data in both_readings(path, "y ~ g"):
        with pytest.raises(ValueError, match="may be one label"):
            jaxqr.quantreg("y ~ g", data)
    for data in both_readings(path, "y ~ g", spellings="merge"):
        assert list(data.g) == list(data.g[:3]) * 300
        assert data.g.nunique() == 3


@pytest.mark.parametrize(
    ("rest", "skip", "count"),
    [
        ("\n" + "6,female,\n" * 5, None, 35),
        ("\n" + "2.5,male,1.2e-06\n" * 5, None, 35),
        ('6,"two\nlines",\n' + "6,male,\n" * 5, None, 36),
        ("6,female,\n" * 5, 31, 34),
        ("nan,male,2\n", None, 31),
        (",Total,30\n", None, 30),
        ("Total,,30\n", 2, 29),
    ],
)
@pytest.mark.filterwarnings("ignore:The last line")
def test_the_end_of_a_table_loses_only_its_total(rest, skip, count):
    text = "wage,sex,dose\n" + "5,male,1\n" * 30 + rest
    assert len(jaxqr.read(io.StringIO(text), skip=skip)) == count


@pytest.mark.parametrize("date", ["{} Q1", "Jan-{}", "1/1/{}"])
@pytest.mark.parametrize("first", ["Transform:", ""])
def test_a_row_of_codes_is_seen_above_any_dates(date, first):
    lines = [HEAD, f"{first},5,5", *(date.format(line[:4]) + line[4:] for line in LINES)]
    with pytest.raises(ValueError, match=r"skip=\[2\]"):
        jaxqr.read(io.StringIO("\n".join(lines)))


def test_a_first_row_without_numbers_is_no_header():
    text = "name,city,kids\nAnn,Rome,n/a\n\nBob,Oslo,n/a\n" + "Cy,Rome,2\n" * 20
    assert list(jaxqr.read(io.StringIO(text))) == ["name", "city", "kids"]
