"""Data from polars, and results in notebooks and in maketables."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import maketables
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxqr
from jaxqr._data.frames import as_frame
from tests.datasets import treated

TAUS = [0.25, 0.5, 0.75]
DATA = treated()
SAVED = Path(__file__).parents[1] / "saved" / "version_1"
ABSENT = DATA.index % 300 == 5
WORDS = np.array(["mid", "low", "top"])[DATA.w - 1]


def with_gaps(values):
    return [None if absent else value for value, absent in zip(values, ABSENT, strict=True)]


@pytest.mark.parametrize(
    ("terms", "values", "ours", "theirs"),
    [
        ("x + g", (DATA.d > 0).tolist(), pl.Boolean, "boolean"),
        ("x + I(g**9)", DATA.w.tolist(), pl.Int8, "Int8"),
        ("x + g", DATA.dose.tolist(), pl.Float64, "Float64"),
        ("C(g)", DATA.w.tolist(), pl.Int64, "Int64"),
        ("g", WORDS.tolist(), pl.String, "string"),
        ("g", WORDS.tolist(), pl.Categorical, "category"),
        (
            "g",
            WORDS.tolist(),
            pl.Enum(["top", "unused", "mid", "low"]),
            pd.CategoricalDtype(["top", "mid", "low"]),
        ),
    ],
)
def test_polars_and_nullable_columns_equal_plain_ones(terms, values, ours, theirs):
    plain = DATA.assign(g=values)[~ABSENT]
    if isinstance(theirs, pd.CategoricalDtype):
        plain = plain.astype({"g": theirs})
    wanted = jaxqr.quantreg(f"y ~ {terms}", plain, TAUS)
    polars = pl.from_pandas(DATA).with_columns(g=pl.Series(with_gaps(values), dtype=ours))
    for data in (polars, DATA.assign(g=pd.array(with_gaps(values), theirs))):
        fit = jaxqr.quantreg(f"y ~ {terms}", data, TAUS)
        assert_frame_equal(fit.tidy(), wanted.tidy())
        assert_allclose(fit.predict(data), wanted.predict().reindex(DATA.index))


def test_long_identifiers_stay_apart_and_odd_columns_do_no_harm():
    data = pl.from_pandas(DATA).with_columns(
        school=pl.Series(with_gaps((DATA.school + 2**60).tolist())),
        wide=pl.col("w").cast(pl.Int128),
        nested=pl.concat_list("x", "z"),
        empty=None,
        things=pl.Series([object()] * len(DATA), dtype=pl.Object),
    )
    assert "(60 clusters)" in jaxqr.quantreg("y ~ x + wide", data, TAUS, cluster="school").summary()


def test_an_arrow_table_is_read():
    table = pa.table({"n": [1, None], "g": pa.array(["b", "a"]).dictionary_encode()})
    wanted = pd.DataFrame({"n": pd.array([1, None]), "g": pd.Categorical(["b", "a"])})
    assert_frame_equal(as_frame(table), wanted)


def test_a_lazy_frame_and_a_column_from_outside_are_refused():
    data = pl.from_pandas(DATA)
    with pytest.raises(TypeError, match=r"\.collect\(\)"):
        jaxqr.quantreg("y ~ x", data.lazy())
    outside = data["z"]  # noqa: F841
    with pytest.raises(ValueError, match="may not line up"):
        jaxqr.quantreg("y ~ x + I(outside)", data)


def test_neither_package_is_imported():
    code = "import jaxqr, sys; jaxqr.load, jaxqr.quantreg, jaxqr.compare; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"polars", "maketables", "matplotlib"} & set(done.stdout.split())


@pytest.mark.parametrize("tau", [TAUS, [0.5] * 3])
def test_names_stay_text_in_a_notebook(tau):
    name = "<i>R&D</i>"
    data = DATA.assign(**{name: DATA.z, "<b>": 0})
    with pytest.warns(jaxqr.FitWarning, match="Dropped"):
        fit = jaxqr.quantreg(f"y ~ x + `{name}` + `<b>`", data, tau)
    page = ElementTree.fromstring(fit._repr_html_().replace("<br>", " "))
    assert not {"i", "b"} & {element.tag for element in page.iter()}
    assert name in [cell.text for cell in page.iter("th")]
    assert f"{fit.tidy().estimate[5]:#.4g}" in [cell.text for cell in page.iter("td")]
    assert "Warning: Dropped '<b>'" in "".join(page.itertext())


def test_maketables_has_a_column_for_each_quantile():
    fits = [jaxqr.load(SAVED / f"{kind}.jaxqr") for kind in ("mmqr", "structural", "estimates")]
    table = maketables.ETable(fits, coef_fmt="b:.3f (se:.3f)").df.droplevel(0)
    rows = pd.concat(fit.tidy().query("term == 'dose'") for fit in fits)
    wanted = [f"{row.estimate:.3f} ({row.std_error:.3f})" for row in rows.itertuples()]
    assert table.loc["dose"].tolist() == wanted
    assert table.loc["Quantile"].tolist()[:3] == ["0.25", "0.5", "0.75"]
    assert set(table.loc["Observations"]) == {"1,500"}
    assert table.loc["school"].tolist()[2:4] == ["x", "-"]
    assert set(table.columns.get_level_values(0)) == {"dosed"}
    assert fits[0].__maketables_stat__("se_type") == "robust"
    assert fits[1].__maketables_coef_table__.index[0] == "dose@(0.25, 0.25)"
