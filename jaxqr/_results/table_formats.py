"""A `RegressionTable`'s cells as LaTeX, HTML, Word and Excel. Names must stay text."""

import io
import re
import tempfile
from collections.abc import Iterator
from html import escape
from importlib import import_module
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from jaxqr._results.summary import NO_MATHEMATICS

SUFFIXES = ".tex", ".docx", ".html", ".xlsx"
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
        "²": "$^2$",
        "\n": " ",
        "\r": " ",
    }
)
_RULE = "border-top: 1px solid"


def as_file(cells: pd.DataFrame, note: str, suffix: str) -> bytes:
    if suffix not in SUFFIXES:
        raise ValueError(
            f"A table's file must end in one of {', '.join(SUFFIXES)}; got {suffix!r}."
        )
    if suffix == ".html":
        return f'<!DOCTYPE html>\n<meta charset="utf-8">\n{html(cells, note)}\n'.encode()
    return {".tex": _latex, ".docx": _word, ".xlsx": _excel}[suffix](cells, note)


def _headings(cells: pd.DataFrame) -> Iterator[list[tuple[str, int]]]:
    """For each row of them, the texts and how many columns each spans."""
    for level in range(cells.columns.nlevels):
        runs = groupby(cells.columns, lambda own: own[: level + 1])  # noqa: B023
        yield [(key[-1], len(list(run))) for key, run in runs]


def _parts(cells: pd.DataFrame) -> list[list[list[str]]]:
    """The estimates' rows and the foot's, each with its label first."""
    rows = groupby(cells.itertuples(name=None), lambda row: row[0][0])
    return [[[row[0][1], *row[1:]] for row in part] for _, part in rows]


def _latex_cell(text: str) -> str:
    if number := re.fullmatch(r"(-?[\d,]+\.?\d*)(\**)", text):
        stars = rf"\rlap{{$^{{{number[2]}}}$}}" * bool(number[2])
        return number[1].replace("-", "$-$") + stars
    return text.translate(_LATEX_ESCAPES)


def _latex(cells: pd.DataFrame, note: str) -> bytes:
    def spanning(text: str, count: int, align: str = "c") -> str:
        return rf"\multicolumn{{{count}}}{{{align}}}{{{text}}}"

    width = cells.shape[1]
    lines = [rf"\begin{{tabular}}{{l*{{{width}}}{{c@{{\hspace{{1.5em}}}}}}}}", r"\hline\hline"]
    for row in _headings(cells):
        heads = (_latex_cell(t) if n == 1 else spanning(_latex_cell(t), n) for t, n in row)
        lines.append(" & ".join(["", *heads]) + r" \\")
    for part in _parts(cells):
        lines.append(r"\hline")
        for label, *texts in part:
            runs = [(text, len(list(run))) for text, run in groupby(texts)]
            # An estimator's name is wider than a column.
            joined = [spanning(_latex_cell(text), count) for text, count in runs]
            entries = joined if label == "Estimator" else map(_latex_cell, texts)
            lines.append(" & ".join([label.translate(_LATEX_ESCAPES), *entries]) + r" \\")
    lines.append(r"\hline\hline")
    for sentence in note.replace(". ", ".\n").splitlines():
        small = rf"\footnotesize {sentence.translate(_LATEX_ESCAPES)}"
        lines.append(spanning(small, width + 1, "l") + r" \\")
    return "\n".join([*lines, r"\end{tabular}", ""]).encode()


def html(cells: pd.DataFrame, note: str) -> str:
    lines = [f'<table class="{NO_MATHEMATICS}" style="border-collapse: collapse">', "<thead>"]
    centred = 'style="text-align: center; padding: 0 0.7em"'
    for row in _headings(cells):
        heads = (f'<th colspan="{count}" {centred}>{escape(text)}</th>' for text, count in row)
        lines.append(f"<tr><th></th>{''.join(heads)}</tr>")
    lines.append("</thead>")
    for part in _parts(cells):
        lines.append(f'<tbody style="{_RULE}">')
        for label, *texts in part:
            entries = "".join(f"<td {centred}>{escape(text)}</td>" for text in texts)
            lines.append(f'<tr><td style="text-align: left">{escape(label)}</td>{entries}</tr>')
        lines.append("</tbody>")
    foot = f'<td colspan="{cells.shape[1] + 1}" style="text-align: left">{escape(note)}</td>'
    return "\n".join([*lines, f'<tfoot style="{_RULE}"><tr>{foot}</tr></tfoot>', "</table>"])


def _from_extra(package: str) -> Any:
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(f"This needs {package}: pip install 'jaxqr[tables]'.") from error


def _word(cells: pd.DataFrame, note: str) -> bytes:
    table = _from_extra("maketables").MTable(cells, notes=note, rgroup_display=False)
    with tempfile.TemporaryDirectory() as folder:
        table.save("docx", str(path := Path(folder, "table.docx")), show=False)
        return path.read_bytes()


def _excel(cells: pd.DataFrame, note: str) -> bytes:
    openpyxl = _from_extra("openpyxl")
    sheet, file = (book := openpyxl.Workbook()).active, io.BytesIO()
    heads = [["", *level] for level in zip(*cells.columns, strict=True)]
    rows = [*heads, *(row for part in _parts(cells) for row in part)]
    for row in (*rows, [note]):
        sheet.append(row)
    for column, texts in zip(sheet.columns, zip(*rows, strict=True), strict=True):
        sheet.column_dimensions[column[0].column_letter].width = 2 + max(map(len, texts))
        for cell in column:
            # A name that starts with "=" would be run as a formula.
            cell.data_type = "s" if cell.value else cell.data_type
    book.save(file)
    return file.getvalue()
