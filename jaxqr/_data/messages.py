"""The words of errors and warnings: as in Python, or as on the command line."""

import contextlib
import contextvars
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

_LISTED = 4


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
    return by_interface(f"{name}={value!r}", flag(name) + f" {value}" * (value is not True))


def command(function: str) -> str:
    """An estimator's function, or its subcommand."""
    return by_interface(function, function.replace("_", "-"))


_is_quiet = contextvars.ContextVar("is_quiet", default=False)


class FitWarning(UserWarning):
    """Something about a fit that bears on its numbers. `summary()` repeats it.

    Examples:
        >>> import jaxqr, warnings
        >>> data = jaxqr.simulate.kim_muller(2000).data
        >>> with warnings.catch_warnings(action="ignore", category=jaxqr.FitWarning):
        ...     fit = jaxqr.quantreg("y ~ x + I(2 * x)", data)
        >>> fit.summary().splitlines()[-1]
        "Warning: Dropped 'I(2 * x)': constant, or collinear with earlier ones."
    """


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """`warn` does nothing within this block. Python's own filters would mute every thread."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(messages: Iterable[str]) -> None:
    """Warn at the line that called into jaxqr."""
    if _is_quiet.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxqr."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=level)


def where(grid: dict[str, np.ndarray], cells: Any) -> str:
    """The marked cells of a grid, in words."""
    if cells.size > 1 and cells.all():
        return f"every {' and '.join(grid)}"
    taus = list(grid.values())
    points = [
        ", ".join(f"{t[i]:g}" for t, i in zip(taus, at, strict=True)) for at in np.argwhere(cells)
    ]
    name = ", ".join(grid)
    if len(grid) > 1:
        name, points = f"({name})", [f"({point})" for point in points]
    more = f" and {len(points) - 6} more" if len(points) > 6 else ""
    return f"{name} = {', '.join(points[:6])}{more}"


def nearest_name(name: str, names: Iterable[Any]) -> str:
    """A sentence that offers the name most like `name`, or else the first few there are."""
    by_folded = {str(known).strip().lower(): known for known in names}
    for match in difflib.get_close_matches(name.lower(), by_folded, n=1):
        return f"Did you mean {by_folded[match]!r}?"
    known = list(by_folded.values())
    return f"There are: {quoted(known[:12])}{', ...' if len(known) > 12 else '.'}"


def quoted(names: Iterable[Any]) -> str:
    """Names for a message."""
    return ", ".join(repr(str(name)) for name in names)


def some(names: Any) -> str:
    """The first few names, and how many more."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return quoted(names[:_LISTED]) + more
