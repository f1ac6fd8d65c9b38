"""A progress bar that appears only when a loop turns out to be long."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jaxqr._runtime import resources

Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds


def _wanted() -> bool:
    if (choice := resources.current().progress) is not None:
        return choice
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@functools.cache
def _bar() -> Any:
    """tqdm's own lock would fix multiprocessing's start method, and its monitor is a thread."""
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar


@contextlib.contextmanager
def meter(count: int | None) -> Iterator[Callable[[], Any]]:
    """A function that any thread may call after each of `count` steps."""
    if not _wanted():
        yield lambda: None
        return
    with _bar()(desc="jaxqr", total=count, leave=False, unit="step", delay=_PATIENCE) as bar:
        yield bar.update


def watched(items: Iterable[Item], count: int | None) -> Iterator[Item]:
    """The items, of which there are `count`, under a `meter`."""
    with meter(count) as step:
        for item in items:
            yield item
            step()
