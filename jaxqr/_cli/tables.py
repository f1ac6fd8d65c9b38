"""The tidy table as the text of a file. Names come from the data, and must stay text."""

import csv
import json
import math
from typing import Any

import pandas as pd

_TEXT = ["term", "set", "level"]
_LATEX_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        # After a row's \\, these two would be read as its options.
        **{sign: f"{{{sign}}}" for sign in "[*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
        "\r": " ",
    }
)
_LATEX_HEADINGS = {
    "tau": r"$\tau$",
    "tau1": r"$\tau_1$",
    "tau2": r"$\tau_2$",
    "std_error": "std.\\ error",
    "p_value": "$p$",
    "conf_low": "lower",
    "conf_high": "upper",
    "weak_first_stage": "first stage",
}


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


def _latex(table: pd.DataFrame) -> str:
    headings = [_LATEX_HEADINGS.get(name) or _latex_cell("term", name) for name in table.columns]
    rows = [list(map(_latex_cell, table.columns, row)) for row in table.itertuples(index=False)]
    head, *body = (" & ".join(cells) + r" \\" for cells in (headings, *rows))
    begin = rf"\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}"
    return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _latex_cell(column: str, value: Any) -> str:
    if column in _TEXT:
        return str(value).translate(_LATEX_ESCAPES)
    if column == "weak_first_stage":
        return "weak" if value else ""
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    general = "g" if column.startswith("tau") else ".0f" if 999.5 <= abs(value) < 1e9 else "#.4g"
    text = format(value, {"statistic": ".2f", "p_value": ".3f"}.get(column, general))
    digits, _, power = text.partition("e")
    return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"


TABLE_FORMATS = {".csv": _csv, ".json": _json, ".tex": _latex}
