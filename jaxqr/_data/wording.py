"""How a message names an argument or a function: as in Python, or as on the command line."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

_on_command_line = contextvars.ContextVar("on_command_line", default=False)


@contextlib.contextmanager
def for_command_line() -> Iterator[None]:
    """Within this block, messages speak of flags and subcommands."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def by_interface(in_python: str, on_command_line: str) -> str:
    """Whichever text suits the reader."""
    return on_command_line if _on_command_line.get() else in_python


def flag(name: str) -> str:
    """The flag of a function's argument."""
    return f"--{name.replace('_', '-')}"


def argument(name: str, value: Any = None) -> str:
    """`vcov` or `vcov='hac'`; on the command line, `--vcov` or `--vcov hac`."""
    if value is None:
        return by_interface(name, flag(name))
    return by_interface(f"{name}={value!r}", f"{flag(name)} {value}")


def command(function: str) -> str:
    """An estimator's function, or its subcommand."""
    return by_interface(function, function.replace("_", "-"))
