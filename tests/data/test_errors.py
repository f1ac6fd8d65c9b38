"""Bad input, each kind with the words that its error must hold. None of it reaches the solver."""

import numpy as np
import pandas as pd
import pytest

from jaxqr import average_derivative, control_variate, quantreg
from jaxqr._runtime.source import warn_if_unsafe
from tests.datasets import triangular

DATA = triangular(200).assign(
    income=lambda t: t.x**2,
    zeros=lambda t: np.where(t.index < 3, 0.0, 1.0),
    typed=lambda t: t.x.astype(str).where(t.index != 5, "n/a"),
    priced=lambda t: t.d.map("${:,.2f}".format),
    all_text=lambda t: t.x.astype(str),
    negative=lambda t: t.w.where(t.index != 0, -1),
    absent=np.nan,
    one="same",
    **{"I": 1.0, "x %": 1.0, "x $": 2.0},
    day=pd.date_range("2020-01-01", periods=200),
    binary=lambda t: (t.d > 10).astype(int),
    twice_x=lambda t: 2 * t.x,
)
STRUCTURAL = [control_variate, average_derivative]


@pytest.mark.parametrize("estimator", [quantreg, *STRUCTURAL])
class TestEveryEstimator:
    @pytest.fixture
    def fit(self, estimator):
        def call(formula="y ~ x", data=DATA, *args, **options):
            bracket = "" if estimator is quantreg else " + [d ~ z]"
            return estimator(formula + bracket, data, *args, **options)

        return call

    @pytest.mark.parametrize("tau", [0, 1, -0.1, np.nan, None, [], [0.5, 1.0], "half", [[0.5]]])
    def test_tau(self, fit, tau):
        with pytest.raises(ValueError, match=r"^tau1? must be .* between 0 and 1"):
            fit("y ~ x", DATA, tau)

    def test_a_percentile(self, fit):
        with pytest.raises(ValueError, match=r"write 0\.5\."):
            fit("y ~ x", DATA, 50)

    @pytest.mark.parametrize(
        ("formula", "message"),
        [
            ("y ~ incme", "'incme', which is not in the data. Did you mean 'income'"),
            ("y ~ np.log(Income)", "'Income', which is not in the data. Did you mean 'income'"),
            ("y ~ sqroot(x)", "calls 'sqroot', which is not defined"),
            ("y ~ np.log(zeros)", r"'np.log\(zeros\)' is infinite or undefined in 3 of 200 rows"),
            ("np.log(zeros) ~ x", r"'np.log\(zeros\)' is infinite or undefined in 3 of 200 rows"),
            ("y ~ typed", "'typed' holds numbers stored as text, with values such as 'n/a'"),
            ("y ~ priced", r"'priced' holds numbers stored as text, with values such as '\$"),
            ("all_text ~ x", "'all_text' holds numbers stored as text"),
            ("g ~ x", "'g' must be one column of numbers"),
            ("y ~ day", "'day' has the type datetime"),
            ("y ~ absent", "0 rows are left of 200.*most often in 'absent'"),
            ("y ~ np.log(g)", "cannot be evaluated"),
            ("y * x ~ w", "exactly one outcome"),
            ("y - x ~ w", r"write y1 \+ y2; for arithmetic, I\("),
            ("y ~ x + x^2", r"write I\(x\*\*2\)"),
            ("y ~ lag(x)", "computed as a column first"),
            ("~ x", "exactly one outcome"),
            ("x", "y ~ x"),
            ("y ~ x | g | w", "After one"),
            ("y ~ .", "List them"),
            ("y ~ x w", "cannot be read"),
            ("y ~ I(x +)", "cannot be read"),
        ],
    )
    def test_formulas(self, fit, formula, message):
        with pytest.raises(ValueError, match=message):
            fit(formula)

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"weights": "negative"}, "'negative' is negative in 1 of 200 rows"),
            ({"weights": "g"}, "must hold numbers"),
            ({"weights": "ww"}, "argument weights names the column 'ww'.*Did you mean 'w'"),
            ({"cluster": "schol"}, "Did you mean 'school'"),
            ({"cluster": "one"}, "only one cluster"),
            ({"density": "kernel"}, "density must be 'adaptive' or 'silverman' or 'ker'"),
            ({"vcov": "cluster"}, "pass cluster="),
            ({"vcov": "gls"}, "vcov must be"),
            ({"vcov": "hac", "cluster": "school"}, "cannot go with cluster"),
            ({"time": "day", "vcov": "robust"}, "time has no effect here"),
            ({"draws": 100}, "no effect without vcov='bootstrap'"),
            ({"vcov": "hac", "lags": -1}, "lags must be a whole number"),
            ({"vcov": "hac", "lags": 200}, "below the 200 rows"),
            ({"vcov": "hac", "time": "school"}, "'school' repeats"),
            ({"vcov": "hac", "time": "all_text"}, "holds text"),
            ({"vcov": "bootstrap", "draws": 2}, "20 or more"),
            ({"seed": None}, "seed must be"),
        ],
    )
    def test_options(self, fit, options, message):
        with pytest.raises(ValueError, match=message):
            fit(**options)

    def test_types(self, fit):
        with pytest.raises(TypeError, match="must be a pandas DataFrame"):
            fit(data=np.ones((3, 3)))
        with pytest.raises(TypeError, match="name of one column"):
            fit(weights=DATA.w)

    def test_fewer_rows_than_columns(self, fit):
        with pytest.raises(ValueError, match=r"3 usable rows for [45] columns"):
            fit("y ~ x + w + z2", DATA[:3])

    def test_a_repeated_column_name(self, fit):
        with pytest.raises(ValueError, match="several columns named 'x'"):
            fit(data=DATA.rename(columns={"w": "x"}))


