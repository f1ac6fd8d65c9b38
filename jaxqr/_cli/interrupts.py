"""Ctrl-C. A `KeyboardInterrupt` can be lost in an import or in one of JAX's callbacks."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

MESSAGE, STATUS = "jaxqr: interrupted", 130


def _exit(*_: Any) -> None:
    with contextlib.suppress(OSError):
        os.write(2, f"{MESSAGE}\n".encode())
    os._exit(STATUS)


@contextlib.contextmanager
def _handled_by(handler: Callable[..., None], restore: bool = True) -> Iterator[None]:
    # A shell has a job in the background ignore the signal.
    ignored = signal.getsignal(signal.SIGINT) in (signal.SIG_IGN, None)
    if ignored or threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        if restore:
            signal.signal(signal.SIGINT, earlier)


def exiting_at_once(restore: bool) -> contextlib.AbstractContextManager[None]:
    """From here Ctrl-C ends the process, until the end of the block if `restore`."""
    return _handled_by(_exit, restore)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Ctrl-C waits for the end of this block, which can then leave no temporary file behind."""
    pressed = []
    try:
        with _handled_by(lambda *_: pressed.append(True)):
            yield
    finally:
        if pressed:
            signal.raise_signal(signal.SIGINT)
