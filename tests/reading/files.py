"""A small table, and ways to save and read it."""

import numpy as np
import pandas as pd

from jaxqr._cli.uses import check_bare_terms, uses_of
from jaxqr._data.messages import for_command_line
from jaxqr._reading.files import read
from jaxqr._reading.request import Hints

FORMULA = "y ~ income + città"


def clean():
    rng = np.random.default_rng(0)
    y = rng.normal(size=12)
    y[3] = np.nan
    income = rng.lognormal(9, 3, 12).round(2)
    return pd.DataFrame({"y": y, "income": income, "città": ["Zürich", "Genève", "Köln, DE"] * 4})


def saved(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read_with_notes(path, formula=FORMULA, options=None, **hints):
    with for_command_line():
        data, notes = read(path, uses := uses_of(formula, options or {}), Hints(**hints))
        check_bare_terms(data, uses)
    return data, notes


def read_frame(*arguments, **hints):
    return read_with_notes(*arguments, **hints)[0]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)