@pytest.mark.parametrize("outside", [DATA.x, DATA, list(DATA.x)])
def test_rows_from_outside_the_frame_are_refused(outside):
    with pytest.raises(ValueError, match="'outside', which is not in the data"):
        quantreg("y ~ I(2 * outside)", DATA)


@pytest.mark.parametrize("bandwidth", [-1, np.nan, np.inf, "wide", None, [0.1, 0.2]])
def test_bandwidth(bandwidth):
    with pytest.raises(ValueError, match="bandwidth must be"):
        quantreg("y ~ x", DATA, bandwidth=bandwidth)


def test_quantreg_points_a_bracket_elsewhere():
    with pytest.raises(ValueError, match="use control_variate, average_derivative, ivqr"):
        quantreg("y ~ [d ~ z]", DATA)


@pytest.mark.parametrize("estimator", STRUCTURAL)
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + d", "one outcome and one bracket"),
        ("y ~ x + [d]", "one outcome and one bracket"),
        ("y ~ [d ~ z] + [x ~ z2]", "one outcome and one bracket"),
        ("y ~ [1 ~ z]", "no endogenous variable"),
        ("y ~ x + [d ~ 1]", "fewer instruments than endogenous terms: 0"),
        ("y ~ x + [d + d:x ~ z]", r"1 usable in \['z'\], for 2 in \['d', 'd:x'\]"),
        ("y ~ x + [d ~ twice_x]", "'twice_x' is constant or collinear with the controls"),
        ("y ~ x + z + [d ~ z]", "'z' is both an instrument and a control"),
        ("y ~ d:z + [d ~ z]", "'z' is both an instrument and a control"),
        ("y ~ x + [d ~ z + I(d**2)]", "depends on the endogenous 'd'"),
        ("y ~ x + [d ~ y:z]", "is the outcome"),
        ("np.log(d) ~ x + [d ~ z]", "also the endogenous variable"),
        ("y ~ [d + x ~ z + z2]", "several endogenous variables: 'd', 'x'"),
        ("y ~ [d:x ~ z]", "by itself"),
        ("y ~ x + [binary ~ z]", "'binary' is binary.*ivqr"),
        ("y ~ x + [g ~ z]", "ivqr"),
        ("y ~ x + [twice_x ~ z]", "exact linear function"),
        ("y ~ [d ~ z] - d + x", "No term of the outcome's equation depends on 'd'"),
        ("y ~ bs(d, df=4) + [d ~ z]", "cannot be differentiated"),
        ("y ~ I((d - d.mean())**2) + [d ~ z]", "cannot be differentiated"),
        ("y ~ d + [np.log(d) ~ z]", "cannot be differentiated"),
    ],
)
def test_brackets(estimator, formula, message):
    with pytest.raises(ValueError, match=message):
        estimator(formula, DATA)


@pytest.mark.parametrize("estimator", STRUCTURAL)
def test_structural_options(estimator):
    with pytest.raises(ValueError, match="tau2 must be"):
        estimator("y ~ [d ~ z]", DATA, tau2=1)
    with pytest.raises(ValueError, match="model must be"):
        estimator("y ~ [d ~ z]", DATA, model="linear")
    with pytest.raises(ValueError, match=r"5 usable rows for \d+ columns"):
        estimator("y ~ x + w + [d ~ z]", DATA[:5])


@pytest.mark.parametrize("version", ["0.10.0", "0.10.2", "0.11.0"])
def test_a_jaxlib_that_can_hang_is_named(version):
    with pytest.warns(RuntimeWarning, match=f"jaxlib {version} can deadlock"):
        warn_if_unsafe(version)


@pytest.mark.parametrize("version", ["0.9.2", "0.11.1", "0.12.1"])
def test_other_jaxlibs_pass(version, recwarn):
    warn_if_unsafe(version)
    assert not recwarn
