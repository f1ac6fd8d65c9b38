"""Programs kept on disk must be found again, and never mistaken for another."""

import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from jaxqr._estimators.shocks import OutcomeColumns, plain_columns
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._estimators.regression import DensityRule, curvature, fit_linear
from jaxqr._frontend.columns import Expression
from jaxqr._runtime.fingerprint import fingerprint
from jaxqr._solver import traces
from jaxqr._solver.solution import Solution
from tests.data import triangular
from tests.scale.processes import output_of, started

ONES = np.ones(3, np.float32)


def columns(source="k * _d", k=2):
    return OutcomeColumns(Expression(source, frozenset([0]), (("k", k), ("np", jnp))), "scale")


def test_whatever_shapes_a_program_changes_its_name():
    def names():
        arguments = [
            *(ONES, ONES[:2], ONES.astype(np.int32), (ONES,), [ONES], (ONES, None), 1.0, ONES[0]),
            *(DensityRule(), DensityRule("ker"), Partial(plain_columns, ONES)),
            *(columns(), columns(k=3), columns(k=2.0), columns("k + _d")),
        ]
        found = [fingerprint(fit_linear, given) for given in arguments]
        found.append(fingerprint(curvature, ONES))
        for setting in (jax.enable_x64(True), jaxqr.resources(memory=4e6)):
            with setting:
                found.append(fingerprint(fit_linear, ONES))
        return found

    first = names()
    assert None not in first
    assert len(set(first)) == len(first)
    assert names() == first


@pytest.mark.parametrize("theirs", [lambda d: d, columns, np, ONES, object()])
def test_a_users_own_value_leaves_a_program_without_a_name(theirs):
    assert fingerprint(fit_linear, columns(k=theirs)) is None


def test_a_trace_is_read_back_and_a_damaged_one_is_made_anew(monkeypatch, tmp_path):
    monkeypatch.setattr(traces, "traces_folder", lambda: tmp_path)
    calls = []

    def double(x):
        calls.append(True)
        return [Solution(2 * x, None, (), x, [x])]

    def count_after_a_call():
        (found,) = jax.jit(lambda x: traces.recall(double, x))(ONES)
        assert_allclose(found.coef, 2)
        assert (found.loss, found.gap, len(found.status)) == (None, (), 1)
        return len(calls)

    assert [count_after_a_call(), count_after_a_call()] == [1, 1]
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert [count_after_a_call(), count_after_a_call()] == [2, 2]


@pytest.mark.slow
def test_a_new_process_traces_only_what_differs_and_logs_nothing(tmp_path):
    others = {name: value for name, value in os.environ.items() if "CACHE" not in name}

    def run(power):
        with started("cached", power, env=others | {"JAXQR_CACHE_DIR": tmp_path}) as process:
            return json.loads(output_of(process, quiet=True))

    (traced, square), (retraced, again), (_, cube) = run(2), run(2), run(3)
    assert traced
    assert not retraced
    assert again == square
    formula = "y ~ x + I(d ** 3) + [d ~ z]"
    fresh = jaxqr.control_variate(formula, triangular(200), 0.5, 0.5, model="location").tidy()
    assert_allclose(cube, fresh[["estimate", "std_error"]], rtol=1e-7)
    assert not np.allclose(cube, square, rtol=1e-5)
