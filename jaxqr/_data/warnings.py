"""The warning that a fit gives, and the words for where on its grid a warning applies."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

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


def where(grid: dict[str, np.ndarray], cells: np.ndarray) -> str:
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
