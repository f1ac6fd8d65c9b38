"""The tidy table as the text of a file. Names come from the data, and must stay text."""

import csv
import json
import math
from typing import Any

import pandas as pd

_TEXT = ["term", "set", "level"]


def long_form(effects: pd.DataFrame) -> pd.DataFrame:
    """Fixed effects, with a row for each level and cell."""
    levels, cells = (index.to_frame(index=False) for index in (effects.index, effects.columns))
    return levels.astype(str).merge(cells, "cross").assign(estimate=effects.to_numpy().ravel())


def _csv(table: pd.DataFrame) -> str:
    # A spreadsheet runs a cell that starts with one of these signs, even in quotes.
    names = table.columns.intersection(_TEXT)
    texts = {name: table[name].str.replace(r"^(\s*[=+\-@])", r"'\1", regex=True) for name in names}
    # The quotes keep a name in one cell where the spreadsheet splits at semicolons.
    rows = table.assign(**texts).to_csv(
        index=False, header=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    return f"{','.join(table.columns)}\n{rows}"


def _json(table: pd.DataFrame) -> str:
    # JSON has no NaN or infinity, and pandas' own writer rounds.
    def valid(value: Any) -> Any:
        if isinstance(value, str) or math.isfinite(value):
            return value
        return None if math.isnan(value) else json.dumps(value)

    rows = [{name: valid(value) for name, value in row.items()} for row in table.to_dict("records")]
    return json.dumps(rows, indent=2, ensure_ascii=False) + "\n"


TABLE_FORMATS = {".csv": _csv, ".json": _json}
