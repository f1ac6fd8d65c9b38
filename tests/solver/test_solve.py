"""The entry point: shapes, statuses, and life inside a caller's JAX program."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from jaxqr import Status
from jaxqr._runtime import batching
from tests.oracles import highs, smoothed
from tests.solver.problems import COLUMNS, SCREENED, SMALL, TAUS, by_precision, problem

pytestmark = pytest.mark.usefixtures("engine")


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_results_take_the_shape_of_tau(shape):
    X, y, _ = problem("normal", SMALL, 0, np.float32)
    solution = jax.eval_shape(jaxqr.solve, X, y, np.full(shape, 0.5))
    assert solution.coef.shape == (*shape, COLUMNS)
    assert {field.shape for field in solution[1:]} == {shape}


def test_float32_stays_float32_where_float64_is_on(x64):
    X, y, _ = problem("normal", SCREENED, 0, np.float32)
    for bandwidth in (0.0, 0.5):
        program = jax.jit(lambda X, y, h=bandwidth: jaxqr.solve(X, y, np.float32(0.5), None, h))
        assert jax.eval_shape(program, X, y).coef.dtype == np.float32


def test_integers_are_fitted_as_floats():
    solution = jaxqr.solve(np.ones((5, 1), int), np.array([1, 2, 3, 4, 50]), 0.5)
    assert solution.coef[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), np.ones(5), 0.5), r"X\[:, None\]"),
        ((np.ones((5, 2)), np.ones((5, 1)), 0.5), r"y must have the shape \(5,\)"),
        ((np.ones((5, 2)), np.ones(5), 0.5, np.ones(4)), "weights must have"),
        ((np.ones((2, 3)), np.ones(2), 0.5), "2 rows and 3 columns"),
        ((np.ones((5, 2)), np.ones(5), 0.5, None, np.ones(2)), "one for each quantile"),
        ((np.ones((5, 2)), np.ones(5) * 1j, 0.5), "real"),
    ],
)
def test_shapes_that_do_not_fit_raise(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqr.solve(*arguments)


@pytest.mark.parametrize(("n", "bandwidth"), [(SMALL, 0.0), (SCREENED, 0.0), (SCREENED, 0.5)])
class TestBadValues:
    @pytest.mark.parametrize(
        ("array", "index", "value", "status"),
        [
            (0, (3, 2), np.nan, Status.NOT_FINITE),
            (1, 3, np.inf, Status.NOT_FINITE),
            (0, (slice(None), 2), 0, Status.RANK_DEFICIENT),
            (0, (slice(None), 2), 3, Status.RANK_DEFICIENT),
            (2, slice(3, None), 0, Status.RANK_DEFICIENT),
            (2, 3, -1, Status.INVALID_WEIGHTS),
            (2, 3, np.nan, Status.INVALID_WEIGHTS),
            (2, slice(None), 0, Status.INVALID_WEIGHTS),
        ],
    )
    def test_give_a_status_and_no_number(self, dtype, n, bandwidth, array, index, value, status):
        X, y, weights = arrays = problem("normal", n, 0, dtype)
        arrays[array][index] = value
        solution = jaxqr.solve(X, y, TAUS, weights, bandwidth)
        assert np.all(solution.status == status.value)
        assert not solution.converged.any()
        assert np.isnan(solution.coef).all()
        assert np.isnan(solution.loss).all()

    def test_a_bad_tau_spoils_only_its_own_fit(self, dtype, n, bandwidth):
        X, y, weights = problem("normal", n, 0, dtype)
        solution = jaxqr.solve(X, y, np.array([0, 1, 0.5, np.nan, 50]), weights, bandwidth)
        assert solution.converged.tolist() == [False, False, True, False, False]
        assert "tau" in Status(int(solution.status[0])).message
        good = jaxqr.solve(X, y, TAUS, weights, bandwidth).coef[2]
        assert_allclose(solution.coef[2], good, atol=by_precision(dtype, 1e-10, 1e-4))


def test_a_traced_bandwidth_picks_the_algorithm_and_compiles_once(x64):
    X, y, weights = problem("normal", SMALL, 0)
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def fit(tau, bandwidth):
        return jaxqr.solve(X, y, tau, weights, bandwidth)

    assert_allclose(fit(0.31, 0.0).coef, highs(X, y, 0.31), atol=1e-10)
    assert_allclose(fit(0.6, 0.4).coef, smoothed(X, y, 0.6, 0.4)[0], atol=1e-8)
    assert fit(0.6, -1.0).status == Status.INVALID_BANDWIDTH.value


@pytest.mark.parametrize("budget", [2**30, 2**21], ids=["at once", "in chunks"])
def test_vmap_over_problems_gives_each_its_own_fit(dtype, budget, monkeypatch):
    monkeypatch.setattr(batching, "_CPU_BUDGET", budget)
    kinds = ["normal", "half at zero", "rare dummies", "zero weights", "skewed"]
    # Another length for each budget, or the second would reuse the first's program.
    problems = [problem(kind, 600 + budget.bit_length(), 0, dtype) for kind in kinds]
    X, y, weights = map(np.stack, zip(*problems, strict=True))
    y[0, 0] = np.nan
    solution = jax.vmap(lambda X, y, w: jaxqr.solve(X, y, TAUS[1:3], w))(X, y, weights)
    assert np.all(solution.status[0] == Status.NOT_FINITE.value)
    for index, (X, y, weights) in list(enumerate(problems))[1:]:
        residuals = [(y - X @ highs(X, y, tau, weights), tau) for tau in TAUS[1:3]]
        expected = [weights @ (r * (tau - (r < 0))) for r, tau in residuals]
        assert_allclose(solution.loss[index], expected, rtol=by_precision(dtype, 1e-9, 1e-4))


def test_a_large_vmap_is_held_to_the_memory_budget():
    def temporary_bytes(count):
        shapes = [jax.ShapeDtypeStruct(s, jnp.float32) for s in ((20_000, 4), (count, 20_000))]
        fit = jax.vmap(lambda X, y: jaxqr.solve(X, y, 0.5, bandwidth=0.1).coef, (None, 0))
        return jax.jit(fit).lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    outcomes = 4000 * 20_000 * 4
    assert temporary_bytes(4000) < outcomes + 2 * batching.memory_budget()


def test_import_changes_no_global_state_and_loads_no_front_end():
    script = """
import sys, warnings, jax, jax.scipy.linalg
before = dict(jax.config.values), list(warnings.filters)
import jaxqr
assert (dict(jax.config.values), list(warnings.filters)) == before
assert not {"pandas", "formulaic", "matplotlib"} & set(sys.modules)
assert all(getattr(jaxqr, name) for name in jaxqr.__all__)
assert dict(jax.config.values) == before[0]
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_first_use_leaves_the_callers_programs_compiled():
    script = """
import jax, jaxqr
traces = []
@jax.jit
def program(x):
    traces.append(jaxqr.solve)
    return x
program(1.0)
assert all(getattr(jaxqr, name) for name in jaxqr.__all__)
with jaxqr.resources(progress=False):
    program(1.0)
assert len(traces) == 1, "loading"
for memory in (1e9, 1e9, 2e9):
    with jaxqr.resources(memory=memory):
        program(1.0)
assert len(traces) == 3, "a limit shapes the programs"
"""
    subprocess.run([sys.executable, "-c", script], check=True)
