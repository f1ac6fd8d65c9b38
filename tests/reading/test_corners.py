"""Each format's own corners read as the program that wrote the file would read them."""

import io
import zipfile
from decimal import Decimal

import pandas as pd
import pyarrow
import pyreadstat
import pytest
from pyarrow import parquet

import jaxqr
from tests.reading.files import read_frame, saved
from tests.reading.test_function import SAMPLES, values

OF_R = {
    "x.1": [1, 2, 3],
    "x.2": [7, 8, 9],
    "series": [10, 20, 30],
    "local": [pd.Timestamp("2020"), None, pd.Timestamp("2021")],
    "with_na": ["a", None, "b"],
    "named": ["a", None, "b"],
    "old": [1, 2, None],
    "text": ["a", "b", None],
    "range": [1, None, None],
    "truth": [True, None, False],
}


@pytest.mark.parametrize("name", OF_R)
def test_a_column_of_r(name):
    assert values(jaxqr.read(SAMPLES / "corners.rds")[name]) == OF_R[name]


@pytest.mark.parametrize(("name", "cause"), [("x", "Several columns"), ("list", "is a list")])
def test_a_column_of_r_that_no_fit_can_take(name, cause):
    with pytest.raises(ValueError, match=cause):
        jaxqr.read(SAMPLES / "corners.rds", columns=[name])


def test_a_row_that_sas_has_deleted_is_gone():
    content = bytearray((SAMPLES / "data.sas7bdat").read_bytes())
    # The file's count of such rows, the page's mark, and the first row's bit.
    content[0x2D10], content[0x3020], content[0x30E4] = 1, 0x80, 0x80
    assert values(jaxqr.read(io.BytesIO(content)).y) == [None, 3, 4]


def test_a_transport_file_of_two_data_sets_is_refused(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"y": [1.0, 2]}), str(path := tmp_path / "a.xpt"))
    content = path.read_bytes()
    with pytest.raises(ValueError, match="several data sets"):
        jaxqr.read(io.BytesIO(content + content[240:]))


@pytest.mark.parametrize("writer", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_durations_do_not_wrap_at_a_day(tmp_path, writer):
    data = pd.DataFrame({"worked": [135_000.0, 48_600, 144_000]})
    writer(data, str(path := tmp_path / "hours"), variable_format={"worked": "TIME8"})
    assert jaxqr.read(path).equals(data)


@pytest.mark.parametrize("shown", ["#DIV/0!", "#NAME?", "Err:502"])
def test_an_error_that_opendocument_stores_as_zero_is_missing(shown):
    def row(*cells):
        kind = '<table:table-cell office:value-type="{}><text:p>{}</text:p></table:table-cell>'
        return f"<table:table-row>{''.join(kind.format(*own) for own in cells)}</table:table-row>"

    zero = 'float" office:value="0"'
    rows = [row(('string"', "a"), ('string"', "b"))]
    rows += [row((zero, "0"), (zero, text)) for text in ("0", shown)]
    with zipfile.ZipFile(file := io.BytesIO(), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>")
        book.writestr("content.xml", f'<table:table table:name="a">{"".join(rows)}</table:table>')
    assert values(jaxqr.read(io.BytesIO(file.getvalue())).b) == [0, None]


def test_an_empty_category_is_missing():
    data = pd.DataFrame({"g": pd.Categorical(["north", "", "-99"])})
    found = jaxqr.read(io.BytesIO(data.to_parquet()), missing=-99).g
    assert (values(found), list(found.cat.categories)) == (["north", None, None], ["north"])


def test_a_stored_range_is_a_column(tmp_path):
    data = pd.DataFrame({"y": [3.0, 1.0]}, pd.RangeIndex(1990, 2000, 5, name="year"))
    path = saved(tmp_path, data.to_parquet())
    assert list(jaxqr.read(path).year) == list(read_frame(path, "y ~ year").year) == [1990, 1995]


@pytest.mark.parametrize("first", [10**15, 10**17, 2**63, 10**20])
def test_long_identifiers_keep_every_digit(tmp_path, first):
    whole = [first + 1, first + 2, None]
    ids = pyarrow.array([own and Decimal(own) for own in whole], pyarrow.decimal128(38, 0))
    parquet.write_table(pyarrow.table({"y": [1, 2, 3], "id": ids}), stored := tmp_path / "a")
    text = saved(tmp_path, f"y,id\n1,{whole[0]}\n2,{whole[1]}\n3,\n")
    for path in (stored, text):
        for data in (jaxqr.read(path), read_frame(path, "y ~ 1 | id"), read_frame(path, "y ~ id")):
            assert [own and int(own) for own in values(data.id)] == whole


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1250", "płaca staż miasto Łódź Kraków Poznań"),
        ("cp1250", "příjem věk město Plzeň Třebíč Brno"),
        ("cp1254", "ücret yaş şehir İstanbul Muğla Çanakkale"),
    ],
)
def test_a_header_in_a_legacy_code_page(encoding, words):
    names, towns = words.split()[:3], words.split()[3:]
    text = ";".join(names) + "".join(f"\r\n{30 + at};{at % 7};{towns[at % 3]}" for at in range(40))
    with pytest.warns(UserWarning, match=encoding[2:]):
        data = jaxqr.read(io.BytesIO(text.encode(encoding)))
    assert (list(data), list(data[names[2]][:3])) == (names, towns)


@pytest.mark.parametrize("power", [11, 17])
def test_identifiers_that_a_spreadsheet_has_shortened_stop_a_fit(tmp_path, power):
    lines = (f"{at % 7},{at % 5},1.2345{at // 6}E+{power}\n" for at in range(30))
    path = saved(tmp_path, "y,x,id\n" + "".join(lines))
    for data in (jaxqr.read(path), read_frame(path, "y ~ x | id")):
        with pytest.raises(ValueError, match="lost their last digits"):
            jaxqr.quantreg("y ~ x | id", data)
