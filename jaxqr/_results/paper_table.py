"""`table`: estimates laid out as a paper prints them."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_count
from jaxqr._data.messages import nearest_name
from jaxqr._results import table_formats
from jaxqr._results.estimates import Estimates, Names
from jaxqr._results.regression_tables import STATISTIC_LABELS
from jaxqr._results.storage.archive import write_whole
from jaxqr._results.table import Band, a_few, places_matching, position_of

_MOST_COLUMNS = 10  # beyond which a few quantiles stand for all
_STARS = 0.1, 0.05, 0.01


@dataclass(frozen=True)
class RegressionTable:
    """A table for a paper, as `table` returns it. It prints as text, and shows in a notebook.

    Attributes:
        cells: The text of each cell. Its rows are indexed by their part, "estimates" or "foot",
            and their label; its columns by any headings, and their number.
        note: What stands beneath.

    Examples:
        >>> import jaxqr
        >>> fit = jaxqr.quantreg("y ~ x", jaxqr.simulate.kim_muller(2000).data, [0.25, 0.75])
        >>> jaxqr.table(fit).cells.loc["foot", "Quantile"].tolist()
        ['0.25', '0.75']
    """

    cells: pd.DataFrame
    note: str

    def __repr__(self) -> str:
        return f"{self.cells.droplevel(0).to_string()}\n{self.note}"

    def _repr_html_(self) -> str:
        return table_formats.html(self.cells, self.note)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as LaTeX (.tex), Word (.docx), HTML (.html) or Excel (.xlsx).

        Word and Excel need the extra `jaxqr[tables]`. The LaTeX needs no package.

        Examples:
            >>> import jaxqr, tempfile
            >>> fit = jaxqr.quantreg("y ~ x", jaxqr.simulate.kim_muller(2000).data)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     jaxqr.table(fit).save(f"{folder}/table.tex")
        """
        target = Path(path).expanduser()
        write_whole({target: table_formats.as_file(self.cells, self.note, target.suffix.lower())})


def table(
    fits: Estimates | Sequence[Estimates] | Mapping[str, Estimates],
    terms: Names = None,
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    stars: bool = True,
    **quantiles: ArrayLike,
) -> RegressionTable:
    """A paper's table: a column for each fit and quantile, with standard errors beneath.

    Args:
        fits: One result, a list of them, or a dict of them by their headings.
        terms: Which to show, in this order; by default all. A factor stands for its dummies.
        labels: Other names for any terms, outcomes, fixed effects or headings.
        digits: The decimals; by default at least two digits of each row's standard errors.
        stars: Whether to mark the p-values under 0.1, 0.05 and 0.01.
        quantiles: Which, as `tau=[0.1, 0.9]` or `tau2=0.5`. By default the first axis has all that
            fit in ten columns, and any later one its middle.

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> fits = jaxqr.quantreg(["y ~ d", "y ~ d + x"], data)
        >>> jaxqr.table(fits, "d", labels={"d": "Dose"}).cells.loc["estimates"].index.tolist()
        ['Dose', '']
    """
    named, labels = list(_named(fits)), dict(labels or {})
    if digits is not None:
        check_count("digits", digits, 0)
    for name in quantiles.keys() - {axis for _, fit in named for axis in fit._table.grid} - {"tau"}:
        raise ValueError(f"No fit has a quantile named {name!r}. Use tau, or tau1 and tau2.")
    columns = [(head, own) for head, fit in named for own in _columns(fit, quantiles, len(named))]
    heads, shown = [head for head, _ in columns], [own for _, own in columns]
    tidy = [own._table.without_rounding().tidy(Band()).set_index("term") for own in shown]
    every = list(dict.fromkeys(term for own in tidy for term in own.index))
    absorbed = dict.fromkeys(name for own in shown for name in own._facts.absorbed)
    outcomes = [own._facts.outcome for own in shown]
    known = [*every, *absorbed, *outcomes, *heads]
    names = {known[at]: text for name, text in labels.items() for at in _exactly(known, name)}

    rows: list[tuple[str, str, list[str]]] = []
    for term in _chosen(every, terms):
        above, beneath = _entries(
            [own.loc[term] if term in own.index else None for own in tidy], digits, stars
        )
        rows += [("estimates", names.get(term, term), above), ("estimates", "", beneath)]
    for name in absorbed:
        marks = ["Yes" if name in own._facts.absorbed else "No" for own in shown]
        rows.append(("foot", f"{names.get(name, name)} fixed effects", marks))
    for key, label in STATISTIC_LABELS.items():
        if any(texts := [_statistic(own, key) for own in shown]):
            rows.append(("foot", label, texts))
    headings = [[names.get(own, own) for own in level] for level in (outcomes, heads) if any(level)]
    cells = pd.DataFrame(
        [texts for *_, texts in rows],
        pd.MultiIndex.from_tuples([row[:2] for row in rows]),
        pd.MultiIndex.from_arrays([*headings, [f"({at + 1})" for at in range(len(shown))]]),
    )
    note = "Standard errors are in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    return RegressionTable(cells, note)


