"""Jobs for a process of their own, since JAX fixes its devices when it starts.

Usage: python -m tests.runtime.jobs NAME ARGUMENT ...
"""

import json
import signal
import sys
import warnings

import jax
import numpy as np

import jaxqr
from tests.solver.problems import KINDS, TAUS, WIDENED, problem

QUANTILES = [0.25, 0.5, 0.75]
FORMULA = "y ~ x + [d ~ z]"
BANDWIDTH = 0.3


def batches():
    """Estimates and errors from cells, draws and candidates."""
    from tests.datasets import treated, triangular

    fits = {
        "cells": jaxqr.control_variate(FORMULA, triangular(), QUANTILES, QUANTILES),
        "draws": jaxqr.quantreg("y ~ x + d", triangular(), vcov="bootstrap", draws=60),
        "candidates": jaxqr.ivqr(FORMULA, treated(), grid=np.linspace(0, 2, 81)),
    }
    return {name: fit.tidy()[["estimate", "std_error"]].to_numpy() for name, fit in fits.items()}


def split_fits(rows):
    """Each kind of problem, of which this process keeps only `rows`."""
    found = {}
    for kind in KINDS:
        X, y, weights = (part[rows] for part in problem(kind, WIDENED, 0))
        found[kind] = jaxqr.solve_split(X, y, TAUS, weights).coef
    X, y, weights = (part[rows] for part in problem("zero weights", WIDENED, 0))
    found["smoothed"] = jaxqr.solve_split(X, y, TAUS, weights, BANDWIDTH).coef
    if jax.process_index() == 0:
        y[np.argmax(weights)] = np.nan
    return found | {"status": jaxqr.solve_split(X, y, TAUS, weights).status}


def _run(file, rows):
    with jax.enable_x64(True), jaxqr.resources(devices=jax.devices()):
        np.savez(file, devices=jax.device_count(), **batches(), **split_fits(rows))


def devices(file):
    jax.config.update("jax_num_cpu_devices", 3)
    _run(file, slice(None))


def process(file, port, number):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
    _run(file, [slice(3000), slice(3000, None)][int(number)])
    try:
        jaxqr.solve_split(np.ones((9, 1 + int(number))), np.ones(9), 0.5)
    except ValueError as error:
        print(error)


def sharded(name):
    """A batch in each of JAX's ways to split it, against the same batch on one device."""
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    z, shock, own = np.random.default_rng(0).normal(size=(3, 4, 150))
    data = z + 2 * shock + own, z + shock, z

    def slope(y, d, z):
        if name == "solve":
            return jaxqr.solve(jax.numpy.stack([d, z], axis=1), y, 0.4, bandwidth=0.3).coef[0]
        return jaxqr.functional.two_stage(y, d, z, bandwidth=0.3).d

    batch, split = jax.vmap(jax.value_and_grad(slope)), jax.sharding.PartitionSpec("draws")
    auto, explicit = jax.sharding.Mesh(jax.devices(), ("draws",)), jax.make_mesh((2,), ("draws",))
    found = [jax.jit(jax.shard_map(batch, mesh=auto, in_specs=split, out_specs=split))(*data)]
    for mesh in (auto, explicit):
        found.append(jax.jit(batch)(*jax.device_put(data, jax.sharding.NamedSharding(mesh, split))))
    expected = jax.jit(batch)(*data)
    for both in found:
        for ours, theirs in zip(both, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-9)
            assert len(ours.addressable_shards[0].data) == 2
    print("finished")


def default_device():
    """Of three devices, the first stands for the CPU and the others for accelerators."""
    from jaxqr._runtime import batching, programs, resources

    def noted(function, options, arguments):
        results = run(function, options, arguments)
        places.setdefault(function.__name__, set()).update(jax.tree.leaves(results)[0].devices())
        return results

    jax.config.update("jax_num_cpu_devices", 3)
    cpu, _, chosen = jax.devices()
    run, programs.run, resources.is_cpu = programs.run, noted, lambda device: device == cpu
    data, tables = jaxqr.simulate.ma_koenker(500).data, []
    for device, least, name, place in (
        (cpu, 0, "_simplex_batch", cpu),
        (chosen, 10**8, "_simplex_batch", cpu),
        (chosen, 0, "_fit", chosen),
    ):
        places, batching._WORTH_A_DEVICE = {}, least
        with jax.default_device(device):
            tables.append(jaxqr.quantreg("y ~ x + d", data).tidy().std_error)
        assert places[name] == {place}, places
        assert ("_fit" in places) == (name == "_fit")
        np.testing.assert_allclose(tables[-1], tables[0], rtol=1e-7)
    print("finished")


def stress():
    """Several batched factorisations in one program are what hung jaxlib 0.10."""
    rng = np.random.default_rng(0)
    X, taus = rng.normal(size=(1000, 30)), np.arange(1, 100) / 100
    for _ in range(20):
        y = X.sum(axis=1) + rng.normal(size=1000)
        assert jaxqr.solve(X, y, taus).converged.all()
    print("finished")


def days_work(variant):
    """Every estimator, with weights, clusters and the bootstrap; each variant's sizes differ."""
    from tests.datasets import triangular

    data, taus = triangular(1500 + 3700 * variant, variant), np.linspace(0.2, 0.8, 3 + 2 * variant)
    controls = ["x", "x + w + z2"][variant]
    plain, bracket = f"y ~ {controls} + d", f"y ~ {controls} + [d ~ z]"
    fits = [
        jaxqr.quantreg(plain, data[:90]),
        jaxqr.quantreg(f"{plain} + g * z + g:x", data, taus, weights="w"),
        jaxqr.quantreg(plain, data, taus, vcov="bootstrap", draws=20 + variant),
        jaxqr.control_variate(bracket, data, taus, taus, cluster="school"),
        jaxqr.control_variate(bracket, data, 0.5, 0.5, vcov="bootstrap", draws=20),
        jaxqr.average_derivative(bracket, data, taus, taus, weights="w"),
        jaxqr.ivqr(bracket, data, taus, cluster="school"),
        jaxqr.ivqr(bracket, data, taus, method="smooth"),
        jaxqr.two_stage(bracket, data, taus, first_stage="trimmed", vcov="hac"),
        jaxqr.mmqr(f"{plain} | school + g", data, taus, vcov="bootstrap", draws=20),
    ]
    return np.hstack([fit.tidy(uniform=True).conf_high for fit in fits])


def day(variant):
    from tests.compiles import compiles

    with compiles() as names:
        numbers = days_work(int(variant))
    print(json.dumps({"compiled": names, "numbers": numbers.tobytes().hex()}))


def modules():
    jaxqr.control_variate(
        FORMULA, dict(zip("yxdz", np.random.default_rng(0).normal(size=(4, 500)), strict=True))
    ).summary()
    print(json.dumps(list(sys.modules)))


def endless():
    # A process that a shell starts in the background ignores Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    data = jaxqr.simulate.ma_koenker(20_000).data
    with jaxqr.resources(progress=True):
        jaxqr.quantreg("y ~ x", data, vcov="bootstrap", draws=100_000)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxqr.FitWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
