import csv
import gzip
import unicodedata

import pandas as pd
import pytest

from tests.reading.files import assert_same, clean, read_frame, read_with_notes, saved

DATA = clean()
TEXT = DATA.to_csv(index=False, lineterminator="\n")


def as_text(frame=DATA, **settings):
    return frame.to_csv(index=False, lineterminator="\n", **settings)


def grouped(group, mark, sep):
    signs = str.maketrans({",": group, ".": mark})
    income = [f"{value:,.2f}".translate(signs) for value in DATA.income]
    return as_text(DATA.assign(income=income), sep=sep, decimal=mark)


SAVED = {
    "plain": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: TEXT.encode(name) for name in ("utf-32", "cp1252", "mac_roman")},
    "accents apart": unicodedata.normalize("NFD", TEXT),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    **{f"delimiter {sep!r}": as_text(sep=sep) for sep in ";\t|"},
    "aligned": as_text(sep=" ", na_rep="NA").replace("\n", " \n  ").replace(' "', '   "'),
    "sep line": "sep=:\n" + as_text(sep=":"),
    "all quoted": as_text(quoting=csv.QUOTE_ALL),
    "decimal comma": as_text(sep=";", decimal=","),
    "quoted decimal comma": as_text(decimal=","),
    "thousands commas": grouped(",", ".", ","),
    "thousands points": grouped(".", ",", ";"),
    "thousands spaces": grouped("\u202f", ",", ";"),
    "thousands apostrophes": grouped("'", ".", ";"),
    "currency": as_text(DATA.assign(income=DATA.income.map("${:,.2f}".format))),
    "minus sign": TEXT.replace("-", "\u2212"),
    **{f"missing {text}": as_text(na_rep=text) for text in (".", ".b", "NA", "n.a.", "#DIV/0!")},
    "blank rows": TEXT.replace("\n", "\n\n  \n,,\n"),
    "title": 'Survey of y and income\n"Wave 3", 2020\ny,the outcome\n\n' + TEXT,
    "group names": "money,,place\n" + TEXT,
    "footnote": TEXT + "\nSource: the census\nSee the notes,,\n",
    "total": TEXT + "Total,123,\n",
    "spaces": TEXT.replace("y,income,", " y , income\xa0,").replace("Genève", " Genève "),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "trailing delimiter below the header": TEXT.replace("\n", ",\n").replace(",\n", "\n", 1),
    "row names": DATA.to_csv(),
    "awkward columns not in use": as_text(DATA.assign(a="1,234", b=[1, "x"] * 6)).replace(
        ",a,b", ",a,a"
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_table(tmp_path, form):
    assert_same(read_frame(saved(tmp_path, SAVED[form])), DATA)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["доход", "Москва", "Новосибирск"]),
        ("cp1250", ["příjem", "Plzeň", "Třebíč"]),
        ("cp932", ["所得", "東京都", "ソフト表"]),
    ],
)
def test_code_pages_are_guessed_aloud_or_given(tmp_path, encoding, words):
    data = pd.DataFrame({words[0]: [1.5, 2.5], "g": words[1:]})
    path = saved(tmp_path, as_text(data).encode(encoding))
    found, (note,) = read_with_notes(path, f"{words[0]} ~ g")
    assert_same(found, data)
    assert "--encoding" in note
    found, notes = read_with_notes(path, "g ~ 1", encoding=encoding)
    assert (list(found.g), notes) == (words[1:], [])


def test_an_odd_delimiter_needs_its_flag(tmp_path):
    path = saved(tmp_path, as_text(sep="~").replace(" ", "_"))
    with pytest.raises(ValueError, match="--delimiter"):
        read_frame(path)
    assert_same(read_frame(path, "y ~ income", delimiter="~"), DATA[["y", "income"]])


def test_one_column_may_have_decimal_commas(tmp_path):
    assert list(read_frame(saved(tmp_path, "y\n1,5\n2\n"), "y ~ 1").y) == [1.5, 2]


def test_a_total_is_left_out_aloud_unless_it_is_a_category(tmp_path):
    _, (note,) = read_with_notes(saved(tmp_path, "g,y\na,1\nb,2\nTotal,3\n"), "y ~ 1")
    assert "line, 4, starts with 'Total'" in note
    assert len(read_frame(saved(tmp_path, "g,y\nTotal,1\nb,2\nTotal,3\n"), "y ~ 1")) == 3


def test_a_misspelt_name_leaves_the_others_to_choose_from(tmp_path):
    assert list(read_frame(saved(tmp_path, TEXT), "y ~ incme")) == list(DATA)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("y,x\n", "no rows"),
        ("1,2\n3,4\n", "No row names any of the columns 'y', 'x'"),
        ("y,x,x\n1,2,3\n", "Several columns are named 'x'"),
        ("y,x\n1,2\n1,5,3\n", "Line 3 has 3 fields"),
        ("y,x,z\n1,2,3\n1,5,3,\n", "Line 3 has 4 fields"),
        ("y,x,z\n1,2,3\n1,2", "Line 3 has 2 fields.*cut short"),
        ('y,x,z\n1,2,"a\n3,4,b\n', "quotation mark in line 2"),
        ("y,x\nkg,cm\n1,2\n3,4\n", "line 2 has 'kg'"),
        ("y,x\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
        (bytes(range(256)), "not delimited text"),
        (b"PAR1 and no more", "Parquet"),
        (b"PK\x03\x04 and no more", "workbook"),
        (b"<stata_dta> and no more", "Stata"),
        (b"\x1f\x8b and no more", "gzip"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read_frame(saved(tmp_path, content), "y ~ x")
