"""Parameters of which some belong to `make test-slow`."""

import pytest


def slow_among(values, slow=("bootstrap", "jackknife")):
    """By default, the kinds of covariance that refit many times."""
    return [pytest.param(value, marks=[pytest.mark.slow] * (value in slow)) for value in values]
