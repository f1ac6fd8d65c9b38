"""What an accelerator is asked to do: few programs, few waits, and batches within the budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxqr
from jaxqr._runtime import batching, programs
from jaxqr._runtime.footprint import item_footprint
from jaxqr._solver.core import interior_point
from jaxqr._solver.fixed_effects import elimination
from tests.accelerator import as_on_a_gpu
from tests.datasets import triangular
from tests.runtime.processes import output_of, started

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.FitWarning")
FORMULA = "y ~ x + [d ~ z]"


@pytest.mark.slow
@pytest.mark.parametrize(("control", "count"), [("rank", 19), ("residual", 19), ("residual", 29)])
def test_a_surface_is_one_batch(monkeypatch, control, count):
    step, iterations = interior_point._mehrotra_step, []

    def counted(*arguments):
        jax.debug.callback(lambda: iterations.append(1))
        return step(*arguments)

    grid, data = np.arange(1, count + 1) / (count + 1), triangular(3000)
    expected = jaxqr.control_variate(FORMULA, data, grid, grid, control=control).tidy()
    monkeypatch.setattr(interior_point, "_mehrotra_step", counted)
    # A stored program would not count, and one that counts must not be stored.
    monkeypatch.setenv("JAXQR_NO_CACHE", "1")
    monkeypatch.setattr(programs, "_held", type(programs._held)())
    jax.clear_caches()
    with as_on_a_gpu() as traffic:
        found = jaxqr.control_variate(FORMULA, data, grid, grid, control=control).tidy()
    jax.clear_caches()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    assert max(len(traffic.programs), traffic.waits, traffic.transfers) <= 2
    assert 5 < len(iterations) <= 50


@pytest.mark.slow
def test_a_policys_fits_run_on_the_device():
    def policy():
        return fit.counterfactual(lambda data: data.assign(d=data.d + 1), [0.3, 0.6]).tidy()

    fit = jaxqr.control_variate(FORMULA, triangular())
    with as_on_a_gpu() as traffic:
        found = policy()
    assert traffic.programs == ["_plain_fit"]
    pd.testing.assert_frame_equal(found, policy(), rtol=1e-6)


def test_a_batch_is_as_large_as_the_budget_allows(x64):
    shared = jnp.ones((100, 100))

    def item(scale):
        return jnp.sort(jnp.sin(shared @ shared) * scale).sum()

    # The product and its sorted copy; the sine is the same for every item.
    assert item_footprint(item, 1.0) == 2 * shared.nbytes
    for room, loops in ((12, 0), (4, 1)):
        with as_on_a_gpu(batching.CHUNKS * room * 2 * shared.nbytes):
            text = str(jax.make_jaxpr(lambda own: batching.map_items(item, own))(jnp.ones(12)))
        assert text.count("scan[") == loops
        assert f"f64[{room},100,100]" in text


def test_only_a_large_job_goes_to_an_accelerator(monkeypatch):
    class Reached(Exception):
        pass

    def run(function, options, arguments):
        if function.__name__ in ("_fit", "_solve"):
            raise Reached
        return original(function, options, arguments)

    original, taus = programs.run, np.arange(1, 100) / 100
    monkeypatch.setattr(batching, "on_cpu", lambda: False)
    monkeypatch.setattr("jaxqr._solver.solve.on_cpu", lambda: False)
    monkeypatch.setattr(programs, "run", run)
    data = triangular(6000)
    assert np.isfinite(jaxqr.control_variate(FORMULA, data).tidy().estimate).all()
    assert jaxqr.solve(data[["x", "d"]].to_numpy(), data.y.to_numpy(), 0.5).converged
    # The host needs a second for this, and a GPU's compiler half a minute.
    assert jaxqr.control_variate(FORMULA, data, taus, taus).nobs == len(data)
    with pytest.raises(Reached):
        jaxqr.control_variate(FORMULA, triangular(200_000), taus, taus)
    with pytest.raises(Reached):
        jaxqr.ivqr(FORMULA, data, taus, vcov="bootstrap")
    with pytest.raises(Reached):
        jaxqr.solve(jnp.asarray(data[["x", "d"]]), data.y.to_numpy(), 0.5)


@pytest.mark.slow
def test_the_default_device_is_honoured():
    with started("default_device") as process:
        assert "finished" in output_of(process)


def movers(rows, firms):
    rng = np.random.default_rng(0)
    stays = rng.integers(0, firms, rows // 4).repeat(4)
    firm = np.where(rng.random(rows) < 0.15, rng.integers(0, firms, rows), stays)
    data = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["y", "x"])
    return data.assign(worker=np.arange(rows) // 4, firm=firm, year=np.arange(rows) % 4)


@pytest.mark.parametrize("sets", ["worker + firm", "worker + firm + year"])
def test_a_devices_iterations_for_large_panels_converge_in_few_steps(monkeypatch, sets):
    def counted(*given, **named):
        steps.append(0)
        return cg(*given, callback=lambda _: steps.append(steps.pop() + 1), **named)

    cg, steps, data = scipy.sparse.linalg.cg, [], movers(2400, 150)
    expected = jaxqr.quantreg(f"y ~ x | {sets}", data, 0.37).loss
    monkeypatch.setattr(elimination, "_MOST_DENSE", 0)
    monkeypatch.setattr(elimination, "_DENSE_PER_ROW", 10**9)
    monkeypatch.setattr(scipy.sparse.linalg, "cg", counted)
    assert_allclose(jaxqr.quantreg(f"y ~ x | {sets}", data, 0.37).loss, expected, rtol=1e-9)
    assert 1000 < sum(steps) < 15_000


@pytest.mark.slow
def test_two_large_sets_of_effects_keep_to_the_budget(monkeypatch):
    def planned(function, options, arguments):
        if function.__name__ != "_fit":
            return run(function, options, arguments)
        size = jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes
        raise MemoryError(size / batching.memory_budget())

    data, taus = movers(100_000, 5000), np.arange(1, 20) / 20
    with as_on_a_gpu(16 * 2**30), monkeypatch.context() as patch:
        run = programs.run
        patch.setattr(programs, "run", planned)
        with pytest.raises(MemoryError) as plan:
            jaxqr.quantreg("y ~ x | worker + firm", data, taus)
    assert plan.value.args[0] < 1.5
