"""The arguments that every estimator takes."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, get_args

from jaxqr._estimators.regression import DensityRule
from jaxqr._estimators.triangular.stage import Method
from jaxqr._frontend.arguments import check_choice
from jaxqr._frontend.sample import Sample
from jaxqr._inference.density import Density

Vcov = Literal["robust", "iid", "hac", "bootstrap"]

_DEFAULT_DRAWS = 200
_FEWEST_DRAWS = 20


@dataclass(frozen=True)
class Options:
    """See `quantreg` and `average_derivative`."""

    vcovs: ClassVar[tuple[str, ...]] = get_args(Vcov)

    weights: str | None
    cluster: str | None
    vcov: str
    density: Density
    time: str | None
    lags: int | None
    draws: int | None
    seed: int
    optimal_weights: bool
    average_weights: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.vcov, str) and self.vcov.startswith("cluster"):
            raise ValueError("For clustered errors, leave vcov out and pass cluster='column'.")
        check_choice("vcov", self.vcov, self.vcovs)
        check_choice("density", self.density, get_args(Density))
        if self.cluster is not None and self.vcov not in ("robust", "bootstrap"):
            raise ValueError(
                f"vcov={self.vcov!r} cannot go with cluster. Use 'robust' or 'bootstrap' with it."
            )
        for name, vcov in (("time", "hac"), ("lags", "hac"), ("draws", "bootstrap")):
            if getattr(self, name) is not None and self.vcov != vcov:
                raise ValueError(f"{name} has no effect without vcov={vcov!r}. Add it.")
        for name, least in (("lags", 0), ("draws", _FEWEST_DRAWS)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        check_count("seed", self.seed, 0)
        if self.optimal_weights not in (True, False):
            raise ValueError(
                f"optimal_weights must be True or False; got {self.optimal_weights!r}."
            )

    @property
    def columns(self) -> dict[str, Any]:
        """The arguments that name a column, where given."""
        names = ("weights", "cluster", "time", "average_weights")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def rule(self) -> DensityRule:
        return DensityRule(self.density, self.vcov == "iid")

    @property
    def method(self) -> Method:
        return Method(bool(self.optimal_weights), self.rule)

    @property
    def draw_count(self) -> int:
        return _DEFAULT_DRAWS if self.draws is None else int(self.draws)

    def lag_count(self, rows: int) -> int:
        """The lags of the HAC covariance, or else zero."""
        if self.vcov != "hac":
            return 0
        lags = min(math.ceil(rows ** (1 / 3)), rows - 1) if self.lags is None else int(self.lags)
        if lags >= rows:
            raise ValueError(f"lags must be well below the {rows:,} rows; got {lags:,}.")
        return lags

    def facts(self, sample: Sample) -> list[str]:
        """The lines of a summary that describe the rows and the errors."""
        dropped = ((sample.missing, "missing values"), (sample.weightless, "zero weight"))
        rows = f"Rows: {len(sample.frame):,}"
        rows += "".join(f"; {count:,} dropped for {reason}" for count, reason in dropped if count)
        rows += "" if self.weights is None else f"; weighted by {self.weights}"
        rows += "; with estimated optimal weights" if self.optimal_weights else ""
        if self.average_weights is not None:
            rows += f"; effects averaged by {self.average_weights}"
        errors = {
            "hac": f"HAC, {self.lag_count(len(sample.frame))} lags in the order of "
            f"{self.time or 'the rows'}",
            "bootstrap": f"bootstrap, {self.draw_count:,} draws with seed {self.seed}",
        }.get(self.vcov, self.vcov)
        if sample.clusters is not None:
            errors += f", clustered by {self.cluster} ({sample.clusters.max() + 1:,} clusters)"
        density = "" if self.vcov == "bootstrap" else f"; density: {self.density}"
        return [rows, f"Standard errors: {errors}{density}"]


def check_count(name: str, value: Any, least: int) -> None:
    """Raise unless `value` is a whole number, `least` or more."""
    if not (isinstance(value, numbers.Integral) and least <= int(value) < 2**63):
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
