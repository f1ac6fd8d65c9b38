"""The arguments that every estimator takes."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self, get_args

import numpy as np
import pandas as pd

from jaxqr._data.arguments import DRAWS, check_choice, check_count, check_limit
from jaxqr._data.messages import argument, nearest_name
from jaxqr._data.sample import Clustering, Sample
from jaxqr._inference.densities import Density
from jaxqr._inference.regression import DensityRule
from jaxqr._inference.rows import FEWEST_UNITS
from jaxqr._results.summary import RowsUsed, StandardErrors

Vcov = Literal["auto", "robust", "iid", "hac", "bootstrap", "jackknife"]
BiasCorrection = Literal["auto", "jackknife"] | None
CensorMethod = Literal["powell", "three_step"]
Cluster = str | Sequence[str] | None

# The effective number of clusters below which a plain sandwich covers under 92%.
FEW_CLUSTERS = 55
_DEFAULT_DRAWS = 200
_FEWEST_DRAWS = 20
_OF_CENSORING = "censor_below", "censor_above", "censor_method"


@dataclass(frozen=True)
class Options:
    """See `quantreg` and `control_variate`."""

    vcovs: ClassVar[tuple[str, ...]] = get_args(Vcov)
    lacks: ClassVar[tuple[str, ...]] = ()

    weights: str | None = None
    cluster: Cluster = None
    vcov: Vcov = "auto"
    density: Density | None = None
    time: str | None = None
    lags: int | None = None
    draws: int | None = None
    seed: int = 0
    optimal_weights: bool = False
    average_weights: str | None = None
    bias_correction: BiasCorrection = "auto"
    censor_below: float | str | None = None
    censor_above: float | str | None = None
    censor_method: CensorMethod = "powell"

    @classmethod
    def given(cls, common: Mapping[str, Any], **own: Any) -> Self:
        """From a function's `**options`, and those that only some estimators take."""
        known = [name for name in COMMON if name not in cls.lacks]
        for name in common.keys() - known:
            if name in _OF_CENSORING:
                raise TypeError(
                    f"This estimator takes no {name}: its moments need the outcome itself, or its "
                    "fit at every candidate effect, and a bound hides those. For a censored "
                    "outcome use quantreg, or with an endogenous regressor control_variate."
                )
            raise TypeError(f"Unexpected argument {name!r}. {nearest_name(name, [*known, *own])}")
        return cls(**common, **own)

    def __post_init__(self) -> None:
        if isinstance(self.vcov, str) and self.vcov.startswith("cluster"):
            raise ValueError(
                "For clustered standard errors, leave vcov out and pass cluster='column'."
            )
        if isinstance(self.vcov, str) and self.vcov == "rank":
            raise ValueError(
                f"{argument('vcov', 'rank')} is for quantreg alone: the rank test does not allow "
                "for another stage. Leave it out."
            )
        check_choice("vcov", self.vcov, self.vcovs)
        check_choice("density", self.rule.kind, get_args(Density))
        self._check_clusters()
        if self.bias_correction is not None:
            check_choice("bias_correction", self.bias_correction, ["auto", "jackknife"])
        if (
            self.lags is not None
            and self.vcov != "hac"
            and (self.vcov, bool(self.time)) != ("auto", True)
        ):
            raise ValueError(
                f"{argument('lags')} has no effect without {argument('time')} or "
                f"{argument('vcov', 'hac')}. Add one."
            )
        if self.draws is not None and self.vcov != "bootstrap":
            raise ValueError(
                f"{argument('draws')} has no effect without {argument('vcov', 'bootstrap')}. "
                "Add it."
            )
        for name, least in (("lags", 0), ("draws", _FEWEST_DRAWS)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        if self.draws is not None:
            subject, cure = f"{argument('draws')} asks for", "A few thousand are plenty"
            check_limit(self.draw_count, DRAWS, subject, "draws", cure)
        check_count("seed", self.seed, 0)
        check_choice("censor_method", self.censor_method, get_args(CensorMethod))
        if self.censor_method != "powell" and not self.is_censored:
            raise ValueError(
                f"{argument('censor_method')} has no effect without {argument('censor_below')} or "
                f"{argument('censor_above')}. Add one."
            )
        if self.optimal_weights not in (True, False):
            raise ValueError(
                f"optimal_weights must be True or False; got {self.optimal_weights!r}."
            )

    def _check_clusters(self) -> None:
        ways = self._cluster_columns
        if self.cluster is not None and not 0 < len(ways) <= 2:
            raise ValueError(
                f"{argument('cluster')} must name one column, or two for two-way clusters; got "
                f"{len(ways):,} values. Add the clusters to the data as a column, and name that."
            )
        if ways and self.vcov not in ("auto", "robust", "bootstrap", "jackknife"):
            raise ValueError(
                f"{argument('vcov', self.vcov)} cannot go with {argument('cluster')}. Use "
                "'auto', 'robust', 'jackknife' or 'bootstrap' with it."
            )
        if not ways and self.vcov == "jackknife":
            raise ValueError(
                f"{argument('vcov', 'jackknife')} needs {argument('cluster')}: for quantiles, "
                f"leaving out single rows is not consistent. Add it, or use "
                f"{argument('vcov', 'bootstrap')}."
            )

    @property
    def _cluster_columns(self) -> tuple[Any, ...]:
        if isinstance(self.cluster, list | tuple):
            return tuple(self.cluster)
        return () if self.cluster is None else (self.cluster,)

    @property
    def columns(self) -> dict[str, Any]:
        """The arguments that name a column, where given."""
        names = ["weights", "time", "average_weights"]
        names += [name for name in _OF_CENSORING[:2] if isinstance(getattr(self, name), str)]
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return {**given, "cluster": self._cluster_columns}

    @property
    def is_censored(self) -> bool:
        return self.censor_below is not None or self.censor_above is not None

    @property
    def without_refits(self) -> "Options":
        """The same, with a sandwich in place of resampling, and with no bias correction."""
        vcov: Vcov = "robust" if self.vcov in ("bootstrap", "jackknife") else self.vcov
        time = self.time if vcov in ("auto", "hac") else None
        return replace(self, vcov=vcov, draws=None, time=time, bias_correction=None)

    def check_sample(self, sample: Sample) -> None:
        """Raise if these options do not suit the rows."""
        alone = self.vcov == "auto" and not (sample.clusters or sample.fixed_effects)
        if (alone or self.vcov == "hac") and sample.repeated_time is not None:
            raise ValueError(
                f"The time column {self.time!r} repeats {sample.repeated_time}, and HAC standard "
                f"errors are for a single series. For a panel, use {argument('cluster')}."
            )
        if self.bias_correction == "jackknife" and not sample.fixed_effects:
            raise ValueError(
                f"{argument('bias_correction')} removes the bias that fixed effects bring, and "
                "the model absorbs none. Name them, as in 'y ~ x | firm', or leave it out."
            )
        in_panel = sample.fixed_effects and (self.bias_correction or self.vcov == "auto")
        if self.time is not None and not (self._is_series(sample) or in_panel):
            raise ValueError(
                f"{argument('time')} has no effect here. It orders a single series for "
                f"{argument('vcov', 'auto')} or 'hac', and a panel for "
                f"{argument('bias_correction')}. Leave it out."
            )
        if self.lags is not None and not self._is_series(sample):
            raise ValueError(f"{argument('lags')} is for a single series. Leave it out.")

    def _is_series(self, sample: Sample) -> bool:
        timed = self.time is not None and sample.repeated_time is None and self.cluster is None
        return self.vcov == "hac" or (self.vcov == "auto" and timed)

    def clusters(self, sample: Sample) -> tuple[Clustering, ...]:
        """Those that were asked for, or else a panel's units."""
        if sample.clusters or not sample.fixed_effects or self._is_series(sample):
            return sample.clusters
        units = sample.fixed_effects.largest
        way = Clustering(units.codes.astype(np.int32), pd.RangeIndex(units.count, name=units.name))
        if self.vcov == "auto":
            return (way,) * (units.count >= (FEWEST_UNITS if self.time is None else 2))
        # A half's scores add up to nearly zero. Taken as independent, they overstate the variance.
        halved = self.bias_correction == "jackknife" and self.vcov == "robust"
        return (way,) * (halved and way.effective_count(sample.weights) >= FEW_CLUSTERS)

    @property
    def rule(self) -> DensityRule:
        usual: Density = "adaptive" if self.vcov == "auto" else "silverman"
        return DensityRule(usual if self.density is None else self.density, self.vcov == "iid")

    @property
    def draw_count(self) -> int:
        return _DEFAULT_DRAWS if self.draws is None else int(self.draws)

    def lag_count(self, sample: Sample) -> int:
        """The lags of the HAC covariance, or else zero."""
        if not self._is_series(sample):
            return 0
        rows = len(sample.frame)
        lags = min(math.ceil(rows ** (1 / 3)), rows - 1) if self.lags is None else int(self.lags)
        if lags >= rows:
            raise ValueError(
                f"{argument('lags')} must be well below the {rows:,} rows; got {lags:,}."
            )
        return lags

    def rows_used(self, sample: Sample) -> RowsUsed:
        """The facts of the rows."""
        counts = len(sample.frame), sample.missing, sample.weightless, len(sample.singletons)
        return RowsUsed(*counts, self.weights, bool(self.optimal_weights), self.average_weights)

    def standard_errors(self, sample: Sample, choices: dict[str, str]) -> StandardErrors:
        """The facts of the standard errors."""
        hac, draws = (self.lag_count(sample), self.time), (self.draw_count, self.seed)
        clusters = {str(way.names.name): way.count for way in sample.clusters}
        return StandardErrors(self.vcov, *hac, *draws, clusters, choices)


class MarginalOptions(Options):
    """Those of the estimators of an outcome's own distribution, or of the compliers'."""

    vcovs = tuple(kind for kind in get_args(Vcov) if kind != "iid")
    lacks = "density", "bias_correction"


COMMON = {
    own.name: inspect.Parameter(
        own.name, inspect.Parameter.KEYWORD_ONLY, default=own.default, annotation=own.type
    )
    for own in fields(Options)
    if own.name not in ("optimal_weights", "average_weights", *_OF_CENSORING)
}
