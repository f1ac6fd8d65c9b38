"""Which cells are missing."""

from collections.abc import Sequence

import pandas as pd

from jaxqr._reading.request import Cells, setting, trimmed

# In turn: Stata, SAS, the World Bank and Eurostat; R and databases; spreadsheets' errors.
_ANYWHERE = (
    r"|\.[a-z]?|\.\.\.?|:(?: [a-z]{1,3})?"
    r"|<NA>|\\N"
    r"|#(?:N/A|NV|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)"
)
_USUAL_WORDS = r"NA|[Nn]/[Aa]|NaN|nan|NULL"
# Among words, these could be categories.
_AMONG_NUMBERS = r"(?i)n\.?a\.?|-?nan|null"


def is_listed(numbers: pd.Series, listed: Sequence[str]) -> pd.Series:
    """Which numbers the user calls missing, so that -99 also covers -99.0."""
    codes = pd.to_numeric(pd.Series(listed, dtype=object), errors="coerce").dropna()
    if numbers.dtype == "float32":
        codes = codes.astype("float32")
    return numbers.isin(codes)


def is_missing(
    texts: pd.Series, listed: Sequence[str], cells: Cells
) -> tuple[pd.Series, list[str]]:
    """Which of a column's distinct texts mean that there is no value, and notes on any doubt."""
    named = texts.isin(["", *map(trimmed, listed)])
    if cells.typed:
        return named, []
    absent = named | texts.str.fullmatch(f"(?:{_ANYWHERE})")
    usual, doubtful = (texts.str.fullmatch(words) for words in (_USUAL_WORDS, _AMONG_NUMBERS))
    others = texts[~(absent | usual | doubtful | (texts.str.lower() == "none"))]
    keeps_words = "" in listed
    if others.empty:
        return absent | (usual & (not keeps_words)), []
    if others.str.match(r"[^A-Za-z]*\d").all():
        return absent | usual | doubtful, []
    if others.str.fullmatch("(?i)true|false").all():
        return absent | usual, []
    if keeps_words:
        return absent, []
    # R puts text in quotes, and not its NA.
    unquoted = f'"{others.iloc[0]}"' in cells.text and '"NA"' not in cells.text
    if not (is_na := (texts == "NA") & ~named).any() or unquoted:
        return absent | usual, []
    drop, keep = setting("missing", "NA"), setting("missing", "")
    codes = others.str.fullmatch(r"[A-Z][A-Z&/_-]{1,7}")
    if 2 * codes.sum() < len(codes):
        note = f"In the column {texts.name!r}, 'NA' is read as missing. To keep it, give {keep}."
        return absent | usual, [note]
    if not listed:
        raise ValueError(
            f"In the column {texts.name!r}, 'NA' may be missing or a code like "
            f"{others[codes].iloc[0]!r}. Give {drop}, or {keep} to keep it."
        )
    return absent | (usual & ~is_na), []
