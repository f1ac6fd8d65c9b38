"""Identifiers mean the same in any type, as fixed effects, clusters and factors."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests.families.every_estimator import NAMES, assert_same_numbers, fit, numbers
from tests.marks import slow_among

DAYS = pd.date_range("2020", periods=60)
# From a level's number and the row's.
TYPES = {
    "text": lambda level, row: f"firm {level}",
    "floats": lambda level, row: level / 4,
    "18 digits": lambda level, row: 10**17 + level,
    "beyond int64": lambda level, row: 2**63 + level,
    "21 digits": lambda level, row: 10**20 + level,
    "decimals": lambda level, row: Decimal(10**17 + level),
    "long decimals": lambda level, row: Decimal(10**17) + Decimal(level) / 4,
    "bytes": lambda level, row: b"%d" % level,
    "dates": lambda level, row: DAYS[level],
    "pairs": lambda level, row: divmod(level, 7),
    "numbers and text": lambda level, row: (level, str(level), float(level))[row % 3],
    "floats and text": lambda level, row: (float(level), f"{level}.0")[row % 2],
    "integers and floats": lambda level, row: 10**17 + level if level % 2 else float(level),
    "dates and text": lambda level, row: (DAYS[level], str(DAYS[level].date()))[row % 2],
}


def panel(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(720, 4)), columns=["y", "x", "d", "z"])
    data = data.assign(firm=np.arange(720) // 12, year=np.arange(720) % 12, d=data.d + 3 * data.z)
    return data.assign(y=data.y + data.x + rng.normal(size=60)[data.firm])


def relabelled(column, kind, rng):
    levels = rng.permutation(column.max() + 1)[column].tolist()
    labels = pd.Series(list(map(TYPES[kind], levels, range(len(levels)))), dtype=object)
    if kind == "integers and floats":  # pandas itself would merge them.
        return labels
    return [labels, labels.astype("category"), labels.infer_objects()][rng.integers(3)]


@pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
@pytest.mark.parametrize("seed", slow_among(range(3 * len(TYPES)), range(0, 42, 7)))
def test_relabelling_the_identifiers_changes_no_number(seed):
    """The median of twelve rows is not unique, so the levels' order must not matter either."""
    rng, data, kind = np.random.default_rng(seed), panel(seed), list(TYPES)[seed // 3]
    name, formula = NAMES[seed % 6], "y ~ x + [d ~ z]"
    formula += [" | firm", " | firm + year", "", " | firm + year"][rng.integers(4)]
    options = {"cluster": [["firm"], ["firm", "year"]][rng.integers(2)]}
    options |= {"vcov": "bootstrap", "draws": 20, "cluster": "firm"} if seed % 7 == 0 else {}
    other = data.assign(**{key: relabelled(data[key], kind, rng) for key in ("firm", "year")})
    found, expected = (fit(name, formula, own, 0.5, **options) for own in (other, data))
    assert_allclose(found.tidy().iloc[:, -6:], expected.tidy().iloc[:, -6:], 1e-8)
    assert np.isfinite(numbers(found)).all()
    assert_allclose(found.predict(other[::50]), expected.predict(data[::50]), 1e-8, equal_nan=False)


@pytest.mark.parametrize("kind", TYPES)
def test_a_relabelled_factor_has_the_same_fit(kind):
    data = panel(0)
    other = data.assign(year=relabelled(data.year, kind, np.random.default_rng(1)))
    found, expected = (fit("quantreg", "y ~ x + C(year)", own) for own in (other, data))
    assert_allclose(found.predict(other[::7]), expected.predict(data[::7]), equal_nan=False)


def test_long_identifiers_stay_apart_when_a_term_reads_them_too():
    data = panel(0)
    formula = "y ~ I(x - x.groupby(firm).transform('max')) | firm"
    found = fit("quantreg", formula, data.assign(firm=data.firm + 10**17))
    assert_same_numbers(found, fit("quantreg", formula, data))


def test_new_rows_may_spell_a_level_in_another_type():
    data = panel(0)
    found = fit("quantreg", "y ~ x + C(year) | firm", data)
    as_text = data.astype({"firm": str, "year": str})
    assert_allclose(found.predict(as_text), found.predict(data), equal_nan=False)


def test_effects_are_listed_by_label_with_the_first_as_the_base():
    data = panel(0)
    effects = jaxqr.quantreg("y ~ x | firm + year", data, 0.37).fixed_effects()[0.37]
    assert list(effects["firm"].index) == list(range(60))
    assert effects["year", 0] == 0


@pytest.mark.parametrize(("dtype", "first"), [(np.float32, 10**8), (np.float64, 10**17)])
@pytest.mark.parametrize(("absorbed", "cluster"), [(" | firm", None), ("", "firm")])
def test_floats_that_have_lost_digits_are_refused(dtype, first, absorbed, cluster):
    data = panel(0).assign(firm=lambda t: (t.firm + first).astype(dtype))
    with pytest.raises(ValueError, match="'firm' names groups by numbers"):
        jaxqr.quantreg(f"y ~ x{absorbed}", data, cluster=cluster)


def test_an_ordered_dictionary_of_arrow_keeps_its_base():
    levels = ["low", "mid", "high"]
    data = panel(0).assign(g=pd.Categorical(levels * 240, levels, ordered=True))
    assert list(fit("quantreg", "y ~ g", pyarrow.table(data)).tidy().term[1:3]) == [
        "g[T.mid]",
        "g[T.high]",
    ]


@pytest.mark.parametrize("term", ["I(s == 1)", "s.isin([1, 2])", "I((year != '3') & (x > 0))"])
def test_text_is_not_compared_with_a_number(term):
    with pytest.raises(ValueError, match="no row can match"):
        jaxqr.quantreg(f"y ~ {term}", panel(0).assign(s=["1", "a", "b"] * 240))
