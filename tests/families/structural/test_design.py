"""The differentiable columns of a structural model, against formulaic's and finite differences."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxqr._data.parsing import parse
from jaxqr._data.sample import select_sample
from jaxqr._families.structural.design_columns import structural_columns
from jaxqr._families.structural.polynomials import D, Values, Variable, evaluate, slopes
from tests.datasets import triangular

DATA = triangular(200).assign(
    h=lambda t: pd.Categorical(np.where(t.z2 > 0, "up", "down"), ["none", "up", "down"]),
    flag=lambda t: (t.w > 1).astype("boolean"),
    grade=lambda t: (t.school % 3).astype("Int8"),
    town=lambda t: t.g.astype("string"),
)
DATA["my x"], DATA["my d"] = DATA.x, DATA.d


def design(formula, data=DATA, **caller):
    parsed = parse(formula, True, data.columns)
    with mock.patch("jaxqr._data.sample.callers_names", return_value=caller):
        sample = select_sample(parsed.factors(), data, {})
    return structural_columns(parsed, sample)


def values_of(model, columns):
    return evaluate(columns, Values(model.variables.d, None, model.variables.x.T, model.z.T)).T


@pytest.mark.parametrize(
    ("formula", "effects", "first_stage"),
    [
        ("y ~ [d ~ z]", "d", "z"),
        ("y ~ [d ~ z] + x", "d; x", "x; z"),
        ("y ~ -1 + x + [d ~ 1 + z]", "d; x", "x; z"),
        ("y ~ x + [d ~ C(g)]", "d; x", "x; C(g)[T.b]; C(g)[T.c]"),
        ("y ~ x + [d + d:x ~ z + z:x]", "d; x", "x; z; z:x"),
        ("y ~ x * [d ~ z]", "d; x", "x; z"),
        ("y ~ `my x` + I(`my d`**2) + [`my d` ~ z]", "my d; my x", "my x; z"),
        ("y ~ x + I(x**2) + np.log(d) + [d ~ z]", "d; x", "x; I(x ** 2); z"),
        ("y ~ np.log(w) + I(np.log(d)**2) + [np.log(d) ~ z]",
         "np.log(d); np.log(w)", "np.log(w); z"),
        ("y ~ I(d * w) + d:x + [d ~ z]", "d; x; w", "x; w; z"),
        ("y ~ x + I(x > 0) + [d ~ z]", "d; x; I(x > 0)", "x; I(x > 0); z"),
        ("y ~ 0 + g + g:d + 2:x + [d ~ z]", "d; g[T.b]; g[T.c]; x", "g[T.b]; g[T.c]; x; z"),
        ("y ~ h + flag + [d ~ z]", "d; h[T.down]; flag", "h[T.down]; flag; z"),
        ("y ~ town + [d ~ z]", "d; town[T.b]; town[T.c]", "town[T.b]; town[T.c]; z"),
        ("y ~ C(grade) + [d ~ z]", "d; C(grade)[T.1]; C(grade)[T.2]",
         "C(grade)[T.1]; C(grade)[T.2]; z"),
        ("y ~ x + `my x` + [d ~ z]", "d; x", "x; z"),
        ("y ~ C(g, contr.sum):h + C(g, contr.sum):x:d + bs(w, df=4) + [d ~ z]", None, None),
    ],
)  # fmt: skip
def test_columns_and_names(x64, formula, effects, first_stage):
    model = design(formula)
    regressors = values_of(model, model.regressors)
    first_columns = np.hstack([values_of(model, model.controls), model.z])
    assert_allclose(regressors, model.outcome.values, atol=1e-12)
    assert_allclose(first_columns, model.first.values, atol=1e-12)
    if effects is not None:
        assert [model.variables.names[index] for index in model.reported] == effects.split("; ")
        assert model.first.names == ["Intercept", *first_stage.split("; ")]


@pytest.mark.parametrize("moved", ["d", "x"])
def test_slopes_see_through_every_term(x64, moved):
    formula = "y ~ x + I(x**3) + g:x + d:x + np.log(d) + np.sqrt(d):g + bend(d + k*x) + [d ~ z]"
    names = {"bend": lambda value: value**3 / 100, "k": 2}
    model = design(formula, **names)
    up, down = (
        design(formula, DATA.assign(**{moved: DATA[moved] + s}), **names) for s in (1e-5, -1e-5)
    )
    variable = D if moved == "d" else Variable("x", 0)
    columns = tuple(
        tuple(s for v, s in slopes(column) if v == variable) for column in model.regressors
    )
    expected = (up.outcome.values - down.outcome.values) / 2e-5
    assert_allclose(values_of(model, columns), expected, atol=1e-6)


def test_the_same_formula_on_new_data_is_the_same_system(x64):
    formula = "y ~ 0 + g + x + I(x**2) + np.log(d) + [d ~ z]"
    systems = {design(formula, triangular(200, seed)).regressors for seed in range(3)}
    assert len(systems) == 1


def test_a_callers_function_is_never_taken_for_unchanged(x64):
    def square(value):
        return value**2

    first, second = (design("y ~ f(d) + [d ~ z]", f=square).regressors for _ in range(2))
    assert first != second


@pytest.mark.parametrize(
    ("terms", "note"),
    [
        ("g + d:C(g)", "'g', 'C(g)' all read 'g'"),
        ("x + d:center(x)", "'x', 'center(x)' all read 'x'"),
        ("I(d > 10)", "leaves out the jump in 'I(d > 10)'"),
        ("x + I(x // 1) + I(x**2) + bs(w, df=4) + np.maximum(d - 10, 0)", None),
        ("I(g == 'a') + I(g == 'b') + np.maximum(d - top, 0)", None),
    ],
)
def test_an_effect_that_leaves_something_out_says_so(x64, terms, note):
    notes = design(f"y ~ {terms} + [d ~ z]", top=DATA.d.max() - 0.01).variables.notes
    assert [note in text for text in notes] == [True] * (note is not None)
