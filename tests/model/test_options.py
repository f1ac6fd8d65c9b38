"""The options that every estimator takes."""

import inspect

import pytest

import jaxqr
from tests.datasets import triangular
from tests.families.every_estimator import NAMES

COMMON = "weights cluster vcov density time lags draws seed bias_correction".split()  # noqa: SIM905


@pytest.mark.parametrize("name", NAMES)
def test_each_signature_shows_them(name):
    parameters = inspect.signature(getattr(jaxqr, name)).parameters
    assert all(parameters[option].kind == inspect.Parameter.KEYWORD_ONLY for option in COMMON)
    assert parameters["vcov"].default == "auto"
    assert "options" not in parameters


@pytest.mark.parametrize("name", NAMES)
def test_a_misspelt_one_is_refused_with_the_right_name(name):
    with pytest.raises(TypeError, match=r"'clusters'.*Did you mean 'cluster'"):
        getattr(jaxqr, name)("y ~ x + [d ~ z]", triangular(), clusters="school")


def test_one_of_another_estimator_is_refused():
    with pytest.raises(TypeError, match="'optimal_weights'"):
        jaxqr.mmqr("y ~ x", triangular(), optimal_weights=True)