def _named(fits: Any) -> Iterator[tuple[str, Estimates]]:
    listed = fits if isinstance(fits, list | tuple) else [fits]
    pairs = list(fits.items()) if isinstance(fits, Mapping) else [("", own) for own in listed]
    if not pairs or not all(isinstance(own, Estimates) for _, own in pairs):
        raise TypeError("fits must be a result, a list of results, or a dict of them by heading.")
    for head, fit in pairs:
        for label, own in fit._members().items():
            # A fit's outcome and its number have rows of their own.
            parts = [part for part in label.split(", ") if part != own._facts.outcome]
            parts = [part for part in parts if not part.strip("()").isdecimal()]
            yield ", ".join(filter(None, [str(head), *parts])), own


def _columns(fit: Estimates, quantiles: Mapping[str, Any], fits: int) -> list[Estimates]:
    places = []
    for axis, (name, taus) in enumerate(fit._table.grid.items()):
        room = 1 if axis else _MOST_COLUMNS // fits
        if wanted := [quantiles[own] for own in (name, "tau" * (not axis)) if own in quantiles]:
            places.append(position_of(name, wanted[0], taus))
        else:
            few = a_few(taus, max(count for count in (1, 3, 5) if count <= max(room, 1)))
            places.append(np.arange(len(taus)) if len(taus) <= room else few)
    return [fit._column(cell) for cell in itertools.product(*places)]


def _exactly(known: list[str], name: str) -> list[int]:
    """Where a label belongs. One for a name that is not shown does no harm."""
    places = places_matching(known, name)
    return places if len(places) == 1 else []


def _chosen(every: list[str], terms: Names) -> list[str]:
    if terms is None:
        return sorted(every, key=lambda term: term == "Intercept")
    found: list[str] = []
    for name in [terms] if isinstance(terms, str) else terms:
        if not (places := places_matching(every, name)):
            raise ValueError(f"No fit has a term {name!r}. {nearest_name(str(name), every)}")
        found += [every[at] for at in places]
    return list(dict.fromkeys(found))


def _entries(cells: list[Any], digits: int | None, stars: bool) -> tuple[list[str], list[str]]:
    """One term's estimates and standard errors. A fit that lacks it has None."""
    if digits is None:
        sizes = [
            own.std_error if own.std_error > 0 else abs(own.estimate)
            for own in cells
            if own is not None
        ]
        least = min((size for size in sizes if size > 0), default=0.1)
        digits = max(1 - math.floor(math.log10(least)), 3 if least < 1 else 0)

    def number(value: float) -> str:
        return "NaN" if math.isnan(value) else f"{value:z,.{digits}f}"

    above = [
        ""
        if own is None
        else number(own.estimate) + "*" * stars * sum(own.p_value < p for p in _STARS)
        for own in cells
    ]
    return above, ["" if own is None else f"({number(own.std_error)})" for own in cells]


def _statistic(column: Estimates, key: str) -> str:
    value = column.__maketables_stat__(key)
    if value is None or isinstance(value, str):
        return value or ""
    text = format(value, {"fstat_1st": ",.1f", "pseudo_r2": ".3f"}.get(key, ","))
    return text + ", weak" * (key == "fstat_1st" and bool(column._table.is_weak.any()))
