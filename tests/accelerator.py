"""The branch that one accelerator takes, forced on the CPU, with a count of its traffic."""

import contextlib
from dataclasses import dataclass, field

import jax
import pytest

import jaxqr
from jaxqr._runtime import batching, programs, resources
from jaxqr._runtime.arrays import on_host


@dataclass
class Traffic:
    """The programs that ran on the device's arrays, and the copies to it and back."""

    programs: list = field(default_factory=list)
    transfers: int = 0
    waits: int = 0


@contextlib.contextmanager
def as_on_a_gpu(memory=60 * 2**30):
    traffic, run, put, get = Traffic(), programs.run, jax.device_put, jax.device_get

    def counted_run(function, options, arguments):
        traffic.programs += [function.__name__] * (not on_host(arguments))
        return run(function, options, arguments)

    def counted_put(*arguments):
        traffic.transfers += 1
        return put(*arguments)

    def counted_get(tree):
        traffic.waits += not on_host(tree)
        return get(tree)

    with pytest.MonkeyPatch.context() as patch, jaxqr.resources(devices=jax.devices()[:1]):
        patch.setattr(batching, "on_cpu", lambda: False)
        patch.setattr(resources, "device_memory", lambda: memory)
        patch.setattr(programs, "run", counted_run)
        patch.setattr(jax, "device_put", counted_put)
        patch.setattr(jax, "device_get", counted_get)
        yield traffic
