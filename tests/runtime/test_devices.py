"""Three forced devices, and two processes on loopback, against one device and HiGHS."""

import socket
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqr
from tests import oracles
from tests.runtime import jobs
from tests.runtime.processes import output_of, started
from tests.solver.problems import KINDS, TAUS, WIDENED, problem

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def on_devices(tmp_path_factory):
    file = tmp_path_factory.mktemp("devices") / "found.npz"
    with started("devices", file) as process:
        output_of(process)
    with np.load(file) as found:
        assert found["devices"] == 3
        return [dict(found)]


@pytest.fixture(scope="module")
def in_processes(tmp_path_factory):
    files = [tmp_path_factory.mktemp("process") / "found.npz" for _ in range(2)]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with started("process", files[0], port, 0) as one, started("process", files[1], port, 1) as two:
        outputs = output_of(one), output_of(two)
    answers = []
    for file, output in zip(files, outputs, strict=True):
        with np.load(file) as found:
            assert found["devices"] == 2
            answers.append({**found, "output": output})
    return answers


@pytest.fixture(params=["on_devices", "in_processes"])
def answers(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def alone():
    with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        return jobs.batches()


@pytest.mark.parametrize("batch", ["cells", "draws", "candidates"])
def test_a_split_batch_gives_one_devices_answer(answers, alone, batch):
    assert np.isfinite(alone[batch]).all()
    for found in answers:
        assert_allclose(found[batch], alone[batch], rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_split_rows_give_one_devices_loss(x64, answers, kind):
    X, y, weights = problem(kind, WIDENED, 0)

    def losses(coefs):
        return [oracles.check_loss(X, y, *pair, weights) for pair in zip(coefs, TAUS, strict=True)]

    least = losses(jaxqr.solve(X, y, TAUS, weights).coef)
    assert np.isfinite(least).all()
    for found in answers:
        assert_allclose(losses(found[kind]), least, rtol=1e-9, atol=1e-9)


def test_split_rows_give_the_fits_of_highs_and_scipy(answers):
    X, y, weights = problem("zero weights", WIDENED, 0)
    exact = oracles.highs(X, y, TAUS[1], weights)
    smoothed, _ = oracles.smoothed(X, y, TAUS[1], jobs.BANDWIDTH, weights)
    for found in answers:
        assert_allclose(found["zero weights"][1], exact, atol=1e-9)
        assert_allclose(found["smoothed"][1], smoothed, atol=1e-8)


def test_a_bad_value_on_one_device_fails_the_fit_on_all(answers):
    for found in answers:
        assert np.all(found["status"] == jaxqr.Status.NOT_FINITE)


def test_processes_that_disagree_all_raise(in_processes):
    assert all("processes differ in their columns" in found["output"] for found in in_processes)


def test_solve_split_checks_its_arguments():
    X, y = np.ones((4, 2)), np.ones(4)
    with pytest.raises(ValueError, match="one value for each row"):
        jaxqr.solve_split(X, y[:3], 0.5)
    with pytest.raises(ValueError, match="1 rows and 2 columns"):
        jaxqr.solve_split(X[:1], y[:1], 0.5)
    with pytest.raises(TypeError, match=r"Use jaxqr\.solve"):
        jax.jit(jaxqr.solve_split)(X, y, 0.5)


@pytest.mark.parametrize("name", ["solve", "two_stage"])
def test_each_device_fits_its_share_of_a_callers_batch(name):
    with started("sharded", name) as process:
        assert "finished" in output_of(process)
