"""Files whose rows or columns could be lost, or shifted, without a word."""

import csv

import pandas as pd
import pytest

import jaxqr
from tests.reading.files import read_frame, read_with_notes, saved
from tests.reading.test_function import SAMPLES, values


def column(tmp_path, cells, formula="y ~ g", **hints):
    path = saved(tmp_path, "y,g\n" + "".join(f"1,{cell}\n" for cell in cells))
    frame, notes = read_with_notes(path, formula, **hints)
    return values(frame.g), " ".join(notes)


@pytest.mark.parametrize("word", ["none", "None", "NONE"])
def test_none_is_a_level_unless_it_stands_among_plain_numbers(tmp_path, word):
    assert column(tmp_path, [word, "10mg", "20mg"]) == ([word, "10mg", "20mg"], "")
    assert column(tmp_path, [word, "1-2", "3+"], "y ~ C(g)")[0] == [word, "1-2", "3+"]
    assert column(tmp_path, [word, "1-2", "3+"])[0] == [word, "1-2", "3+"]
    assert column(tmp_path, [word, "10", "20"], "y ~ C(g)")[0] == [word, "10", "20"]
    with pytest.raises(ValueError, match=f"--missing {word}"):
        column(tmp_path, [word, "10", "20"])


def test_na_among_codes_is_asked_about_and_the_answer_is_obeyed(tmp_path):
    codes = ["NA", "EMEA", "APAC"]
    with pytest.raises(ValueError, match="--missing NA, or --missing '' to keep"):
        column(tmp_path, codes)
    assert column(tmp_path, codes, missing=[""]) == (codes, "")
    assert column(tmp_path, codes, missing=["-99"]) == (codes, "")
    assert column(tmp_path, codes, missing=["NA"]) == ([None, *codes[1:]], "")
    # As R writes it, with quotes around text alone.
    assert column(tmp_path, ["NA", '"EMEA"']) == ([None, "EMEA"], "")


def test_na_among_words_is_missing_aloud(tmp_path):
    found, note = column(tmp_path, ["NA", "Europe"])
    assert found == [None, "Europe"]
    assert "--missing ''" in note
    assert column(tmp_path, ["NA", "NULL", "Europe"], missing=[""])[0] == ["NA", "NULL", "Europe"]


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather", "to_stata"])
def test_text_in_a_typed_file_stays_text(tmp_path, writer):
    texts = ["NA", "EMEA", "NULL", "none", "."]
    getattr(pd.DataFrame({"y": 1.0, "g": texts}), writer)(path := tmp_path / "data")
    assert list(read_frame(path, "y ~ g").g) == list(jaxqr.read(path).g) == texts
    assert values(read_frame(path, "y ~ g", missing=["NA"]).g) == [None, *texts[1:]]


def test_eurostats_colon_and_flags(tmp_path):
    found, note = column(tmp_path, ["20.9 p", ":", ": c", "3.25", "7 be"])
    assert found == [20.9, None, None, 3.25, 7]
    assert "'20.9 p'" in note
    assert column(tmp_path, ["5 s", "7 s"])[0] == ["5 s", "7 s"]


def test_a_very_long_field_is_read_and_the_limit_put_back(tmp_path):
    limit, long = csv.field_size_limit(), "x" * 140_000
    assert column(tmp_path, [long, "b"])[0] == [long, "b"]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y"\n"1" 5 50\n"2" 10 101\n',
        '"x"\t"y"\t"note"\n"1"\t5\t50\t\n"2"\t10\t101\t\n',
        '"x" "y" "note"\n"1" 5 50 \n"2" 10 101 \n',
        '"note" "x" "y"\n"7"  5 50\n"3"  10 101\n',
        '"x","y"\n"Mazda RX4",5,50\n"Fiat 128",10,101\n',
    ],
)
def test_the_row_names_of_r_shift_no_column(tmp_path, text):
    path = saved(tmp_path, text)
    for data in (read_frame(path, "y ~ x"), jaxqr.read(path)):
        assert (list(data.x), list(data.y)) == ([5, 10], [50, 101])


def test_a_table_that_r_wrote_with_its_escapes():
    data = read_frame(SAMPLES / "table.txt", "y ~ k + s", missing=[""])
    assert values(data.k) == [1, None, 3, 4]
    assert list(data.s[2:]) == ['say "é", twice', "none"]


@pytest.mark.parametrize("text", ["x,y\n1,5,\n2,10,\n", "x,y\n7,5,50\n3,10,101\n"])
def test_row_names_that_are_not_evident_need_the_flag(tmp_path, text):
    path = saved(tmp_path, text)
    with pytest.raises(ValueError, match="--row-names"):
        read_frame(path, "y ~ x")
    assert list(read_frame(path, "y ~ x", row_names=True).x) == [5, 10]


def test_row_names_can_be_denied(tmp_path):
    path = saved(tmp_path, "x,y\n1,5,\n2,10,\n")
    assert list(read_frame(path, "y ~ x", row_names=False).y) == [5, 10]


def test_dotted_names_in_functions_are_read(tmp_path):
    path = saved(tmp_path, "y,Sepal.Length,home.state,µg,class\n1,2.5,01,3,4\n2,3.5,1,4,5\n")
    data = read_frame(path, "y ~ np.log(Sepal.Length) + C(home.state) + I(µg * class)")
    assert data.iloc[0].tolist() == [1, 2.5, "01", 3, 4]
