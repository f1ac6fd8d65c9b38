"""Each estimator behind one signature, for tests that hold all of them to the same behaviour."""

import re

import numpy as np
from numpy.testing import assert_allclose

import jaxqr

NAMES = "quantreg", "control_variate", "average_derivative", "ivqr", "two_stage", "mmqr"


def for_estimator(name, formula):
    """The formula, less its instruments if the estimator takes none."""
    plain = name in ("quantreg", "mmqr")
    return re.sub(r"\[(.*) ~ .*\]", r"\1", formula) if plain else formula


def fit(name, formula, data, tau=(0.37, 0.61), **options):
    taus = [tau] * (2 if name in ("control_variate", "average_derivative") else 1)
    return getattr(jaxqr, name)(for_estimator(name, formula), data, *taus, **options)


def numbers(result):
    """All finite, since `assert_allclose` takes two NaNs for equal."""
    values = result.tidy()[["estimate", "std_error"]].to_numpy()
    assert np.isfinite(values).all()
    return values


def assert_same_numbers(found, expected, rtol=1e-7):
    assert_allclose(numbers(found), numbers(expected), rtol, 1e-10)
