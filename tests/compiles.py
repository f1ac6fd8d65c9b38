"""Counting what XLA compiles."""

import contextlib

import jax.monitoring

_counters = []


def _note(event, seconds, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        for names in _counters:
            names.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_note)


@contextlib.contextmanager
def compiles():
    """The names of the programs that are compiled within the block."""
    _counters.append(names := [])
    try:
        yield names
    finally:
        _counters.pop()
