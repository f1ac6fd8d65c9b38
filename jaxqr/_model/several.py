"""Several fits from one call: for each outcome, formula or subgroup."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxqr._data.frames import as_frame, spelling
from jaxqr._data.messages import nearest_name, quietly, warn
from jaxqr._data.subgroups import subgroups, within
from jaxqr._model.joint import Member, joined_table, rows_of_any
from jaxqr._results import hypotheses
from jaxqr._results.comparison import compare
from jaxqr._results.estimates import Estimates, Names, Paths, Summary
from jaxqr._results.hypotheses import HypothesisTest
from jaxqr._results.storage.results import RESULTS, Field
from jaxqr._results.surfaces import Surfaces
from jaxqr._results.table import Table, combined
from jaxqr._runtime.resources import in_float64


class Fits(Estimates):
    """Several fits, with their joint covariance. `fits["female=1"]` is one of them.

    As one table, its terms are named as in "educ | female=1".

    Examples:
        >>> import jaxqr
        >>> data = jaxqr.simulate.kim_muller(2000).data.eval("high = z1 > 0")
        >>> fits = jaxqr.quantreg("y ~ x", data, by="high")
        >>> list(fits)
        ['high=False', 'high=True']
    """

    _kind = "fits"
    _saved: ClassVar[dict[str, Field]] = {"fits": RESULTS}

    def __init__(
        self, fits: Mapping[str, Estimates], members: Sequence[Member], data: pd.DataFrame
    ) -> None:
        terms = [within(term, label) for label, own in fits.items() for term in own._table.terms]
        with in_float64():
            table = joined_table(members, terms, data)
        first = next(iter(fits.values()))._facts
        warnings = [
            f"In {key}: {text}" for key, own in fits.items() for text in own._facts.warnings
        ]
        facts = replace(
            first,
            title=f"{first.estimator}: {len(fits)} fits",
            outcome=" and ".join(dict.fromkeys(own._facts.outcome for own in fits.values())),
            nobs=len(rows_of_any(members)),
            lines=(),
            warnings=tuple(warnings),
        )
        super().__init__(table, facts)
        self._fits = dict(fits)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, label: Any) -> Any:
        return self._fits[self._label(label)]

    def __getattr__(self, name: str) -> Any:
        if name[0] != "_" and hasattr(type(first := self[label := next(iter(self))]), name):
            raise AttributeError(
                f"{name} belongs to each {type(first).__name__} by itself. Pick one, as in "
                f"fits[{label!r}].{name}."
            )
        raise AttributeError(f"'Fits' object has no attribute {name!r}")

    def _label(self, given: Any) -> str:
        """A subgroup may be named by its value alone."""
        found = [own for own in self if spelling(given) in (own, own.partition("=")[2])]
        if len(found) != 1:
            raise KeyError(f"There is no fit {given!r}. {nearest_name(str(given), self)}")
        return found[0]

    def _members(self) -> dict[str, Estimates]:
        return self._fits

    def summary(self) -> str:
        """Each fit's own, in turn.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> jaxqr.quantreg("y + d ~ x", data).summary().splitlines()[0]
            '== y =='
        """
        return Summary("\n\n".join(f"== {key} ==\n{self[key].summary()}" for key in self))

    def _repr_html_(self) -> str:
        from jaxqr._results.paper_table import table

        return table(self)._repr_html_()

    def to_list(self) -> list[Estimates]:
        """The columns of each fit in turn, for maketables.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> len(jaxqr.quantreg("y + d ~ x", data, [0.25, 0.75]).to_list())
            4
        """
        return [column for own in self._fits.values() for column in own.to_list()]

    def _differences(self, labels: list[str], terms: Names) -> Table:
        """Each later fit less the first, in the terms that they share."""
        tables = [self._fits[label]._table for label in labels]
        names = [term for term in tables[0].terms if all(term in own.terms for own in tables)]
        for own in tables if terms is not None else ():
            names = own.select(terms, {}).terms
        if len(labels) < 2 or not names:
            raise ValueError("A comparison needs two fits that have a term in common.")
        pairs = [
            [self._table.terms.index(within(name, own)) for own in (label, labels[0])]
            for label in labels[1:]
            for name in names
        ]
        flat = np.arange(self._table.estimate.size).reshape(self._table.estimate.shape)
        names *= len(labels) - 1
        return combined(self._table, self._table.grid, names, flat[..., pairs], np.array([1, -1]))

    def difference(self, first: Any = None, second: Any = None) -> Estimates:
        """The `second` fit's estimates less the `first`'s, with bands, tests and a plot.

        By default they are the first two.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> jaxqr.quantreg("y + d ~ x", data).difference().coef()[0.5].index.tolist()
            ['Intercept', 'x']
        """
        given = [self._label(own) for own in (first, second) if own is not None]
        labels = [*given, *(own for own in self if own not in given)][:2]
        labels = labels[::-1] if first is None and second is not None else labels
        table = self._differences(labels, None)
        facts = self._facts.derived(f"{labels[1]}, less {labels[0]}")
        return (Paths if len(table.grid) < 2 else Surfaces)(table, facts)

    def test_equal(self, terms: Names = None, *, over: Names = None) -> HypothesisTest:
        """The Wald test that terms are the same in all the fits, at every quantile.

        With `over`, it tests instead that they do not vary along those axes in any fit.

        Args:
            terms: Which, as "educ"; by default all that the fits share, but `Intercept`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> jaxqr.quantreg("y + d ~ x", data, [0.25, 0.75]).test_equal("x").df
            2
        """
        if over is not None:
            each = [own._table.select(terms, {}).terms for own in self._fits.values()]
            pairs = ((key, term) for key, own in zip(self, each, strict=True) for term in own)
            names = [within(term, key) for key, term in pairs if terms or term != "Intercept"]
            return super().test_equal(names, over=over)
        table = self._differences(list(self), terms)
        if terms is None:
            table = table.take(
                [at for at, own in enumerate(table.terms) if own != "Intercept"] or [0]
            )
        text = f"{', '.join(dict.fromkeys(table.terms))}: the same in {' and '.join(self)}"
        return hypotheses.wald(text, table, np.eye(table.estimate.size), 0.0)

    def plot(self, terms: Names = None, **options: Any) -> Any:
        """Draw up to six fits in shared panels. The arguments are those of `jaxqr.compare`.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> jaxqr.quantreg("y + d ~ x", data, [0.25, 0.75]).plot().get_title()
            'x'
        """
        if not self._table.grid:
            return Paths(self._table, self._facts).plot(terms, **options)
        return compare(self._fits, terms, **options)


def fit_each(
    fit: Callable[[Any, Any], Any], formulas: Mapping[str, Any], data: Any, by: Any
) -> Fits:
    """`fit(formula, rows)` for each of the formulas in each subgroup."""
    frame, fits, members = as_frame(data), {}, []
    groups = list(subgroups(frame, by, np.arange(len(frame))))
    for name, formula in formulas.items():
        for group, rows in groups:
            label = ", ".join(filter(None, [name, group]))
            try:
                with quietly():
                    own = fits[label] = fit(formula, frame if by is None else frame.iloc[rows])
            except ValueError as error:
                raise ValueError(f"In {label}: {error}") from error
            estimation = own._estimation
            used = rows[estimation.sample.source[1]]
            members.append(Member(own._table, estimation.choice, estimation.options, used))
    found = Fits(fits, members, frame)
    warn(found._facts.warnings)
    return found
