"""What the result of every estimator with instruments offers."""

from typing import ClassVar

import pandas as pd
from numpy.typing import ArrayLike

from jaxqr._data.arguments import check_choice
from jaxqr._models.direct_effect import DirectEffect, with_direct_effects
from jaxqr._models.result import ModelResult
from jaxqr._results.storage import older_files
from jaxqr._results.storage.results import STATISTICS, Field
from jaxqr._results.table import Statistics

_NO_INSTRUMENTS = "The model has no instruments. Name them in a bracket, as in 'y ~ x + [d ~ z]'."


class Instrumented(ModelResult):
    """A result that rests on instruments."""

    _saved: ClassVar[dict[str, Field]] = {
        "first_stage_f": STATISTICS.or_none()._replace(if_absent=older_files.first_stage_f),
        **ModelResult._saved,
    }
    _first_stage_f: Statistics | None

    @property
    def first_stage_f(self) -> pd.Series:
        """The instruments' F statistic, by the first stage's quantiles and endogenous variable.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.ivqr("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> fit.first_stage_f.round().tolist()
            [405.0, 405.0]
        """
        if self._first_stage_f is None and self._kind == "mmqr":
            raise ValueError(_NO_INSTRUMENTS)
        if self._first_stage_f is None:
            raise ValueError(
                "The saved file does not hold each F statistic. summary() has what it does hold; "
                "for the rest, fit the model again."
            )
        return self._first_stage_f.series("first_stage_f")

    def direct_effect(
        self,
        instrument: str | None = None,
        *,
        term: str | None = None,
        sizes: ArrayLike | None = None,
        **quantiles: float,
    ) -> DirectEffect:
        """How an effect moves if the instrument acts on the outcome directly, by refits.

        Args:
            instrument: Which, if there are several.
            term: Whose effect; by default the first endogenous variable's.
            sizes: The direct effects to try, in the outcome's units for each of the instrument's.
                By default nine, around the one that brings the effect to zero.
            quantiles: Which cell, as `tau=0.9`; by default the middle one.

        Examples:
            >>> import jaxqr
            >>> data = jaxqr.simulate.kim_muller(2000).data
            >>> fit = jaxqr.two_stage("y ~ x + [d ~ z1 + z2]", data, [0.25, 0.75])
            >>> round(fit.direct_effect("z1").to_zero, 1)
            0.4
        """
        instruments = [name for name in self._estimation.design.instruments if name != "Intercept"]
        if not instruments:
            raise ValueError(_NO_INSTRUMENTS)
        if instrument is None and len(instruments) == 1:
            (instrument,) = instruments
        check_choice("instrument", instrument, instruments)
        return with_direct_effects(self._target(term, quantiles), str(instrument), sizes)
