"""A progress bar that appears only when a loop turns out to be long."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from jaxqr._runtime import resources

Item = TypeVar("Item")

_PATIENCE = 2.0  # seconds


def _wanted() -> bool:
    if (choice := resources.current().progress) is not None:
        return choice
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def watched(items: Iterable[Item], count: int | None) -> Iterator[Item]:
    """The items, of which there are `count`. The first may compile, so its time does not count."""
    remaining, start = iter(items), None
    for done, item in enumerate(remaining, start=1):
        yield item
        start = start or time.monotonic()
        if time.monotonic() - start > _PATIENCE and _wanted():
            from tqdm import tqdm

            yield from tqdm(remaining, "jaxqr", count, leave=False, initial=done, unit="step")
            return
