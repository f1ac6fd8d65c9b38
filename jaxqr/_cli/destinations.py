"""The checks on where output is to go."""

import os
from collections.abc import Collection
from pathlib import Path

from jaxqr._cli import interrupts
from jaxqr._results.storage.files import draft_beside


def check_destination(flag: str, path: Path, suffixes: Collection[str], source: Path) -> None:
    """Raise now what writing would raise after a long fit."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}; got {str(path)!r}.")
    if path.exists():
        if source.exists() and path.samefile(source):
            raise ValueError(f"{flag} would overwrite the data in {path}. Choose another name.")
        if not (path.is_file() and os.access(path, os.W_OK)):
            raise ValueError(f"{flag} cannot replace {path}, which is not a writable file.")
    probe = draft_beside(path)
    try:
        with interrupts.deferred():
            probe.touch(exist_ok=False)
            probe.unlink()
    except OSError as error:
        raise ValueError(f"{flag} cannot write in {probe.parent}: {error.strerror}.") from error
