"""`jaxqr.read`, which has no formula to tell it where the table is."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pytest

import jaxqr
from tests.reading.files import assert_same, read_frame, saved
from tests.reading.test_delimited import DATA, SAVED, TEXT
from tests.reading.test_formats import workbook

SAMPLES = Path(__file__).with_name("samples")
pytestmark = pytest.mark.filterwarnings("ignore:The (file is not|names of the|last line)")


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("form", [form for form in SAVED if "not in use" not in form])
def test_every_way_of_saving_gives_the_clean_table(tmp_path, form):
    assert_same(jaxqr.read(saved(tmp_path, SAVED[form])), DATA)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("geo,2019,2020\nAT,1.5,2.5\n", {"geo": ["AT"], "2019": [1.5], "2020": [2.5]}),
        ("unit,geo\t2019 \nPC,AT\t1.25 \n", {"unit,geo": ["PC,AT"], "2019": [1.25]}),
        ("total spending\n1,5\n2\n", {"total spending": [1.5, 2]}),
        ("a,b\nx,y\nz,w\n", {"a": ["x", "z"], "b": ["y", "w"]}),
        ("a,a\n1,2\n", {"a.1": [1], "a.2": [2]}),
        ("zip,id\n01234,9007199254740993\n", {"zip": ["01234"], "id": [2**53 + 1]}),
        ("t,y\n2020-12-31,1\n", {"t": [pd.Timestamp("2020-12-31")], "y": [1]}),
    ],
)
def test_the_table_is_found_by_its_shape(text, expected):
    assert jaxqr.read(io.StringIO(text)).to_dict("list") == expected


def test_a_word_among_numbers_leaves_text_that_no_fit_takes():
    text = "y,x\n1,2\n2,refused\n3,5\n4,7\n"
    with pytest.warns(UserWarning, match="line 3 has 'refused'.*missing='refused'"):
        data = jaxqr.read(io.StringIO(text))
    with pytest.raises(ValueError, match="line 3 has 'refused'"):
        jaxqr.quantreg("y ~ x", data)
    assert values(jaxqr.read(io.StringIO(text), missing="refused").x) == [2, None, 5, 7]
    assert list(jaxqr.read(io.StringIO(text), columns=["y"])) == ["y"]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("a;b\n1,234;7\n", {}, "decimal='point'"),
        ("1,2\n3,4\n", {}, "No row names the columns"),
        (TEXT, {"columns": "incme"}, "No row names any of the columns 'incme'"),
        (TEXT, {"columns": ["y", "incme"]}, "Did you mean 'income'"),
        (TEXT, {"decimal": "dot"}, "decimal must be"),
        (TEXT, {"delimiter": "::"}, "one character"),
        (TEXT, {"encoding": "nonesuch"}, "an encoding such as"),
        (TEXT, {"table": "a"}, "table is for an archive"),
        (TEXT, {"date_format": "%d/%m/%Y"}, "No column fits"),
        ('[{"y": 1}]', {}, "This is JSON"),
        ("<!DOCTYPE html>\n<p>Not found", {}, "a web page"),
        (b"\x80\x04\x95", {}, "a pickle"),
        (bytes(range(256)), {}, "not delimited text"),
    ],
)
def test_errors_name_the_argument(tmp_path, content, settings, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.read(saved(tmp_path, content), **settings)


def test_the_sheet_must_be_named_if_several_hold_tables(tmp_path):
    path = workbook(tmp_path / "a.xlsx", old=DATA[:5], new=DATA.round(10))
    with pytest.raises(ValueError, match=r"'old', 'new'.*with sheet"):
        jaxqr.read(path)
    assert_same(jaxqr.read(path, sheet="new"), DATA.round(10))


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return file.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("folder/data")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped(data=content, README_txt="About", _DS_Store="x"),
    "tar": tarred,
}


@pytest.mark.parametrize("packer", PACKERS)
def test_any_format_may_be_compressed(tmp_path, packer):
    assert_same(read_frame(saved(tmp_path, PACKERS[packer](TEXT.encode()))), DATA)
    DATA.to_stata(stata := io.BytesIO(), write_index=False, version=118)
    assert_same(jaxqr.read(saved(tmp_path, PACKERS[packer](stata.getvalue()))), DATA)


def test_an_archive_of_several_tables_needs_a_name(tmp_path):
    path = saved(tmp_path, zipped(old_csv="y\n1\n", new_csv=TEXT))
    with pytest.raises(ValueError, match=r"'old.csv', 'new.csv'.*--table"):
        read_frame(path)
    assert_same(read_frame(path, table="new.csv"), DATA)


def test_what_unpacks_to_more_than_the_memory_is_refused(tmp_path):
    with jaxqr.resources(memory=2**20), pytest.raises(MemoryError, match="Unpacked"):
        jaxqr.read(saved(tmp_path, gzip.compress(b"0\n" * 2**20)))


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TEXT.encode()))))
    assert_same(read_frame(Path("-")), DATA)


@pytest.mark.parametrize("name", ["data.rds", "workspace.RData", "data.sav", "data.sas7bdat"])
def test_files_that_r_wrote(name):
    data = jaxqr.read(SAMPLES / name, table="data" if "RData" in name else None)
    assert values(data.y) == [1.5, None, 3, 4]
    assert values(data.k) == [1, None, 3, 4]
    assert values(data.s) == ["NA", None, 'say "é", twice', "none"]
    assert values(data.day.dt.strftime("%F")) == ["2020-01-01", None, "2020-03-01", "2021-01-01"]
    if "sas" not in name:
        assert values(data.f) == ["low", "high", None, "low"]
        assert list(data.f.cat.categories) == ["low", "high"]


def test_columns_of_r_with_classes_of_their_own():
    data = jaxqr.read(SAMPLES / "data.rds")
    assert values(data.scaled) == [-2, -1, 0, 3]
    assert values(data.answer) == ["no", "yes", None, "maybe"]
    assert values(data.long) == [2**53 + 1, None, 1, -1]


def test_the_formula_or_a_name_chooses_among_data_frames():
    assert list(read_frame(SAMPLES / "workspace.RData", "a ~ 1").a) == [1, 2]
    with pytest.raises(ValueError, match=r"'data', 'other'.*with table"):
        jaxqr.read(SAMPLES / "workspace.RData")


@pytest.mark.parametrize(("name", "library"), [("data.rds", "rdata"), ("data.sav", "pyreadstat")])
def test_a_missing_library_is_named_with_its_command(name, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        jaxqr.read(SAMPLES / name)


def test_a_date_format_is_obeyed_for_stored_numbers(tmp_path):
    pd.DataFrame({"t": [1022020, 31012020], "y": 1}).to_parquet(path := tmp_path / "a.parquet")
    dates = [pd.Timestamp("2020-02-01"), pd.Timestamp("2020-01-31")]
    assert list(jaxqr.read(path, date_format="%d%m%Y").t) == dates
    first, second = read_frame(path, "y ~ 1", {"time": "t"}, date_format="%d%m%Y").t
    assert first > second


def test_stored_dates_stay_dates(tmp_path):
    data = pd.DataFrame({"y": np.arange(6.0), "day": pd.date_range("2020", periods=6).date})
    data.to_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.parquet", workbook(tmp_path / "a.xlsx", data=data)):
        with pytest.raises(ValueError, match="'day' has the type datetime64"):
            jaxqr.quantreg("y ~ day", read_frame(path, "y ~ day"))
