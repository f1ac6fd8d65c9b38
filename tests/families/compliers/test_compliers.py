import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.datasets import expected, real, two_groups
from tests.families.every_estimator import assert_same_numbers

DATA, MODEL, TAUS = two_groups(), "taken ~ x + [d ~ z]", [0.1, 0.5, 0.8]


@pytest.mark.filterwarnings("ignore:.*least value")
@pytest.mark.parametrize("degree", [1, 3, 5])
def test_it_reproduces_abadie_angrist_and_imbens(degree):
    data, wanted = real("jtpa_men"), expected("compliers").query("degree == @degree")
    options = {"propensity": "constant", "series": "outcome", "degree": degree, "vcov": "robust"}
    formula = f"y ~ [d ~ z] + {' + '.join(data.columns[3:])}"
    fit = jaxqr.complier_quantreg(formula, data, wanted.tau.unique(), **options)
    assert_allclose(fit.coef(), wanted.estimate, atol=1e-4)
    # The rows on the fit have another score there.
    assert_allclose(fit.se(), wanted.se, rtol=0.02)


def test_the_default_is_unbiased_where_the_papers_series_is_not():
    rng, data = np.random.default_rng(1), two_groups(100_000)
    never = (data.z == 1) & (data.d == 0) | (data.z == 0) & (data.d == 0) & (
        rng.random(len(data)) < 4 / 17
    )
    data["taken"] = 3 * data.x + data.d + rng.exponential(size=len(data)) - never
    ours, papers = (
        jaxqr.complier_quantreg(MODEL, data, TAUS, series=own).tidy().query("term == 'd'")
        for own in ("residual", "outcome")
    )
    assert (abs(ours.estimate - 1) < 3 * ours.std_error).all()
    assert (abs(papers.estimate - 1) > 5 * papers.std_error).any()


def test_with_full_compliance_it_is_quantile_regression():
    found = jaxqr.complier_quantreg("y ~ x + [d ~ z]", DATA.eval("d = z"), TAUS)
    plain = jaxqr.quantreg("y ~ x + z", DATA, TAUS)
    assert_allclose(found.coef(), plain.coef(), rtol=1e-7)
    assert_allclose(found.se(), plain.se(), rtol=0.1)


def test_the_codes_of_the_instrument_do_not_matter():
    swapped = jaxqr.complier_quantreg(MODEL, DATA.eval("z = 1 - z"), TAUS)
    assert_same_numbers(swapped, jaxqr.complier_quantreg(MODEL, DATA, TAUS), 1e-6)
