"""A policy on the endogenous variable, applied to the first stage's fitted quantiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxqr._data.policies import Policy

_MAX_STEPS = 60


@dataclass(frozen=True)
class Treated:
    """From values of the treatment, (quantiles, n), to those under the `policy`, in place.

    Attributes:
        column: The endogenous column of the data. The treatment may be a function of it.
        treatment_in: That function, of a frame.
    """

    policy: Policy
    column: str
    treatment_in: Callable[[pd.DataFrame], np.ndarray]

    def __call__(self, fitted: np.ndarray) -> np.ndarray:
        count, n = fitted.shape
        rows = np.arange(n)
        # Each frame mixes all the quantiles, so that a policy can read the column's mean or ranks.
        offsets = np.random.default_rng(0).permutation(n)
        probe = self.policy.after.copy(deep=False)
        probe[self.column] = fitted[0].copy()
        is_itself = np.array_equal(self.treatment_in(probe), fitted[0])
        for turn in range(count):
            places = (offsets + turn) % count * n + rows
            values = fitted.take(places)
            frame = self._applied(values if is_itself else self._inverse(values))
            fitted.put(places, self.treatment_in(frame))
        if lost := np.sum(~np.isfinite(fitted).all(axis=0)):
            raise ValueError(
                f"Under {self.policy.name}, the endogenous variable has no value in {lost:,} of "
                f"{n:,} rows, at some of the first stage's quantiles of {self.column!r}. Keep it "
                "where the formula is defined, as with clip()."
            )
        return fitted

    @cached_property
    def _steps(self) -> np.ndarray | None:
        """The column's values, if they repeat, as years of schooling do."""
        values = np.unique(self.policy.before[self.column].to_numpy(float))
        return values if 2 <= len(values) <= len(self.policy.before) / 2 else None

    def _applied(self, values: np.ndarray) -> pd.DataFrame:
        """A policy for a discrete column may mean nothing between its values, so interpolate."""
        if (steps := self._steps) is None:
            return self.policy(**{self.column: values})
        at = steps.searchsorted(values).clip(1, len(steps) - 1)
        low, high = steps[at - 1], steps[at]
        is_low, beyond = values - low < high - values, (values < low) | (values > high)
        # Unlike the lower and the upper, the nearer and the further keep the column's mean.
        near, far = (
            np.where(beyond, values, np.where(own, low, high)) for own in (is_low, ~is_low)
        )
        frame, other = (self.policy(**{self.column: own}) for own in (near, far))
        start, end = (own[self.column].to_numpy(float) for own in (frame, other))
        frame[self.column] = start + abs(values - near) / (high - low) * (end - start)
        return frame

    def _inverse(self, targets: np.ndarray) -> np.ndarray:
        """The column at which the treatment, under the policy's other columns, has these values."""
        frame = self.policy.after[list(self.policy.sample.frame)].reset_index(drop=True)

        def miss(values: Any) -> np.ndarray:
            frame[self.column] = values
            return self.treatment_in(frame) - targets

        values, tolerance = (
            self.policy.before[self.column].to_numpy(float),
            1e-10 * abs(targets).max(),
        )
        misses, lengths = miss(values), np.ones(len(values))
        for _ in range(_MAX_STEPS):
            if (abs(misses) <= tolerance).all():
                return values
            nudge = 1e-7 * abs(values) + 1e-12 * abs(values).mean()
            trial = values - lengths * misses * nudge / (miss(values + nudge) - misses)
            better = abs(new := miss(trial)) < abs(misses)
            values, misses = np.where(better, trial, values), np.where(better, new, misses)
            lengths = np.where(better, 1, lengths / 2)
        raise ValueError(
            f"The first stage's quantiles cannot be turned back into values of {self.column!r}. "
            "Compute the endogenous variable as a column, fit on that, and set it in the policy."
        )
