"""Dates that are written as text. For the column that orders a series, only the order matters."""

import numpy as np
import pandas as pd

from jaxqr._data.messages import argument
from jaxqr._reading.request import setting

_DAYS = [
    f"{first}{sign}{second}{sign}{year}{clock}"
    for clock in ("", " %H:%M", " %H:%M:%S")
    for year in ("%Y", "%y")
    for sign in "/.-"
    for first, second in (("%d", "%m"), ("%m", "%d"))
]
_FORMATS = (
    *("ISO8601", "%m/%Y", "%m.%Y", "%m-%Y", "%y-%m-%d", "%y/%m/%d", *_DAYS),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y"),
    *("%b %Y", "%B %Y", "%b-%y"),
)
_PERIOD = r"^([0-9]{4})[ -]?[QqMmWwHh]([0-9]{1,2})$"
# This would pass for a number, and sort by month.
MONTH_AND_YEAR = r"(?:0?[1-9]|1[0-2])\.(?:19|20)[0-9]{2}"


def moments(texts: pd.Series, given: str | None) -> pd.Series:
    """Values that sort as the dates do."""
    if given:
        dates = in_format(texts, given)
        if dates.isna().any():
            raise ValueError(
                f"The column {texts.name!r} has {texts[dates.isna()].iloc[0]!r}, which does not "
                f"fit {setting('date_format', given)}."
            )
        return dates
    if texts.str.fullmatch(_PERIOD).all():
        return texts.str.extract(_PERIOD).astype(float) @ np.array([100, 1])
    tried = {
        each: _parsed(texts, each) for each in _FORMATS if _parsed(texts[:9], each).notna().all()
    }
    fitting = {each: dates for each, dates in tried.items() if dates.notna().all()}
    if not fitting:
        raise ValueError(
            f"The column {texts.name!r} does not hold numbers or dates of one known form; it "
            f"starts with {texts.iloc[0]!r}. Give {argument('date_format')}, such as '%d/%m/%Y'."
        )
    (form, dates), *others = fitting.items()
    for other, rival in others:
        if not dates.rank().equals(rival.rank()):
            raise ValueError(
                f"The dates in the column {texts.name!r}, such as {texts.iloc[0]!r}, can be "
                f"ordered in two ways. Give {setting('date_format', form)} or "
                f"{setting('date_format', other)}."
            )
    return dates


def in_format(texts: pd.Series, form: str) -> pd.Series:
    """The dates; NaT where a text does not fit."""
    # Stored as a number, 01022020 has lost its zero.
    width = len(pd.Timestamp("2011-11-11 11:11:11").strftime(form))
    return _parsed(texts.mask(texts.str.isdecimal(), texts.str.zfill(width)), form)


def evident_dates(texts: pd.Series, given: str | None) -> pd.Series | None:
    """The dates, if all texts are in the `given` format or else like 2020-12-31."""
    for form, pattern in ((given, ".*"), ("ISO8601", r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?")):
        if form and len(texts) and texts.str.fullmatch(pattern).all():
            parse = in_format if form == given else _parsed
            if parse(texts[:9], form).notna().all() and not (dates := parse(texts, form)).hasnans:
                return dates.dt.tz_localize(None)
    return None


def _parsed(texts: pd.Series, form: str) -> pd.Series:
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True)
