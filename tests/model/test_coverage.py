"""With no options, 95% intervals cover on designs where the published ones do not.

With 150 samples, a coverage of 94.5% is below 89% in under one run of 200.
"""

from functools import partial

import numpy as np
import pytest

import jaxqr
from benchmarks.coverage import first_stages
from benchmarks.coverage.study import STUDIES, coverage, one_sample

pytestmark = pytest.mark.slow
SAMPLES, LEAST = 150, 0.89


@pytest.mark.parametrize(
    ("study", "design"),
    [
        ("first stages", "control_variate, its shape moves with z"),
        ("first stages", "control_variate, skewed, entering by its rank"),
        ("first stages", "control_variate, whole years"),
        ("first stages", "average_derivative, its spread moves with z"),
        ("clusters", "quantreg, 8 unequal"),
        ("few rows", "quantreg, 10 treated of 2,000"),
        ("few rows", "quantreg, one that moves the spread"),
        ("few rows", "quantreg, a tenth with ten times the spread"),
        ("few rows", "quantreg, a median between two modes"),
        ("panels", "quantreg, serial errors and no cluster"),
        ("panels", "quantreg, 4 rows with lognormal weights"),
        ("panels", "mmqr, 500 by 10, skewed"),
    ],
)
def test_it_covers_at_under_twice_the_ideal_length(study, design):
    found = coverage(STUDIES[study][design], SAMPLES)
    assert found.covers > LEAST
    assert found.length < 2
    assert found.missing == found.warns == 0


@pytest.mark.parametrize(
    ("study", "design"),
    [
        ("ties", "quantreg, whole numbers"),
        ("ties", "quantreg, heaped wages"),
        ("ties", "quantreg, 35% zeros"),
        ("weak", "control_variate, F = 12, ten instruments"),
        ("weak", "ivqr, F = 3"),
        ("weak", "mmqr, F = 10"),
    ],
)
def test_it_covers_with_ties_and_weak_instruments(study, design):
    found = coverage(STUDIES[study][design], SAMPLES)
    assert found.covers > LEAST
    assert found.missing == 0


def test_mmqr_covers_where_the_rows_of_high_leverage_are_the_noisy_ones():
    """Degrees of freedom for a constant spread give 88%."""
    assert coverage(STUDIES["few rows"]["mmqr, one that moves the spread"], 400).covers > 0.93


def test_a_short_tail_that_ends_sharply_has_no_needless_length():
    assert 0.8 < coverage(STUDIES["few rows"]["quantreg, earnings at 0.1"], 100).length < 1.4


def test_a_far_tail_has_no_needless_length():
    """Degrees of freedom that fall with tau (1 - tau) all the way give 1.23, and cover 98%."""
    found = coverage(STUDIES["tails"]["quantreg, lognormal, 0.02"], 500)
    assert found.length < 1.2
    assert 0.93 < found.covers < 0.975


def test_the_scaled_control_has_no_bias_from_fixed_effects():
    design = partial(first_stages.with_effects, jaxqr.control_variate, control="scaled")
    # The cell of the two medians.
    errors = np.array([one_sample(design(seed))[0, 4] for seed in range(60)])
    assert abs(errors.mean()) < 0.5 * errors.std()
