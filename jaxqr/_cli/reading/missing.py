"""Which cells are missing."""

from collections.abc import Sequence

import pandas as pd

from jaxqr._cli.reading.request import trimmed

# In turn: Stata, SAS and the World Bank; R and databases; spreadsheets' errors.
_ANYWHERE = (
    r"|\.[a-z]?|\.\.\.?"
    r"|NA|<NA>|[Nn]/[Aa]|NaN|nan|NULL|\\N"
    r"|#(?:N/A|NV|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)"
)
# Among words, these could be categories.
_AMONG_NUMBERS = r"(?i)n\.?a\.?|-?nan|null|none"


def is_listed(numbers: pd.Series, listed: Sequence[str]) -> pd.Series:
    """Which numbers the user calls missing, so that -99 also covers -99.0."""
    codes = pd.to_numeric(pd.Series(listed, dtype=object), errors="coerce").dropna()
    if numbers.dtype == "float32":
        codes = codes.astype("float32")
    return numbers.isin(codes)


def is_missing(texts: pd.Series, listed: Sequence[str]) -> pd.Series:
    """Which of a column's distinct texts mean that there is no value."""
    named = texts.isin([trimmed(value) for value in listed])
    absent = named | texts.str.fullmatch(f"(?:{_ANYWHERE})")
    doubtful = texts.str.fullmatch(_AMONG_NUMBERS)
    others = texts[~absent & ~doubtful]
    if len(others) and others.str.match(r"[^A-Za-z]*\d").all():
        return absent | doubtful
    if len(others) and (texts == "NA").any() and others.str.fullmatch("[A-Z]{2}").all():
        if not listed:
            raise ValueError(
                f"In the column {texts.name!r}, 'NA' may be missing or a code like "
                f"{others.iloc[0]!r}. Give --missing NA, or --missing '' to keep it."
            )
        return named | (absent & (texts != "NA"))
    return absent
