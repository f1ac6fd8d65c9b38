import numpy as np
import pandas as pd
import pytest

from tests.reading.files import assert_same, clean, read_frame

# Writers of workbooks keep fewer digits than a float has.
DATA = clean().round(10)


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, frame in sheets.items():
            pd.DataFrame([["A title"]]).to_excel(writer, sheet_name=name, header=False, index=False)
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return path


def test_the_sheet_with_the_columns_is_found(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=pd.DataFrame({"y": ["the outcome"]}), data=DATA)
    assert_same(read_frame(path), DATA)


def test_two_such_sheets_need_the_flag(tmp_path):
    path = workbook(tmp_path / "a.xlsx", old=DATA[:5], new=DATA)
    with pytest.raises(ValueError, match=r"'old', 'new'.*--sheet"):
        read_frame(path)
    with pytest.raises(ValueError, match="no sheet 'newer'"):
        read_frame(path, sheet="newer")
    assert_same(read_frame(path, sheet="new"), DATA)


def test_a_sheet_may_mix_numbers_and_text(tmp_path):
    data = pd.DataFrame({"y": [1.234, "2,5", "NA", 0], 2020: [0, 1, "1", 0], "z": [1, 2, "?", 4]})
    path = workbook(tmp_path / "a.xlsx", data=data)
    expected = pd.DataFrame({"y": [1.234, 2.5, np.nan, 0], "2020": [0, 1, 1, 0]})
    assert_same(read_frame(path, "y ~ C(`2020`)"), expected)
    with pytest.raises(ValueError, match=r"row 6 has '\?'"):
        read_frame(path, "y ~ z")


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    data = pd.DataFrame(
        {
            "y": ["1.5", "NA", "-99"],
            "g": pd.Categorical(["low", "high", None], ["low", "high"]),
            "b": pd.array([True, None, False]),
            "id": pd.array([2**60, 2**60 + 1, None]),
        }
    )
    data.set_index("id").rename(columns={"y": " y "}).to_parquet(tmp_path / "a.parquet")
    found = read_frame(tmp_path / "a.parquet", "y ~ g + b | id", missing=["-99"])
    assert_same(found, data.assign(y=[1.5, np.nan, np.nan]))
    assert list(found.g.cat.categories) == ["low", "high"]


@pytest.mark.parametrize("version", [114, 118])
def test_stata_is_known_by_its_content(tmp_path, version):
    data = DATA.rename(columns={"città": "city"})
    data.to_stata(tmp_path / "a.csv", write_index=False, version=version)
    assert_same(read_frame(tmp_path / "a.csv", "y ~ income + city"), data)
    with pytest.raises(ValueError, match="--sheet is for a workbook"):
        read_frame(tmp_path / "a.csv", sheet="a")


@pytest.fixture
def labelled(tmp_path):
    data = {"d": [0, 1, 1, 0], "g": [3, 1, 2, np.nan], "age": [30, 99, 41, 52], "k": [1, 2, 3, 3]}
    labels = {
        "d": {0: "no", 1: "yes"},
        "g": {1: "low", 2: "middle", 3: "high"},
        "age": {99: "refused"},
        "k": {1: "same", 2: "same", 3: "other"},
    }
    pd.DataFrame(data).to_stata(tmp_path / "a.dta", value_labels=labels)
    return tmp_path / "a.dta"


def test_value_labels_name_the_dummies_in_the_order_of_their_codes(labelled):
    found = read_frame(labelled, "d ~ C(g) + C(k)")
    assert list(found.g.cat.categories) == ["low", "middle", "high"]
    assert list(found.g.dropna()) == ["high", "low", "middle"]
    assert (list(found.d), found.k.nunique()) == ([0, 1, 1, 0], 3)
