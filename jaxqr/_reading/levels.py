"""Signs that a column's distinct texts are not the categories that the user means."""

import pandas as pd

from jaxqr._reading.request import written

# Beyond so many values, dummies must be asked for; sooner if the values start like numbers.
_MOST_LEVELS, _MOST_NUMERIC_LEVELS = 100, 20


def check_level_count(name: str, levels: pd.Series) -> None:
    """Raise if a bare term would make very many dummies."""
    like_numbers = levels.str.match(r"\W*\d").mean() > 0.5
    if len(levels) > (_MOST_NUMERIC_LEVELS if like_numbers else _MOST_LEVELS):
        raise ValueError(
            f"The column {name!r} holds {len(levels):,} different texts, such as {levels[0]!r}. "
            f"Make them plain numbers, or write C({written(name)}) for one dummy for each."
        )


def lookalikes(name: str, levels: pd.Series) -> list[str]:
    """A note on labels that differ only in case, width, spacing or a last full stop."""
    keys = levels.str.normalize("NFKC").str.casefold().str.replace(r"\s|\.$", "", regex=True)
    if not (repeated := keys.duplicated()).any():
        return []
    first, second, *_ = levels[keys == keys[repeated].iloc[0]]
    return [
        f"In the column {name!r}, {first!r} and {second!r} count as different. If they mean the "
        "same, spell them alike."
    ]
