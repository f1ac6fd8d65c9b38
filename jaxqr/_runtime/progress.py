"""A progress bar that appears only when a loop turns out to be long."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from jaxqr._runtime import resources

Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds


def _wanted() -> bool:
    if (choice := resources.current().progress) is not None:
        return choice
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def meter(count: int | None) -> Iterator[Callable[[], None]]:
    """A function that any thread may call after each of `count` steps.

    The first step may compile, so its time does not count.
    """
    wanted, lock, done, start = _wanted(), threading.Lock(), 0, 0.0
    bar: Any = None

    def step() -> None:
        nonlocal done, start, bar
        with lock:
            done, start = done + 1, start or time.monotonic()
            if bar is not None:
                bar.update()
            elif wanted and done != count and time.monotonic() - start > _PATIENCE:
                from tqdm import tqdm

                bar = tqdm(None, "jaxqr", count, leave=False, initial=done, unit="step")

    try:
        yield step
    finally:
        if bar is not None:
            bar.close()


def watched(items: Iterable[Item], count: int | None) -> Iterator[Item]:
    """The items, of which there are `count`, under a `meter`."""
    with meter(count) as step:
        for item in items:
            yield item
            step()
