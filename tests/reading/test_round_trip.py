"""A frame that is written in any format, and read back, fits to the same numbers."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from numpy.testing import assert_allclose

import jaxqr
from tests.reading.files import read_frame

FORMULA = "y ~ x + count + g"
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "csv.zip": lambda data, path: data.to_csv(path),
    "tsv.gz": lambda data, path: data.to_csv(path, sep="\t", index=False, na_rep="."),
    "txt": lambda data, path: data.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": lambda data, path: data.to_stata(path, version=118),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
    "rds": lambda data, path: rdata.write_rds(path, data.astype({"g": object})),
    "rda": lambda data, path: rdata.write_rda(path, {"d": data.astype({"g": "category"})}),
}


def frame(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300) * 10.0 ** rng.integers(-6, 7)
    levels = rng.choice(["none", "10mg", "a b", "São Paulo", 'x, "y"', "null set", "-"], 3, False)
    data = pd.DataFrame({"x": x, "count": rng.poisson(3, 300), "g": rng.choice(levels, 300)})
    data["y"] = x / x.std() + data["count"] + rng.normal(size=300)
    return data.assign(x=data.x.mask(rng.random(300) < 0.05))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_frame_that_is_read_back_fits_alike(tmp_path, suffix, seed):
    WRITERS[suffix](data := frame(seed), path := tmp_path / f"data.{suffix}")
    expected = jaxqr.quantreg(FORMULA, data, 0.37).tidy()
    for found in (jaxqr.read(path), read_frame(path, FORMULA)):
        table = jaxqr.quantreg(FORMULA, found, 0.37).tidy()
        assert list(table.term) == list(expected.term)
        assert_allclose(table[["estimate", "std_error"]], expected[["estimate", "std_error"]], 1e-8)
